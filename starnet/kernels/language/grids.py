"""Arrays of lanes, and records of them.

A record is a NamedTuple whose fields say their kind and shape, as in `beams: Annotated[Grid, "complex C N"]`. Its first
field, `whole`, spans all the others as real numbers, so that one loop can copy a draw into a lane or out of it.
Indices are not checked, and never count from the end.
"""

import contextlib
import functools
import hashlib
import inspect
import math
import operator
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    unbox,
)
from torch import Tensor

from starnet.kernels.compiler import part
from starnet.kernels.language.lanes import LANES, Lanes, convert

Sizes = tuple[tuple[str, int], ...]
SPARE_BYTES = 2**21
ALIGNMENT = 64


@functools.cache
def _edition(record: type) -> str:
    """Numba's cache notices a change only in a kernel's own file. In every signature, this covers the files it uses."""
    folders = (Path(__file__).parent, Path(__file__).parent.parent, Path(inspect.getfile(record)).parent)
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]


class GridType(types.Type):
    def __init__(self, lanes: Lanes, rank: int, edition: str) -> None:
        self.lanes, self.rank, self.edition = lanes, rank, edition
        super().__init__(f"grid{rank}_{lanes}_{edition}")


class Grid:
    """What Python holds of an array of lanes. In a kernel it has a `shape`, and takes whole or partial indices."""

    __slots__ = ("_numba_type_", "address", "memory", "shape")

    def __init__(self, kind: GridType, memory: np.ndarray, address: int, shape: tuple[int, ...]) -> None:
        self._numba_type_, self.memory, self.address, self.shape = kind, memory, address, shape

    if typing.TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...


@functools.lru_cache(maxsize=256)
def _layout(record: type, bits: int, sizes: Sizes) -> tuple[int, list[Any]]:
    """The record's length in real numbers, and each field's type, offset and shape."""
    length, fields = 0, []
    for hint in list(typing.get_type_hints(record, include_extras=True).values())[1:]:
        kind, *axes = hint.__metadata__[0].split()
        shape = tuple(int(axis) if axis.isdecimal() else dict(sizes)[axis] for axis in axes)
        fields.append((GridType(Lanes(kind, bits), len(shape), _edition(record)), length, shape))
        length += math.prod(shape) * (2 if kind == "complex" else 1)
    return length, [(GridType(Lanes("real", bits), 1, _edition(record)), 0, (length,)), *fields]


def _allocate(record: Any, bits: int, sizes: Sizes) -> Any:
    length, fields = _layout(record, bits, sizes)
    stride = LANES[bits] * bits // 8
    memory = np.zeros(length * stride + ALIGNMENT, np.uint8)
    start = -(-memory.ctypes.data // ALIGNMENT) * ALIGNMENT
    return record(*(Grid(kind, memory, start + offset * stride, shape) for kind, offset, shape in fields))


@functools.lru_cache(maxsize=16)
def _spares(records: tuple[type, ...], bits: int, sizes: Sizes) -> list[list[Any]]:
    return []


@contextlib.contextmanager
def borrowed(records: tuple[type, ...], bits: int, sizes: Mapping[str, int]) -> Iterator[list[Any]]:
    """One of each record, for this thread alone. Small ones are used again, so they hold whatever a kernel left."""
    spares = _spares(records, bits, key := tuple(sizes.items()))
    try:
        taken = spares.pop()
    except IndexError:
        taken = [_allocate(record, bits, key) for record in records]
    yield taken
    if sum(each.whole.memory.nbytes for each in taken) < SPARE_BYTES:
        spares.append(taken)


def pack(record: Any, bits: int, sizes: Mapping[str, int], leading: int = 1, **values: Tensor) -> np.ndarray:
    """Tensors, one for each field, as the rows that `load` takes: one for each entry of their `leading` axes."""
    length, columns = _layout(record, bits, tuple(sizes.items()))[0], []
    for name in record._fields[1:]:
        array = values[name].numpy(force=True)
        array = array.reshape(math.prod(array.shape[:leading]), math.prod(array.shape[leading:]))
        columns.append(np.ascontiguousarray(array).view(array.real.dtype) if array.dtype.kind == "c" else array)
    rows = np.concatenate(columns, 1, dtype=f"float{bits}", casting="unsafe")
    assert rows.shape[1] == length, "a kernel would read out of bounds"
    return np.ascontiguousarray(rows)


def unpack(
    record: Any, bits: int, sizes: Mapping[str, int], rows: np.ndarray, count: int | None = None
) -> dict[str, Tensor]:
    """The inverse of `pack`, for all fields or the first `count`. Real fields are views of the rows [..., length]."""
    values, fields = {}, _layout(record, bits, tuple(sizes.items()))[1]
    for name, (kind, offset, shape) in list(zip(record._fields, fields, strict=True))[1:][:count]:
        paired = kind.lanes.kind == "complex"
        field = rows[..., offset : offset + math.prod(shape) * (1 + paired)]
        field = field.copy().view(f"complex{2 * bits}") if paired else field
        values[name] = torch.from_numpy(field.reshape(*rows.shape[:-1], *shape))
    return values


def blank(record: type, bits: int, sizes: Mapping[str, int], count: int) -> np.ndarray:
    """Rows of zeros."""
    return np.zeros((count, _layout(record, bits, tuple(sizes.items()))[0]), f"float{bits}")


@register_model(GridType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, grid: GridType) -> None:
        members = [("data", types.CPointer(grid.lanes)), ("shape", types.UniTuple(types.intp, grid.rank))]
        super().__init__(manager, grid, members)


make_attribute_wrapper(GridType, "shape", "shape")


@unbox(GridType)
def _unbox(kind: GridType, value: Any, context: Any) -> NativeValue:
    def attribute(name: str, native: types.Type) -> Any:
        found = context.pyapi.object_getattr_string(value, name)
        number = context.unbox(native, found).value
        context.pyapi.decref(found)
        return number

    grid = cgutils.create_struct_proxy(kind)(context.context, context.builder)
    grid.data = context.builder.inttoptr(attribute("address", types.uintp), grid.data.type)
    grid.shape = attribute("shape", types.UniTuple(types.intp, kind.rank))
    return NativeValue(grid._getvalue())


def _indexed(grid: types.Type, index: types.Type) -> types.Type | None:
    if not isinstance(grid, GridType):
        return None
    left = grid.rank - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return GridType(grid.lanes, left, grid.edition) if left else grid.lanes


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of an entry, and the axes that its index leaves."""
    (kind, index), several = signature.args[:2], isinstance(signature.args[1], types.BaseTuple)
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True) if several else [(values[1], index)]
    places = [context.cast(builder, *pair, types.intp) for pair in pairs]
    shape, offset = cgutils.unpack_tuple(builder, builder.extract_value(values[0], 1), kind.rank), cgutils.intp_t(0)
    for axis, size in enumerate(shape):
        offset = builder.mul(offset, size, flags=["nsw"])
        offset = builder.add(offset, places[axis], flags=["nsw"]) if axis < len(places) else offset
    return builder.gep(builder.extract_value(values[0], 0), [offset], inbounds=True), shape[len(places) :]


def _assigned(grid: types.Type, index: types.Type, value: types.Type) -> types.Type | None:
    return types.none if isinstance(grid, GridType) else None


type_callable(operator.getitem)(lambda context: _indexed)
type_callable(operator.setitem)(lambda context: _assigned)


def _keep_loop_rolled(builder: Any) -> None:
    """Loops over antennas or clusters are too short to gain by unrolling, which LLVM would do for any unknown length.

    A convergent call in the loop forbids that, and this one leaves no instruction behind.
    """
    mark = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), "llvm.sideeffect")
    builder.call(mark, [], attrs=("convergent",))


@lower_builtin(operator.getitem, GridType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, shape = _locate(context, builder, signature, values)
    if not shape:
        _keep_loop_rolled(builder)
        return builder.load(address)
    return cgutils.make_anonymous_struct(builder, [address, cgutils.pack_array(builder, shape)])


@lower_builtin(operator.setitem, GridType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, _, given = signature.args
    builder.store(
        convert(context, builder, given, kind.lanes, values[2]), _locate(context, builder, signature, values)[0]
    )
    return context.get_dummy_value()


@intrinsic
def numbers(typing: Any, grid: GridType) -> Any:
    """The grid's floats, and how many lanes take turns in them."""
    result = types.Tuple([types.CPointer(types.float32 if grid.lanes.bits == 32 else types.float64), types.intp])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.extract_value(values[0], 0), context.get_value_type(result[0]))
        return context.make_tuple(builder, result, [address, cgutils.intp_t(grid.lanes.count)])

    return result(grid), lower


@part
def load(grid: Grid, lane: int, rows: np.ndarray, row: int) -> None:
    floats, lanes = numbers(grid)
    for index in range(rows.shape[1]):
        floats[index * lanes + lane] = rows[row, index]


@part
def store(grid: Grid, lane: int, rows: np.ndarray, row: int) -> None:
    floats, lanes = numbers(grid)
    for index in range(rows.shape[1]):
        rows[row, index] = floats[index * lanes + lane]
