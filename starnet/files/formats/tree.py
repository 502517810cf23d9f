"""What any file holds: arrays, in named groups and numbered cells. Contents are read only when asked for."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from starnet.errors import InputError

MAX_NESTING = 16
MAX_ENTRIES = 1_000_000
COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))

Shape = tuple[int, ...]
Content = Literal["real", "complex", "text"]


@dataclass(frozen=True)
class Array:
    """`size` is the bytes that loading may take; `remark` is anything to tell about how it was read.

    stacked: its last axes count a cell's entries
    """

    shape: Shape
    content: Content
    load: Callable[[], np.ndarray]
    size: int = 0
    remark: str = ""
    stacked: bool = False

    @property
    def bytes(self) -> int:
        """Every number is widened to complex double, whatever it takes in the file."""
        return max(self.size, 16 * math.prod(self.shape))


@dataclass(frozen=True)
class Struct:
    """A struct, a dictionary, an HDF5 group, or a whole file."""

    members: Callable[[], Mapping[str, "Node"]]


@dataclass(frozen=True)
class CellArray:
    """A cell, a struct array or a list. Entries come in MATLAB's order, the first index running fastest."""

    shape: Shape
    entries: Callable[[], Sequence["Node"]]


@dataclass(frozen=True)
class Unreadable:
    """Harmless until it is asked for."""

    what: str
    advice: str = "save a plain array"


Node = Array | Struct | CellArray | Unreadable


def in_memory(array: np.ndarray, remark: str = "") -> Node:
    return typed_array(array.shape, array.dtype, lambda: array, remark=remark)


def typed_array(shape: Shape, dtype: np.dtype, load: Callable[[], np.ndarray], size: int = 0, remark: str = "") -> Node:
    """The node for data that NumPy has a type for."""
    size = max(size, dtype.itemsize * math.prod(shape))
    if dtype.hasobject:
        return Unreadable("pickled objects, which are never loaded")
    if dtype.names in COMPLEX_FIELDS:
        return Array(shape, "complex", lambda: _from_fields(load()), size)
    if dtype.kind not in "biufcUS":
        return Unreadable(f"values of type {dtype}")
    content: Content = "complex" if dtype.kind == "c" else "text" if dtype.kind in "US" else "real"
    return Array(shape, content, load, size, remark)


def _from_fields(array: np.ndarray) -> np.ndarray:
    real, imaginary = array.dtype.names or ()
    return array[real] + 1j * array[imaginary]


def rows_as_text(letters: np.ndarray) -> np.ndarray:
    """A matrix of single letters, as a string for each row."""
    if (rows := np.atleast_2d(letters)).ndim > 2:
        raise InputError(f"expected rows of text, found letters of shape {list(rows.shape)}")
    return np.array(["".join(row) for row in (rows if rows.size else rows[:1])], str)


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"{count:,} entries are past the limit of {MAX_ENTRIES:,}; save one plain array")


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"nested past the limit of {MAX_NESTING} levels")
