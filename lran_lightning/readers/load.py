"""One file's content, whatever its format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import LRANError
from . import containers
from .files import kind_of
from .grid import sheet_grid, text_grid
from .options import FileOptions
from .table import Table, table_from


def load(
    path: Path, options: FileOptions, hints: FileOptions, notes: list[str]
) -> Table | containers.Variables:
    """A table, or the file's variables by name."""
    kind = kind_of(path)
    if kind == "text":
        return table_from(text_grid(path, options, notes), options, hints, notes)
    if kind == "xlsx":
        return table_from(sheet_grid(path, options, hints.sheet, notes), options, hints, notes)
    if kind in ("hdf5", "mat73"):
        from . import hdf5  # Importing h5py would slow down the reading of tables.

        return hdf5.mat73_variables(path) if kind == "mat73" else hdf5.hdf5_variables(path)
    loaders: dict[str, Callable[[Path], containers.Variables]] = {
        "npy": containers.npy_variables,
        "npz": lambda path: containers.npz_variables(path, notes),
        "mat": containers.mat_variables,
        "netcdf3": containers.netcdf3_variables,
    }
    return loaders[kind](path)


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Name the file in errors. Libraries raise all kinds of exception on damaged files."""
    try:
        yield
    except LRANError as error:
        raise LRANError(f"{path}: {error}") from None
    except PermissionError as error:
        raise LRANError(f"{path}: Permission denied. Make the file readable.") from error
    except MemoryError as error:
        raise LRANError(
            f"{path}: Too large for memory. Save it as HDF5 or .npy, which stream from disk."
        ) from error
    except Exception as error:
        raise LRANError(
            f"{path}: Cannot read the file ({type(error).__name__}: {str(error)[:150]}). "
            "It may be damaged or cut short; export or copy it again."
        ) from error
