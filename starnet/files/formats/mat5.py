"""MATLAB's v5 to v7 files.

SciPy decodes each plain array. The containers are walked here, because SciPy cannot list a file that holds a string or
a table, and would unpack a struct or a cell whole, whatever its size or depth.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path

import numpy as np

from starnet.core.limits import check_bytes
from starnet.files.formats.tree import Array, Cell, Group, Node, Shape, Unreadable, check_entries, in_memory

FILE_HEADER_BYTES = 128
TAG_BYTES = 8
# Enough for a variable's flags, shape and name, packed or not.
PEEK_BYTES = 4096
COMPRESSED = 15
CELL, STRUCT, CHAR, OPAQUE = 1, 2, 4, 17
NUMERIC = range(6, 16)
COMPLEX_FLAG = 0x800
OTHER_CLASSES = {3: "object", 5: "sparse array", 16: "function"}
CONVERSIONS = {"string": "char", "sparse array": "full", "table": "table2array"}


def matlab_object(kind: str) -> Unreadable:
    advice = f"save {CONVERSIONS[kind]}(...) of it instead" if kind in CONVERSIONS else "save a plain array"
    return Unreadable(f"a MATLAB {kind}", advice)


def rows_as_text(letters: np.ndarray) -> np.ndarray:
    return np.array(["".join(row) for row in np.atleast_2d(letters)])


@dataclass(frozen=True)
class _Header:
    name: str
    kind: int
    is_complex: bool
    shape: Shape
    object_class: str = ""


class Mat5File:
    def __init__(self, path: Path, head: bytes) -> None:
        self.path, self.file_header = path, head[:FILE_HEADER_BYTES]
        self.byte_order = "<" if head[126:128] == b"IM" else ">"

    def root(self) -> Node:
        members, length = {}, self.path.stat().st_size
        with self.path.open("rb") as file:
            start = file.seek(FILE_HEADER_BYTES)
            while len(peek := file.read(PEEK_BYTES)) >= TAG_BYTES:
                end = start + TAG_BYTES + self._tag(peek)[1]
                if end > length:
                    raise ValueError("the file ends early")
                peek = self._unpacked(peek[: end - start], PEEK_BYTES)
                header, size = self._header(memoryview(peek)), TAG_BYTES + self._tag(peek)[1]
                # The variable without a name holds the insides of MATLAB's objects.
                if header.name:
                    members[header.name] = self._node(header, partial(self._variable, start, end, size), size)
                start = file.seek(end)
        return Group(lambda: members)

    def _variable(self, start: int, end: int, size: int) -> memoryview:
        check_bytes("unpacked, it", size)
        with self.path.open("rb") as file:
            file.seek(start)
            return memoryview(self._unpacked(file.read(end - start), size, whole=True))

    def _unpacked(self, element: bytes, most: int, whole: bool = False) -> bytes:
        if self._tag(element)[0] != COMPRESSED:
            return element
        # One byte to spare lets zlib reach its checksum.
        data = zlib.decompressobj().decompress(memoryview(element)[TAG_BYTES:], most + 1)
        if whole and len(data) > most:
            raise ValueError("a variable is longer than it claims")
        return data

    def _tag(self, data: bytes | memoryview, offset: int = 0) -> tuple[int, int]:
        return struct.unpack_from(f"{self.byte_order}II", data, offset)

    def _parts(self, matrix: memoryview) -> Iterator[tuple[memoryview, memoryview]]:
        """Each element inside a matrix: with its tag, and without."""
        start = TAG_BYTES
        while start < len(matrix):
            kind, size = self._tag(matrix, start)
            # Up to four bytes may share the tag, their count in the upper half of its type.
            first, size = (start + 4, kind >> 16) if kind >> 16 else (start + TAG_BYTES, size)
            yield matrix[start : first + size], matrix[first : first + size]
            start = TAG_BYTES * math.ceil((first + size) / TAG_BYTES)

    def _header(self, matrix: memoryview) -> _Header:
        parts = (bytes(data) for _, data in self._parts(matrix))
        flags = self._tag(next(parts))[0]
        if flags & 0xFF == OPAQUE:
            name, _, object_class = (text.decode("latin-1") for text in islice(parts, 3))
            return _Header(name, OPAQUE, False, (), object_class)
        shape = tuple(np.frombuffer(next(parts), f"{self.byte_order}u4").tolist())
        return _Header(next(parts).decode("latin-1"), flags & 0xFF, bool(flags & COMPLEX_FLAG), shape)

    def _node(self, header: _Header, matrix: Callable[[], memoryview], size: int) -> Node:
        if header.kind == CHAR:
            return Array(header.shape, "text", lambda: rows_as_text(self._decode(matrix())), size)
        if header.kind in NUMERIC:
            return Array(header.shape, "complex" if header.is_complex else "real", lambda: self._decode(matrix()), size)
        if header.kind == CELL:
            return Cell(header.shape, cache(lambda: self._inner(matrix(), 3, math.prod(header.shape))))
        if header.kind == STRUCT:
            records = cache(lambda: self._records(matrix(), math.prod(header.shape)))
            if math.prod(header.shape) == 1:
                return Group(lambda: records()[0])
            return Cell(header.shape, lambda: [Group(record.copy) for record in records()])
        return matlab_object(header.object_class or OTHER_CLASSES.get(header.kind, "object"))

    def _inner(self, matrix: memoryview, first: int, count: int) -> list[Node]:
        check_entries(count)
        nodes = [self._nested(element) for element, _ in islice(self._parts(matrix), first, first + count)]
        if len(nodes) != count:
            raise ValueError("a cell or struct ends early")
        return nodes

    def _nested(self, matrix: memoryview) -> Node:
        if len(matrix) == TAG_BYTES:
            return in_memory(np.zeros((0, 0)))
        return self._node(self._header(matrix), lambda: matrix, len(matrix))

    def _records(self, matrix: memoryview, count: int) -> list[dict[str, Node]]:
        width_bytes, padded = (bytes(data) for _, data in islice(self._parts(matrix), 3, 5))
        (width,) = struct.unpack(f"{self.byte_order}I", width_bytes)
        starts = range(0, len(padded), max(width, 1))
        check_entries(count * max(len(starts), 1))
        fields = [padded[start : start + width].split(b"\0")[0].decode("latin-1") for start in starts]
        values = iter(self._inner(matrix, 5, count * len(fields)))
        return [{field: next(values) for field in fields} for _ in range(count)]

    def _decode(self, matrix: memoryview) -> np.ndarray:
        import scipy.io

        alone = io.BytesIO(b"".join((self.file_header, matrix)))
        *_, array = scipy.io.loadmat(alone, chars_as_strings=False).values()
        return array
