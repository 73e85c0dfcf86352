"""NumPy, MATLAB v5 and classic NetCDF files as named variables."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import LRANError
from .files import times_beside
from .stored import Mapped, Stored, Unpacked, Variable

Variables = dict[str, Variable]
_PICKLED = (
    "holds Python objects, which are never unpickled because that can run code. "
    "Save plain arrays instead, one file or variable per trajectory."
)


def npy_variables(path: Path) -> Variables:
    """The file's array, with the times that a forecast keeps beside it."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" in str(error).lower():
            raise LRANError(f"The file {_PICKLED}") from None
        raise
    if array.dtype.names:
        return {name: Variable([np.array(array[name])]) for name in array.dtype.names}
    flipped = not array.flags.c_contiguous
    stored = Mapped(path, array.shape[::-1] if flipped else array.shape, array.dtype, array.offset)
    found = {"array": Variable([stored], flipped=flipped)}
    if times_beside(path).is_file():
        times = np.load(times_beside(path), allow_pickle=False)
        found["time"] = Variable([times])
        if times.shape == array.shape[: times.ndim]:
            found["time_axis"] = Variable([np.array(times.ndim - 1)])
    return found


def npz_variables(path: Path, notes: list[str]) -> Variables:
    """Every plain array of the archive."""
    found: Variables = {}
    pickled = []
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled.append(name)
                continue
            for field in array.dtype.names or ():
                found[f"{name}.{field}"] = Variable([array[field]])
            if not array.dtype.names:
                found[name] = Variable([array])
    if pickled and not any(variable.rank > 1 for variable in found.values()):
        raise LRANError(f"Variable {pickled[0]!r} {_PICKLED}")
    notes += [f"Skipped {name!r}: Python objects are never unpickled." for name in pickled]
    return found


def mat_variables(path: Path) -> Variables:
    """Arrays, cell arrays and the fields of structs, as `struct.field`."""
    from scipy.io import loadmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        content = loadmat(file)
    return {
        name: variable
        for key, value in content.items()
        if not key.startswith("__")
        for name, variable in _mat_entries(key, [value], cell=False)
    }


def _mat_entries(name: str, values: list[Any], cell: bool) -> Iterator[tuple[str, Variable]]:
    values = [value for value in values if type(value) is np.ndarray and value.size]
    if not values or len({(value.dtype.names, value.dtype.hasobject) for value in values}) > 1:
        return
    cell = cell or (values[0].dtype.hasobject and values[0].size > 1)
    if values[0].dtype.names:
        for field in values[0].dtype.names:
            inner = [entry for value in values for entry in value[field].ravel(order="F")]
            yield from _mat_entries(f"{name}.{field}", inner, cell)
    elif values[0].dtype.hasobject:
        yield from _mat_entries(name, [e for v in values for e in v.ravel(order="F")], True)
    else:
        yield name, Variable(list(values), cell=cell)


def netcdf3_variables(path: Path) -> Variables:
    """The variables of a classic NetCDF file, unpacked."""
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=False) as file:
        found = {
            name: described(entry.data, entry._attributes, entry.dimensions, netcdf=True)
            for name, entry in file.variables.items()
        }
    return mark_coordinates(found)


def described(
    stored: Stored, attrs: Mapping[str, Any], dims: tuple[str, ...], netcdf: bool
) -> Variable:
    """A variable with what its attributes say, by the CF conventions."""
    packing = {key: attrs[key] for key in Unpacked.KEYS + Unpacked.RANGE_KEYS if key in attrs}
    if stored.dtype.kind in "iuf" and (packing or (netcdf and stored.dtype.kind == "f")):
        stored = Unpacked(stored, packing)
    texts = {}
    for key in ("units", "calendar", "axis", "standard_name", "coordinates", "bounds"):
        value = attrs.get(key)
        if isinstance(value, bytes | str):
            texts[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return Variable([stored], dims=dims, attrs=texts)


def mark_coordinates(found: Variables) -> Variables:
    """Flag the variables that others name as their dimensions, coordinates or bounds."""
    grid: set[str] = set()
    for variable in found.values():
        grid.update(variable.dims, variable.attrs.get("coordinates", "").split())
        grid.add(variable.attrs.get("bounds", ""))
    for name, variable in found.items():
        variable.coordinate = name.rpartition("/")[2] in grid
    return found
