"""Which files a path means, and what kind each is."""

import glob
import zipfile
from pathlib import Path

from ..errors import LRANError
from .names import natural, some

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_BINARY_SUFFIXES = (".xlsx", ".xlsm", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".nc4")
_TIMES_SUFFIX = ".times.npy"
_FORMATS = "CSV or another text table, xlsx, npy, npz, MATLAB, HDF5 or NetCDF"
_REFUSED = {
    b"\x80\x02": "a pickle, which is never loaded because it can run code",
    b"\x80\x03": "a pickle, which is never loaded because it can run code",
    b"\x80\x04": "a pickle, which is never loaded because it can run code",
    b"\x80\x05": "a pickle, which is never loaded because it can run code",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"PAR1": "a Parquet file",
    b"CDF\x05": "a CDF-5 file",
    b"version https://git-lfs": "a Git LFS pointer, not the data (run `git lfs pull`)",
}


def times_beside(path: Path) -> Path:
    """Where the times of an `.npy` file are, since it holds only one array."""
    return path.with_name(path.stem + _TIMES_SUFFIX)


def expand(pattern: str) -> list[Path]:
    """The file itself, or the data files of a folder or glob in natural order."""
    path = Path(pattern).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [
            file
            for file in path.iterdir()
            if file.suffix.lower() in (*TEXT_SUFFIXES, *_BINARY_SUFFIXES, ".gz")
            and not file.name.lower().startswith((".", "~$", "readme", "license"))
        ]
        kinds = sorted({file.suffix.lower() for file in found})
        if len(kinds) > 1:
            raise LRANError(
                f"{pattern} holds several kinds of file ({some(kinds)}). "
                f"Choose with a quoted glob, such as '{path / ('*' + kinds[0])}'."
            )
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    found = [file for file in found if file.is_file() and not file.name.endswith(_TIMES_SUFFIX)]
    if not found and path.is_dir():
        raise LRANError(f"The folder {pattern} has no data files. Expected {_FORMATS}.")
    if not found:
        raise LRANError(f"No such file: {pattern}. Check the path.")
    return sorted(found, key=lambda file: (natural(str(file)), file))


def kind_of(path: Path) -> str:
    """The format, by content: suffixes such as `.dat` and `.mat` are used for many."""
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise LRANError("The file is empty. Export or copy it again.")
    if any(head[offset:].startswith(b"\x89HDF\r\n") for offset in (0, 512, 1024, 2048)):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "netcdf3"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "xlsx"
        if all(member.endswith(".npy") for member in members):
            return "npz"
        raise LRANError(f"This archive is neither npz nor xlsx. Unpack it or save as {_FORMATS}.")
    for magic, what in _REFUSED.items():
        if head.startswith(magic):
            raise LRANError(f"This is {what}. Save the data as {_FORMATS}.")
    suffix = path.suffix.lower()
    if suffix == ".mat" and b"\x00" in head[:4]:  # Version 4 has no signature.
        return "mat"
    if suffix in _BINARY_SUFFIXES:
        raise LRANError(
            f"The content is not that of a {suffix} file. "
            "If it is a text table, rename it to .csv; otherwise export or copy it again."
        )
    return "text"
