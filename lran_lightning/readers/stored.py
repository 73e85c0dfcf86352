"""Arrays as files hold them, read only when they are indexed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..errors import LRANError


class Stored(Protocol):
    """An array in C order that is read by one slice per axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> Any: ...


@dataclass(eq=False)
class Variable:
    """A named array of a file, or a list of them with one trajectory each.

    Args:
        parts: The arrays.
        cell: Whether this is a list, such as a MATLAB cell array.
        flipped: Whether the axes are stored in reverse, as Fortran and MATLAB v7.3 do.
        dims: The names of the axes, empty where they have none.
        attrs: Text attributes, such as `units`.
        coordinate: Whether it only describes the grid of other variables.
    """

    parts: list[Stored]
    cell: bool = False
    flipped: bool = False
    dims: tuple[str, ...] = ()
    attrs: dict[str, str] = field(default_factory=dict)
    coordinate: bool = False

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Each part's shape as its author saw it."""
        return [part.shape[::-1] if self.flipped else part.shape for part in self.parts]

    @property
    def kind(self) -> str:
        """NumPy's letter for the type."""
        return self.parts[0].dtype.kind

    @property
    def rank(self) -> int:
        """The number of axes longer than 1, as MATLAB has no true vectors or scalars."""
        return max(sum(size > 1 for size in shape) for shape in self.shapes)

    def load(self, part: int = 0) -> np.ndarray:
        """One whole part."""
        stored = self.parts[part]
        values = np.asarray(stored[(slice(None),) * len(stored.shape)])
        return values.T if self.flipped else values

    def __str__(self) -> str:
        return f"({len(self.parts)} of {self.shapes[0]})" if self.cell else str(self.shapes[0])


def blank_out(values: np.ndarray, missing: Any) -> np.ndarray:
    """Put NaN in place of one or several numbers that stand for a missing value."""
    if missing is None:
        return values
    marks = np.asarray(missing, dtype=values.dtype if values.dtype.kind == "f" else None)
    result = values.astype(np.result_type(values.dtype, np.float32))
    result[np.isin(values, marks)] = np.nan
    return result


@dataclass(eq=False)
class Mapped:
    """An `.npy` file. It is mapped per read, so that a large folder holds no files open."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        try:
            with self.path.open("rb") as file:
                array = np.memmap(file, self.dtype, "r", self.offset, self.shape)
        except (OSError, ValueError) as error:
            raise LRANError(f"Cannot read {self.path} any more: {error}") from error
        return np.array(array[index])


@dataclass(eq=False)
class Unpacked:
    """An array with the CF conventions' fill values and packing undone."""

    source: Stored
    attrs: dict[str, Any]

    KEYS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
    RANGE_KEYS = ("valid_min", "valid_max", "valid_range")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return getattr(self.source, "chunks", None)

    @property
    def dtype(self) -> np.dtype:
        packing = [np.asarray(self.attrs[key]).dtype for key in self.KEYS[2:4] if key in self.attrs]
        return np.result_type(self.source.dtype, np.float32, *packing)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        raw, attrs = np.asarray(self.source[index]), self.attrs
        missing = np.zeros(raw.shape, dtype=bool)
        for key in self.KEYS[:2]:
            marks = np.asarray(attrs.get(key, ()))
            if marks.dtype.kind in "iuf":
                missing |= np.isin(raw, marks.astype(raw.dtype) if raw.dtype.kind == "f" else marks)
        if raw.dtype.kind == "f" and raw.dtype.itemsize >= 4:
            missing |= raw == 9.969209968386869e36  # What NetCDF leaves where nothing was written.
        if raw.dtype.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower():
            raw = raw.astype(f"u{raw.dtype.itemsize}")
        else:
            for key in self.RANGE_KEYS:
                limit = np.ravel(attrs.get(key, ()))
                # Limits of another type are in unpacked units, against the convention.
                if limit.size and limit.dtype.kind == raw.dtype.kind:
                    missing |= (key != "valid_max") & (raw < limit[0])
                    missing |= (key != "valid_min") & (raw > limit[-1])
        scale = np.ravel(attrs.get("scale_factor", 1))[0]
        offset = np.ravel(attrs.get("add_offset", 0))[0]
        values = raw.astype(self.dtype) * self.dtype.type(scale) + self.dtype.type(offset)
        return np.where(missing, self.dtype.type(np.nan), values)
