"""The records that kernels work on, and their rows: the form in which Python hands tensors in and gets them back.

A record is a NamedTuple whose fields say their kind and shape, as in `beams: Annotated[Grid, "complex C N"]`. Its first
field, `whole`, spans all the others as real numbers, so that one loop can copy a row into a lane or out of it.
"""

import functools
import math
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# How many problems are solved side by side, by the bits of a float: one 256-bit register. Twice as many were no faster.
LANES = {32: 8, 64: 4}
ALIGNMENT = 64

Sizes = tuple[tuple[str, int], ...]


class Field(NamedTuple):
    """`offset` and `length` count real numbers."""

    kind: str
    shape: tuple[int, ...]
    offset: int
    length: int


class Grid:
    """The annotation of an array of lanes. In a kernel it has a `shape`, and takes whole or partial indices."""

    shape: tuple[int, ...]

    if typing.TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...


class Allocated:
    """A record in memory, with room for every lane.

    A kernel gets one pointer, to a table of each field's address and shape. That compiles much faster than passing
    the fields one by one.
    """

    def __init__(self, record: type, bits: int, sizes: Sizes) -> None:
        self.name, self.bits, self.fields = record.__name__, bits, layout(record, sizes)
        stride = LANES[bits] * bits // 8
        self.memory = np.zeros(self.fields["whole"].length * stride + ALIGNMENT, np.uint8)
        start = -(-self.memory.ctypes.data // ALIGNMENT) * ALIGNMENT
        entries = ((start + field.offset * stride, *field.shape) for field in self.fields.values())
        self.table = np.array([number for entry in entries for number in entry], np.intp)
        self.address = self.table.ctypes.data


def shape_of(axes: list[str], sizes: Mapping[str, int]) -> tuple[int, ...]:
    return tuple(int(axis) if axis.isdecimal() else sizes[axis] for axis in axes)


@functools.lru_cache(maxsize=256)
def layout(record: type, sizes: Sizes) -> dict[str, Field]:
    """Where each field lies in a row."""
    offset, fields = 0, {}
    for name, hint in list(typing.get_type_hints(record, include_extras=True).items())[1:]:
        kind, *axes = hint.__metadata__[0].split()
        shape = shape_of(axes, dict(sizes))
        fields[name] = Field(kind, shape, offset, math.prod(shape) * (2 if kind == "complex" else 1))
        offset += fields[name].length
    return {"whole": Field("real", (offset,), 0, offset), **fields}


@dataclass(frozen=True)
class Rows:
    """array: [..., length], the first fields of one record for each problem. Index it by a field's name."""

    array: np.ndarray
    fields: Mapping[str, Field]

    def __getitem__(self, name: str) -> Tensor:
        """A real field is a view of the rows."""
        kind, shape, offset, length = self.fields[name]
        numbers = self.array[..., offset : offset + length]
        if kind == "complex":
            numbers = numbers.copy().view(f"complex{16 * numbers.itemsize}")
        return torch.from_numpy(numbers.reshape(*self.array.shape[:-1], *shape))


def pack(values: Mapping[str, Tensor | np.ndarray | None], fields: Mapping[str, Field], bits: int) -> np.ndarray:
    """Rows [..., length] that end with the last field named. A field that is None, or is not named, holds zeros.

    The first tensor's leading axes are those of the rows.
    """
    given = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else value
        for name, value in values.items()
        if value is not None
    }
    name, first = next(iter(given.items()))
    leading = first.shape[: first.ndim - len(fields[name].shape)]
    rows = np.zeros((*leading, max(fields[name].offset + fields[name].length for name in values)), f"float{bits}")
    for name, array in given.items():
        kind, _, offset, length = fields[name]
        if kind == "complex":
            array = np.ascontiguousarray(array, np.result_type(array, np.complex64))
            array = array.view(array.real.dtype)
        # An array of another size fails here, before a kernel can read out of bounds.
        rows[..., offset : offset + length] = array.reshape(*leading, length)
    return rows
