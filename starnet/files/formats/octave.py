"""Octave's text format, which its `save` writes by default.

A variable is a `# name:` line, a `# type:` line, further `# key: value` lines and its values. The entries of a cell and
the fields of a struct follow as variables of their own.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from starnet.core.limits import check_bytes
from starnet.files.formats.text import encoding_of
from starnet.files.formats.tree import (
    Array,
    CellArray,
    Node,
    Shape,
    Struct,
    Unreadable,
    check_entries,
    check_nesting,
    rows_as_text,
)

MAX_OCTAVE_BYTES = 512 * 2**20
VARIABLE = re.compile(rb"^[#%] *name: *(.*?)[ \t]*\n\s*[#%] *type: *(?:global )?(.*?)[ \t]*\n", re.MULTILINE)
KEYWORD = re.compile(rb"\s*[#%] *(\w+): *(\d+)[ \t]*\n")
LINE = re.compile(rb"\s*(.*)\n")
COMMENT = re.compile(rb"[#%].*")
NUMERIC = re.compile(r"(?:(float|u?int(?:8|16|32|64)) )?(complex )?(?:scalar|(?:bool |null_|(diagonal) )?matrix)|bool")
TEXT = ("string", "sq_string", "null_string", "null_sq_string")
AS_SPACES = bytes.maketrans(b"(,)", b"   ")


def is_octave_text(head: bytes) -> bool:
    """The first comment can be changed or left out, so the first variable is a mark too."""
    head = _as_utf8(head)
    return head.lstrip().startswith(b"# Created by Octave") or VARIABLE.search(head) is not None


def read_octave(path: Path) -> Node:
    check_bytes("as text, it", path.stat().st_size, MAX_OCTAVE_BYTES)
    members = _Parser(_as_utf8(path.read_bytes())).variables()
    return Struct(lambda: members)


def _as_utf8(data: bytes) -> bytes:
    """As Octave wrote it, whatever an editor has done since. The lengths of strings count UTF-8 bytes."""
    if (encoding := encoding_of(data)) != "utf-8":
        data = data.decode(encoding, errors="replace").encode()
    first_ending = re.search(rb"\r\n?|\n", data)
    return data.replace(first_ending[0], b"\n") if first_ending else data


class _Parser:
    """Walks the headers once. Numbers are converted only when their variable is loaded."""

    def __init__(self, data: bytes) -> None:
        self.data, self.place = data, 0

    def variables(self) -> dict[str, Node]:
        members: dict[str, Node] = {}
        self._nothing_until_next_variable()
        while self.place < len(self.data):
            name, members[name] = self._variable(depth=1)
            check_entries(len(members))
        return members

    def _variable(self, depth: int) -> tuple[str, Node]:
        check_nesting(depth)
        name, kind = (text.decode(errors="replace") for text in self._take(VARIABLE, "a variable").groups())
        try:
            node = self._node(kind, depth)
            self._nothing_until_next_variable()
        except ValueError as error:
            error.args = (f"{name:.60}: {error}" if depth == 1 else str(error),)
            raise
        return name, node

    def _node(self, kind: str, depth: int) -> Node:
        if numeric := NUMERIC.fullmatch(kind):
            return self._numbers(kind, *numeric.groups())
        if kind in TEXT:
            return self._text()
        if kind in ("range", "double_range"):
            return _range(self._until_next_variable())
        if kind == "cell":
            shape = self._shape()
            entries = [node for _, node in self._inner(math.prod(shape), depth)]
            return CellArray(shape, lambda: entries)
        if kind in ("struct", "scalar struct"):
            shape = self._shape()
            fields = dict(self._inner(self._keyword("length"), depth))
            return Struct(lambda: fields) if kind == "scalar struct" else _struct_array(shape, fields)
        if kind == "lazy_index":
            return self._inner(1, depth)[0][1]
        # An object's fields and a function's captured variables follow it, and are no variables of the file.
        inside = re.search(rb"^[#%] length: (\d+)\s*\Z", self._until_next_variable(), re.MULTILINE)
        self._inner(int(inside[1]) if inside else 0, depth)
        is_matrix = kind.startswith(("sparse", "permutation"))
        return Unreadable(f"an Octave {kind:.60}", "save full(...) of it" if is_matrix else "save a plain array")

    def _numbers(self, kind: str, precision: str | None, is_complex: str | None, diagonal: str | None) -> Node:
        by_columns = self._next_is("ndims")
        shape = self._shape() if kind.endswith("matrix") else (1, 1)
        text, count = self._until_next_variable(), min(shape) if diagonal else math.prod(shape)
        dtype = np.dtype({None: "uint8" if "bool" in kind else "float64", "float": "float32"}.get(precision, precision))

        def load() -> np.ndarray:
            values = _parse(text, dtype, 2 * count if is_complex else count)
            values = values.view(np.result_type(dtype, np.complex64)) if is_complex else values
            if not diagonal:
                return values.reshape(shape, order="F" if by_columns else "C")
            matrix = np.zeros(shape, values.dtype)
            np.fill_diagonal(matrix, values)
            return matrix

        return Array(shape, "complex" if is_complex else "real", load)

    def _text(self) -> Node:
        if not self._next_is("elements"):
            shape = self._shape()
            letters = np.frombuffer(self._bytes(math.prod(shape)), "u1").astype("u4").view("U1")
            return Array(shape, "text", lambda: rows_as_text(letters.reshape(shape, order="F")))
        check_entries(count := self._keyword("elements"))
        rows = [self._bytes(self._keyword("length")).decode(errors="replace") for _ in range(count)]
        return Array((count, max(map(len, rows), default=0)), "text", lambda: np.array(rows, str))

    def _inner(self, count: int, depth: int) -> list[tuple[str, Node]]:
        check_entries(count)
        self._nothing_until_next_variable()
        return [self._variable(depth + 1) for _ in range(count)]

    def _shape(self) -> Shape:
        if not self._next_is("ndims"):
            return self._keyword("rows"), self._keyword("columns")
        rank, lengths = self._keyword("ndims"), self._take(LINE, "the lengths of the axes")[1].split()
        if not 2 <= rank == len(lengths) <= 32 or not all(length.isdigit() for length in lengths):
            raise self._unexpected(f"the lengths of {rank} axes")
        return tuple(map(int, lengths))

    def _next_is(self, keyword: str) -> bool:
        found = KEYWORD.match(self.data, self.place)
        return found is not None and found[1] == keyword.encode()

    def _keyword(self, keyword: str) -> int:
        if not self._next_is(keyword):
            raise self._unexpected(f"'# {keyword}:' and a number")
        return int(self._take(KEYWORD, keyword)[2])

    def _take(self, pattern: re.Pattern[bytes], what: str) -> re.Match[bytes]:
        if (found := pattern.match(self.data, self.place)) is None:
            raise self._unexpected(what)
        self.place = found.end()
        return found

    def _bytes(self, count: int) -> bytes:
        if self.place + count > len(self.data):
            raise ValueError("the file ends early")
        self.place += count
        return self.data[self.place - count : self.place]

    def _until_next_variable(self) -> bytes:
        following = VARIABLE.search(self.data, self.place)
        return self._bytes((following.start() if following else len(self.data)) - self.place)

    def _nothing_until_next_variable(self) -> None:
        start = self.place
        if COMMENT.sub(b"", self._until_next_variable()).strip():
            self.place = start
            raise self._unexpected("a variable")

    def _unexpected(self, what: str) -> ValueError:
        line = self.data.count(b"\n", 0, self.place) + 1
        return ValueError(f"expected {what} near line {line}")


def _parse(text: bytes, dtype: np.dtype, count: int) -> np.ndarray:
    words = COMMENT.sub(b"", text).translate(AS_SPACES).replace(b"NA", b"NaN").split()
    if len(words) != count:
        raise ValueError(f"expected {count} numbers, found {len(words)}")
    # Octave ends every line, so a last one without its end has lost digits.
    if words and not text[-1:].isspace():
        raise ValueError("the file ends within a number")
    convert: Callable[[bytes], float] = float if dtype.kind == "f" else int
    return np.fromiter(map(convert, words), dtype, count)


def _range(text: bytes) -> Node:
    """base:step:limit, whose last step may pass the limit by a rounding error. With a step of 0, limit is a count."""
    base, limit, step = _parse(text, np.dtype(float), 3).tolist()
    steps = (limit - base) / step if step else limit - 1
    if not math.isfinite(steps):
        return Unreadable("an endless range")
    count = max(math.floor(steps + 1e-14 * abs(steps)) + 1, 0)
    bounds = sorted((base, limit)) if step else (base, base)
    return Array((1, count), "real", lambda: (base + step * np.arange(count)).clip(*bounds)[None])


def _struct_array(shape: Shape, fields: dict[str, Node]) -> Node:
    """Each field is stored as a cell with an entry for each record."""
    count = math.prod(shape)
    columns = {name: field.entries() for name, field in fields.items() if isinstance(field, CellArray)}
    if len(columns) != len(fields) or any(len(column) != count for column in columns.values()):
        raise ValueError(f"expected a cell of {count} for each field")

    def record(index: int) -> Struct:
        return Struct(lambda: {name: column[index] for name, column in columns.items()})

    return record(0) if count == 1 else CellArray(shape, lambda: [record(index) for index in range(count)])
