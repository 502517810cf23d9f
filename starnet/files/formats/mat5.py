"""MATLAB's v5 to v7 files.

They are decoded here, after MathWorks' "MAT-File Format". SciPy cannot list a file that holds a string or a table,
unpacks a struct or a cell whole whatever its size, and can crash the interpreter on a damaged type code.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from starnet.core.limits import check_bytes
from starnet.files.formats.tree import (
    Array,
    CellArray,
    Content,
    Node,
    Shape,
    Struct,
    Unreadable,
    check_entries,
    in_memory,
    rows_as_text,
)

FILE_HEADER_BYTES = 128
TAG_BYTES = 8
# Enough for a variable's flags, shape and name, packed or not.
PEEK_BYTES = 4096
MATRIX, COMPRESSED, UTF8 = 14, 15, 16
# The types in which a data element may store numbers or letters, by their codes.
NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
LETTER_TYPES = {1: "u1", 2: "u1", 4: "u2", UTF8: "u1", 17: "u2", 18: "u4"}
CELL, STRUCT, CHAR, OPAQUE = 1, 2, 4, 17
# An array's own type, by its class. MATLAB may store the values in a narrower one.
NUMERIC = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
COMPLEX_FLAG = 0x800
OTHER_CLASSES = {3: "object", 5: "sparse array", 16: "function"}
CONVERSIONS = {"string": "char", "sparse array": "full", "table": "table2array"}


def matlab_object(kind: str) -> Unreadable:
    advice = f"save {CONVERSIONS[kind]}(...) of it instead" if kind in CONVERSIONS else "save a plain array"
    return Unreadable(f"a MATLAB {kind}", advice)


@dataclass(frozen=True)
class _Header:
    name: str
    kind: int
    is_complex: bool
    shape: Shape
    object_class: str = ""


class _Element(NamedTuple):
    """A data element: its type code, and its bytes with and without the tag."""

    kind: int
    tagged: memoryview
    data: memoryview


class Mat5File:
    def __init__(self, path: Path, head: bytes) -> None:
        self.path, self.by_octave = path, b"Octave" in head[:FILE_HEADER_BYTES]
        self.byte_order = "<" if head[126:128] == b"IM" else ">"

    def root(self) -> Node:
        members, length = {}, self.path.stat().st_size
        with self.path.open("rb") as file:
            start = file.seek(FILE_HEADER_BYTES)
            while len(peek := file.read(PEEK_BYTES)) >= TAG_BYTES:
                kind, stored = self._tag(peek)
                if self.by_octave and kind == MATRIX and self._class(peek, 0) not in NUMERIC:
                    file.seek(start)
                    stored -= self._overstated(file.read(min(TAG_BYTES + stored, length - start)), 0)
                end = start + TAG_BYTES + stored
                if end > length:
                    raise ValueError("the file ends early")
                peek = self._unpacked(peek[: end - start], PEEK_BYTES)
                header, size = self._header(memoryview(peek)), TAG_BYTES + self._tag(peek)[1]
                # The variable without a name holds the insides of MATLAB's objects.
                if header.name:
                    members[header.name] = self._node(header, partial(self._variable, start, end, size), size)
                start = file.seek(end)
        return Struct(lambda: members)

    def _variable(self, start: int, end: int, size: int) -> memoryview:
        check_bytes("unpacked, it", size)
        with self.path.open("rb") as file:
            file.seek(start)
            return memoryview(self._unpacked(file.read(end - start), size, whole=True))

    def _unpacked(self, element: bytes, most: int, whole: bool = False) -> bytes:
        if self._tag(element)[0] != COMPRESSED:
            return element
        # One byte to spare lets zlib reach its checksum.
        stream = zlib.decompressobj()
        data = stream.decompress(memoryview(element)[TAG_BYTES:], most + 1)
        if whole and (len(data) > most or not stream.eof):
            raise ValueError("its packed data does not end where it should")
        return data

    def _tag(self, data: bytes | memoryview, offset: int = 0) -> tuple[int, int]:
        return struct.unpack_from(f"{self.byte_order}II", data, offset)

    def _class(self, data: bytes | memoryview, start: int) -> int:
        """That of the matrix whose tag is at `start`. Its flags follow a second tag."""
        return self._tag(data, start + 2 * TAG_BYTES)[0] & 0xFF

    def _overstated(self, data: bytes | memoryview, start: int) -> int:
        """Octave counts 4 bytes too many for an array of three or four letters, and for each matrix that holds one."""
        place, end, excess = start, start + TAG_BYTES + self._tag(data, start)[1], 0
        while place + TAG_BYTES <= min(end - excess, len(data)):
            kind, size = self._tag(data, place)
            if kind == MATRIX and size % TAG_BYTES == 4 and self._class(data, place) == CHAR:
                excess += 4
            # A matrix is entered, and any other element is stepped over.
            place += TAG_BYTES if kind == MATRIX or kind >> 16 else TAG_BYTES + _padded(size)
        return excess

    def _parts(self, matrix: memoryview) -> Iterator[_Element]:
        """Each element inside a matrix."""
        start = TAG_BYTES
        while start < len(matrix):
            kind, size = self._tag(matrix, start)
            # Up to four bytes may share the tag, their count in the upper half of its type.
            first, size = (start + 4, kind >> 16) if kind >> 16 else (start + TAG_BYTES, size)
            if self.by_octave and kind == MATRIX:
                size -= self._overstated(matrix, start)
            yield _Element(kind & 0xFFFF, matrix[start : first + size], matrix[first : first + size])
            start = _padded(first + size)

    def _header(self, matrix: memoryview) -> _Header:
        parts = (bytes(part.data) for part in self._parts(matrix))
        flags = self._tag(next(parts))[0]
        if flags & 0xFF == OPAQUE:
            name, _, object_class = (text.decode("latin-1") for text in islice(parts, 3))
            return _Header(name, OPAQUE, False, (), object_class)
        shape = tuple(np.frombuffer(next(parts), f"{self.byte_order}u4").tolist())
        return _Header(next(parts).decode("latin-1"), flags & 0xFF, bool(flags & COMPLEX_FLAG), shape)

    def _node(self, header: _Header, matrix: Callable[[], memoryview], size: int) -> Node:
        if header.kind == CHAR:
            return Array(header.shape, "text", lambda: rows_as_text(self._letters(header, matrix())), size)
        if header.kind in NUMERIC:
            content: Content = "complex" if header.is_complex else "real"
            return Array(header.shape, content, lambda: self._numbers(header, matrix()), size)
        if header.kind == CELL:
            return CellArray(header.shape, cache(lambda: self._inner(matrix(), 3, math.prod(header.shape))))
        if header.kind == STRUCT:
            records = cache(lambda: self._records(matrix(), math.prod(header.shape)))
            if math.prod(header.shape) == 1:
                return Struct(lambda: records()[0])
            return CellArray(header.shape, lambda: [Struct(record.copy) for record in records()])
        return matlab_object(header.object_class or OTHER_CLASSES.get(header.kind, "object"))

    def _inner(self, matrix: memoryview, first: int, count: int) -> list[Node]:
        check_entries(count)
        nodes = [self._nested(part.tagged) for part in islice(self._parts(matrix), first, first + count)]
        if len(nodes) != count:
            raise ValueError("a cell or struct ends early")
        return nodes

    def _nested(self, matrix: memoryview) -> Node:
        if len(matrix) == TAG_BYTES:
            return in_memory(np.zeros((0, 0)))
        return self._node(self._header(matrix), lambda: matrix, len(matrix))

    def _records(self, matrix: memoryview, count: int) -> list[dict[str, Node]]:
        width_bytes, padded = (bytes(part.data) for part in islice(self._parts(matrix), 3, 5))
        (width,) = struct.unpack(f"{self.byte_order}I", width_bytes)
        starts = range(0, len(padded), max(width, 1))
        check_entries(count * max(len(starts), 1))
        fields = [padded[start : start + width].split(b"\0")[0].decode("latin-1") for start in starts]
        values = iter(self._inner(matrix, 5, count * len(fields)))
        return [{field: next(values) for field in fields} for _ in range(count)]

    def _numbers(self, header: _Header, matrix: memoryview) -> np.ndarray:
        """The real parts follow the flags, the shape and the name; any imaginary parts come last."""
        parts = [self._values(part, NUMBER_TYPES, header.shape) for part in islice(self._parts(matrix), 3, 5)]
        if len(parts) != 1 + header.is_complex:
            raise ValueError(f"expected {1 + header.is_complex} parts of numbers, found {len(parts)}")
        if not header.is_complex:
            return parts[0].astype(np.result_type(parts[0], NUMERIC[header.kind]))
        array = parts[0].astype(np.result_type(*parts, NUMERIC[header.kind], "c8"))
        array.imag = parts[1]
        return array

    def _letters(self, header: _Header, matrix: memoryview) -> np.ndarray:
        part = next(islice(self._parts(matrix), 3, None))
        # Only in UTF-8 may a letter take more than one unit.
        if part.kind == UTF8 and len(part.data) > math.prod(header.shape):
            return np.array(list(str(part.data, "utf-8"))).reshape(header.shape, order="F")
        return self._values(part, LETTER_TYPES, header.shape).astype("=u4").view("U1")

    def _values(self, part: _Element, types: dict[int, str], shape: Shape) -> np.ndarray:
        if part.kind not in types:
            raise ValueError(f"its data has the unknown type code {part.kind}")
        dtype = np.dtype(self.byte_order + types[part.kind])
        if len(part.data) != (needed := dtype.itemsize * math.prod(shape)):
            raise ValueError(f"expected {needed} bytes of data, found {len(part.data)}")
        return np.frombuffer(part.data, dtype).reshape(shape, order="F")


def _padded(size: int) -> int:
    return size + -size % TAG_BYTES
