"""A check of a MATLAB v5 file's structure, since a damaged one can crash or hang SciPy."""

import struct
import zlib
from math import prod
from pathlib import Path

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17


def check_elements(path: Path) -> None:
    """Raise a ValueError unless every array has the parts that its header announces."""
    content = memoryview(path.read_bytes())
    if 0 in content[:4]:  # Version 4 has no elements.
        return
    order = "<" if content[126:128] == b"IM" else ">"
    for kind, data in _elements(content[128:], order):
        if kind == _COMPRESSED:
            data = memoryview(zlib.decompressobj().decompress(data))[8:]
        _check_array(data, order)


def _elements(content: memoryview, order: str) -> list[tuple[int, memoryview]]:
    found, at = [], 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # Up to four bytes share the tag.
            found.append((kind & 0xFFFF, content[at + 4 : at + 4 + (kind >> 16)]))
            size = 0
        else:
            found.append((kind, content[at + 8 : at + 8 + size]))
        if found[-1][0] not in {*_PLAIN, _MATRIX, _COMPRESSED} or at + size > len(content):
            raise ValueError("an element has no valid type or size")
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
    return found


def _check_array(content: memoryview, order: str) -> None:
    if not (parts := _elements(content, order)):
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    category, plain = flags & 0xFF, [data for kind, data in parts if kind in _PLAIN]
    inner = [data for kind, data in parts[len(plain) :] if kind == _MATRIX]
    whole = len(plain) + len(inner) == len(parts) and len(plain[0]) == 8
    if whole and category not in (_FUNCTION, _OPAQUE):
        size = prod(struct.unpack(f"{order}{len(plain[1]) // 4}I", plain[1]))
        if category in (_CELL, _STRUCT, _OBJECT):
            fields = 1
            if category != _CELL:
                fields = len(plain[-1]) // max(1, struct.unpack(f"{order}I", plain[-2])[0])
            whole = len(plain) == {_CELL: 3, _STRUCT: 5, _OBJECT: 6}[category]
            whole &= len(inner) == size * fields and size <= max(len(inner), 10**6)
        else:
            whole = len(plain) == (6 if category == _SPARSE else 4) + bool(flags & 0x800)
            whole &= category == _SPARSE or size <= max(len(content), 10**6)
    if not whole:
        raise ValueError("an array does not match its header")
    for data in inner:
        _check_array(data, order)
