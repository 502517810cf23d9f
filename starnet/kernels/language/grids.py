"""Arrays of lanes, as kernels index them. Indices are not checked, and never count from the end."""

import hashlib
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    make_attribute_wrapper,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from starnet.kernels.language.lanes import Lanes, convert
from starnet.kernels.language.parts import declare, part
from starnet.kernels.records import Allocated, Grid


class GridType(types.Type):
    def __init__(self, lanes: Lanes, rank: int) -> None:
        self.lanes, self.rank = lanes, rank
        super().__init__(f"grid{rank}_{lanes}")


@register_model(GridType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, grid: GridType) -> None:
        members = [("data", types.CPointer(grid.lanes)), ("shape", types.UniTuple(types.intp, grid.rank))]
        super().__init__(manager, grid, members)


make_attribute_wrapper(GridType, "shape", "shape")


class RecordType(types.Type):
    """grids: each field's type, and its place in the record's table."""

    def __init__(self, record: Allocated) -> None:
        self.grids: dict[str, tuple[GridType, int]] = {}
        place = 0
        for name, field in record.fields.items():
            self.grids[name] = (GridType(Lanes(field.kind, record.bits), len(field.shape)), place)
            place += 1 + len(field.shape)
        fields = hashlib.sha256(repr(self.grids).encode()).hexdigest()[:8]
        super().__init__(f"{record.name}_{fields}")


typeof_impl.register(Allocated)(lambda record, context: RecordType(record))
register_model(RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, cgutils.intp_t.as_pointer()))


@unbox(RecordType)
def _unbox(kind: RecordType, value: Any, context: Any) -> NativeValue:
    found = context.pyapi.object_getattr_string(value, "address")
    address = context.unbox(types.uintp, found).value
    context.pyapi.decref(found)
    return NativeValue(context.builder.inttoptr(address, cgutils.intp_t.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> GridType | None:
        return record.grids[name][0] if name in record.grids else None


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, record: RecordType, table: Any, name: str) -> Any:
    kind, place = record.grids[name]
    entries = [builder.load(builder.gep(table, [cgutils.intp_t(place + i)], True)) for i in range(1 + kind.rank)]
    for entry in entries:
        # The table never changes, so LLVM may read it once, ahead of a loop.
        entry.set_metadata("invariant.load", builder.module.add_metadata([]))
    address = builder.inttoptr(entries[0], context.get_value_type(kind.lanes).as_pointer())
    return cgutils.make_anonymous_struct(builder, [address, cgutils.pack_array(builder, entries[1:])])


@intrinsic
def view(typing: Any, grid: GridType, first: types.Type, rows: types.Type, columns: types.Type) -> Any:
    """The grid's entries from the flat index `first` on, as a matrix of this shape."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(builder.extract_value(values[0], 0), [values[1]], inbounds=True)
        return cgutils.make_anonymous_struct(builder, [address, cgutils.pack_array(builder, values[2:])])

    return GridType(grid.lanes, 2)(grid, types.intp, types.intp, types.intp), lower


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


declare(operator.getitem, _indexed)
declare(operator.setitem, _assigned)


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
