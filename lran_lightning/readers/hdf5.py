"""HDF5 files as named variables, with the conventions of NetCDF-4 and MATLAB v7.3."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import LRANError
from .containers import Variables, described, mark_coordinates
from .names import names_step
from .stored import Stored, Variable

_SMALL = 2**16  # Up to this many bytes, reading at once is cheaper than opening the file again.


@dataclass(eq=False)
class Dataset:
    """An HDF5 dataset. The file is opened per read, so it is never left open or locked."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None
    field: str | None = None

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        try:
            with h5py.File(self.path, "r") as file:
                return self.read(file[self.name], index)
        except (OSError, KeyError) as error:
            raise LRANError(
                f"Cannot read {self.name} of {self.path}: {error}. Export or copy the file again."
            ) from error

    def read(self, dataset: h5py.Dataset, index: tuple[slice, ...]) -> np.ndarray:
        """Read from the open dataset."""
        values = np.asarray((dataset.fields(self.field) if self.field else dataset)[index])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _stored(path: Path, dataset: h5py.Dataset, field: str | None = None) -> Stored:
    dtype = dataset.dtype[field] if field else dataset.dtype
    if dtype.names:
        dtype = np.result_type(dtype["real"], np.complex64)
    stored = Dataset(path, dataset.name, dataset.shape, dtype, dataset.chunks, field)
    return stored.read(dataset, ()) if dataset.nbytes <= _SMALL else stored


def hdf5_variables(path: Path) -> Variables:
    """Every dataset by its path, and a table's fields as `table.field`, and a `dt` attribute."""
    found: Variables = {}

    def visit(name: str, entry: Any) -> None:
        if not isinstance(entry, h5py.Dataset) or not entry.size:
            return
        if b"not a netCDF variable" in bytes(np.bytes_(entry.attrs.get("NAME", b""))):
            return
        if h5py.check_string_dtype(entry.dtype):
            found[name] = Variable([np.array(entry.asstr(errors="replace")[()], dtype=str)])
        elif entry.dtype.names and entry.dtype.names != ("real", "imag"):
            for field in entry.dtype.names:
                if entry.dtype[field].kind in "biufc":
                    found[f"{name}.{field}"] = Variable([_stored(path, entry, field)])
        elif not entry.dtype.hasobject:
            found[name] = described(_stored(path, entry), entry.attrs, _dims(entry), netcdf)

    with h5py.File(path, "r") as file:
        if any("pandas_type" in entry.attrs for entry in file.values() if entry is not None):
            raise LRANError(
                "This is a pandas store, which needs unpickling. Save it with to_csv instead."
            )
        netcdf = "_NCProperties" in file.attrs or path.suffix.lower().startswith(".nc")
        file.visititems(visit)
        for owner in (file, *(file[name] for name in list(found)[:100] if name in file)):
            for key in filter(names_step, owner.attrs):
                found.setdefault(key, Variable([np.asarray(owner.attrs[key])]))
    return mark_coordinates(found)


def _dims(dataset: h5py.Dataset) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    return tuple(
        dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in dataset.dims
    )


def mat73_variables(path: Path) -> Variables:
    """Arrays, cell arrays and the fields of structs, with their axes in MATLAB's order."""
    with h5py.File(path, "r") as file:
        return {
            name: variable
            for key in file
            if not key.startswith("#")
            for name, variable in _mat_entries(path, key, [file[key]], cell=False)
        }


def _mat_entries(
    path: Path, name: str, entries: list[Any], cell: bool
) -> Iterator[tuple[str, Variable]]:
    skipped = ("MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode")
    entries = [
        entry
        for entry in entries
        if not any(key in entry.attrs for key in skipped)
        and entry.attrs.get("MATLAB_class") not in (b"char", "char")
    ]
    if not entries:
        return
    if all(isinstance(entry, h5py.Group) for entry in entries):
        for field in entries[0]:
            inner = [entry[field] for entry in entries if field in entry]
            yield from _mat_entries(path, f"{name}.{field}", inner, cell)
    elif any(isinstance(entry, h5py.Group) for entry in entries):
        return
    elif all(h5py.check_ref_dtype(entry.dtype) for entry in entries):
        inner = [entry.file[ref] for entry in entries for ref in entry[()].ravel()]
        yield from _mat_entries(path, name, inner, cell=True)
    elif not any(entry.dtype.hasobject for entry in entries):
        yield name, Variable([_stored(path, entry) for entry in entries], cell=cell, flipped=True)
