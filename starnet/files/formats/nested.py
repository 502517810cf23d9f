"""Finding a node by its name, and stacking a cell into an array."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from starnet.errors import InputError
from starnet.files.formats.tree import Array, CellArray, Node, Struct, Unreadable, check_entries, check_nesting

INDEX = re.compile(r"[{(]\s*(\d+(?:\s*,\s*\d+)*)\s*[})]")
SHORT_BYTES, SHORT_VALUES = 1024, 12


def first_step(name: str, members: Mapping[str, object]) -> str | None:
    """The longest member that `name` starts with, as a member's own name may hold a dot."""
    ends = [len(name), *(mark.start() for mark in reversed(list(re.finditer(r"[./{(]", name))))]
    return next((name[:end] for end in ends if name[:end] in members), None)


def descend(node: Node, rest: str, depth: int = 1) -> Node | None:
    """The node that steps such as `.run{2}/G` lead to, if there is one."""
    check_nesting(depth)
    if not rest or isinstance(node, Unreadable):
        return node
    if index := INDEX.match(rest):
        return descend(_entry(node, index[1]), rest[index.end() :], depth + 1)
    if isinstance(node, CellArray):
        # A field of a struct array: the cell of that field of each.
        fields = [descend(entry, rest, depth + 1) for entry in entries_of(node)]
        found = [field for field in fields if field is not None]
        return CellArray(node.shape, lambda: found) if found and len(found) == len(fields) else None
    if isinstance(node, Struct) and rest[0] in "./":
        members = node.members()
        if (first := first_step(rest[1:], members)) is not None:
            return descend(members[first], rest[1 + len(first) :], depth + 1)
    return None


def entries_of(cell: CellArray) -> Sequence[Node]:
    check_entries(math.prod(cell.shape))
    return cell.entries()


def _entry(node: Node, index: str) -> Node:
    places = [int(place) - 1 for place in index.split(",")]
    if isinstance(node, Struct) and places == [0]:
        return node
    if not isinstance(node, CellArray):
        raise InputError("only a cell, a struct array or a list takes an index")
    shape = node.shape if len(places) > 1 else (math.prod(node.shape),)
    if len(places) != len(shape) or not all(0 <= place < size for place, size in zip(places, shape, strict=True)):
        raise InputError(f"expected an index within {list(shape)}, counted from 1, found {index}")
    return entries_of(node)[int(np.ravel_multi_index(places, shape, order="F"))]


def as_array(node: Node) -> Array:
    """The node as one array, a cell's entries being stacked along new last axes."""
    return _as_array(node, 0, [0])


def _as_array(node: Node, depth: int, seen: list[int]) -> Array:
    """`seen` counts the entries met so far: cells that share entries could multiply them without end."""
    check_nesting(depth)
    if isinstance(node, Array):
        return node
    if isinstance(node, Unreadable):
        raise InputError(f"expected a plain array, found {node.what}; {node.advice}")
    if isinstance(node, Struct):
        fields = ", ".join(islice(node.members(), 20)) or "nothing"
        raise InputError(f"expected an array, found a struct or group that holds {fields}; name one, as in NAME.field")
    seen[0] += math.prod(node.shape)
    check_entries(seen[0])
    parts = [_as_array(entry, depth + 1, seen) for entry in node.entries()]
    if not parts:
        return Array((0, 0), "real", lambda: np.zeros((0, 0)))
    contents, size = {part.content for part in parts}, sum(part.bytes for part in parts)
    if contents == {"text"}:
        return Array(node.shape, "text", lambda: _stack(parts, (), node.shape), size)
    shapes = list(dict.fromkeys(part.shape for part in parts))
    if len(shapes) > 1 or "text" in contents:
        found = " and ".join(str(list(shape)) for shape in shapes[:2]) if len(shapes) > 1 else "text and numbers"
        raise InputError(f"expected a cell of equal arrays, found {found}; name one entry, as in NAME{{1}}")
    inner = shapes[0] if math.prod(shapes[0]) != 1 else ()
    outer = (tuple(length for length in node.shape if length != 1) or (1,)) if inner else node.shape
    content = "complex" if "complex" in contents else "real"
    return Array(inner + outer, content, lambda: _stack(parts, inner, outer), size, stacked=True)  # type: ignore[arg-type]


def _stack(parts: list[Array], inner: tuple[int, ...], outer: tuple[int, ...]) -> np.ndarray:
    arrays = [part.load() for part in parts]
    if any(array.size != math.prod(inner) for array in arrays):
        raise InputError("expected one line of text in each entry of the cell")
    return np.stack([array.reshape(inner) for array in arrays], -1).reshape(inner + outer, order="F")


def short_value(node: Node) -> str | None:
    """The values as text, if they are few."""
    if not isinstance(node, Array) or node.content == "complex" or not 0 < node.bytes <= SHORT_BYTES:
        return None
    values = node.load().ravel().tolist()
    if len(values) > SHORT_VALUES:
        return None
    return " ".join(f"{value:.12g}" if node.content == "real" else f"{value!r:.60}" for value in values)
