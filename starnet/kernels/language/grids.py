"""Arrays of lanes, as kernels index them. Indices are not checked, and never count from the end."""

import operator
from typing import Any

import numpy as np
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
    typeof_impl,
    unbox,
)

from starnet.kernels.compiler import part
from starnet.kernels.language.lanes import Lanes, convert
from starnet.kernels.records import Grid


class GridType(types.Type):
    def __init__(self, lanes: Lanes, rank: int) -> None:
        self.lanes, self.rank = lanes, rank
        super().__init__(f"grid{rank}_{lanes}")


@typeof_impl.register(Grid)
def _type_of(grid: Grid, context: Any) -> GridType:
    return GridType(Lanes(grid.kind, grid.bits), len(grid.shape))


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
    return GridType(grid.lanes, left) if left else grid.lanes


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
