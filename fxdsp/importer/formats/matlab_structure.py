"""Checking the structure of a MATLAB v5 variable. SciPy trusts its tags, and crashes on a damaged one.

A variable is a tree of elements, each with a type and a length. A matrix holds its flags, its dimensions and
its name, and then either its numbers or, in a cell array or a struct, more matrices.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from fxdsp.support.files import MAX_VALUES
from fxdsp.support.nesting import MAX_DEPTH, TOO_DEEP

_HEADER_BYTES = 128
_MATRIX = 14
_COMPRESSED = 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE = range(1, 6)
_NUMERIC = range(6, 16)
_FUNCTION, _OPAQUE = 16, 17
_COMPLEX_FLAG = 0x800
_MOST_BYTES = 16 * MAX_VALUES


class _Element(NamedTuple):
    type: int
    content: memoryview


def checked_variable(stored: io.BytesIO) -> io.BytesIO:
    """Return a file of one variable, without its compression. Raises ValueError if it is damaged."""
    content = stored.getbuffer()
    header = bytes(content[:_HEADER_BYTES])
    byte_order = "<" if header.endswith(b"IM") else ">"
    element = next(_elements(content[_HEADER_BYTES:], byte_order))
    if element.type == _COMPRESSED:
        unpacked = zlib.decompressobj().decompress(element.content, _MOST_BYTES)
        element = next(_elements(memoryview(unpacked), byte_order), element)
        stored = io.BytesIO(header + unpacked)
    _check_matrix(element, byte_order, depth=0)
    return stored


def _elements(content: memoryview, byte_order: str) -> Iterator[_Element]:
    place = 0
    while place < len(content):
        kind, length = struct.unpack_from(f"{byte_order}II", content, place)
        start = place + 8
        if kind >> 16:  # up to four bytes share the tag's eight
            length, kind = divmod(kind, 2**16)
            start = place + 4
            place += 8
        else:
            place = start + length + -length % 8
        if start + length > min(len(content), place):
            raise ValueError("a variable ends early")
        yield _Element(kind, content[start : start + length])


def _check_matrix(matrix: _Element, byte_order: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
    if matrix.type != _MATRIX:
        raise ValueError("a variable is no matrix")
    parts = list(_elements(matrix.content, byte_order))
    if not parts:  # an empty member of a cell array or a struct
        return
    data = [part for part in parts if part.type in _DATA_TYPES]
    members = parts[len(data) :]
    if len(data) < 3 or len(data[0].content) != 8 or (len(data), len(members)) != _counts(data, byte_order):
        raise ValueError("a variable does not hold what it declares")
    for member in members:
        _check_matrix(member, byte_order, depth + 1)


def _counts(data: list[_Element], byte_order: str) -> tuple[int, int] | None:
    """Return how many elements of data, and how many members, a matrix that starts so must have."""

    def integers(element: _Element) -> tuple[int, ...]:
        return struct.unpack(f"{byte_order}{len(element.content) // 4}i", element.content)

    flags = integers(data[0])[0]
    kind = flags & 0xFF
    if kind in (_FUNCTION, _OPAQUE):
        return 3 + (kind == _OPAQUE), 1
    size = math.prod(integers(data[1]))
    imaginary = bool(flags & _COMPLEX_FLAG)
    if kind == _SPARSE:
        return 6 + imaginary, 0
    if not 0 <= size <= MAX_VALUES or kind not in (_CELL, _STRUCT, _OBJECT, _CHAR, *_NUMERIC):
        return None
    if kind in _NUMERIC or kind == _CHAR:
        return 4 + imaginary, 0
    if kind == _CELL:
        return 3, size
    # A struct's data ends with the length of a field's name, and the names.
    fields = len(data[-1].content) // max(sum(integers(data[-2])), 1)
    return 5 + (kind == _OBJECT), size * fields
