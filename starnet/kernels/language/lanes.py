"""Numbers that stand for one problem in each lane of a vector register.

With them a kernel reads as scalar code, keeps its sums in registers, and serves every size with one compilation.
LLVM splits the vectors on narrower hardware. Lanes never meet, so a result cannot depend on its neighbours.

Real and complex lanes have + − × and mix with Python's numbers; real ones also divide and compare. A comparison gives a
mask, for `where`. `total = 0.0` becomes lanes as soon as lanes are added to it.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from starnet.kernels.language.parts import declare
from starnet.kernels.records import LANES

Real: TypeAlias = Any
Complex: TypeAlias = Any
Mask: TypeAlias = Any

# A product and a sum may fuse, but sums keep their order.
FLAGS = ("contract", "nsz")


class Lanes(types.Type):
    """kind: "real", "complex" or "mask"."""

    def __init__(self, kind: str, bits: int) -> None:
        self.kind, self.bits, self.count = kind, bits, LANES[bits]
        super().__init__(f"{kind}{bits}x{self.count}")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.count)

    def unify(self, context: Any, other: types.Type) -> "Lanes | None":
        return self if self.kind == "mask" and isinstance(other, types.Boolean) else _common(self, other)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        forms = {"real": lanes.vector, "complex": ir.ArrayType(lanes.vector, 2)}
        super().__init__(manager, lanes, forms.get(lanes.kind, ir.VectorType(ir.IntType(1), lanes.count)))


def _common(*kinds: types.Type) -> Lanes | None:
    """The lanes that can hold all of these, if any is lanes and none is a mask."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    if not lanes or not all(
        isinstance(kind, types.Number) or getattr(kind, "kind", "mask") != "mask" for kind in kinds
    ):
        return None
    return Lanes("complex" if any(_is_complex(kind) for kind in kinds) else "real", lanes[0].bits)


def _is_complex(kind: types.Type) -> bool:
    return isinstance(kind, types.Complex) or getattr(kind, "kind", "") == "complex"


def _split(context: Any, builder: Any, kind: types.Type, value: Any, lanes: Lanes) -> list[Any]:
    """The vectors of a value: its real part and, if it has one, its imaginary part."""
    if isinstance(kind, Lanes):
        return cgutils.unpack_tuple(builder, value, 2) if _is_complex(kind) else [value]
    real = types.float32 if lanes.bits == 32 else types.float64
    if _is_complex(kind):
        scalars = [
            context.cast(builder, each, kind.underlying_float, real) for each in cgutils.unpack_tuple(builder, value, 2)
        ]
    else:
        scalars = [context.cast(builder, value, kind, real)]
    first = ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None)
    seeds = (builder.insert_element(lanes.vector(None), each, ir.IntType(32)(0)) for each in scalars)
    return [builder.shuffle_vector(seed, seed, first) for seed in seeds]


def _join(builder: Any, lanes: Lanes, parts: list[Any]) -> Any:
    return cgutils.pack_array(builder, [*parts, lanes.vector(None)][:2]) if lanes.kind == "complex" else parts[0]


@lower_cast(types.Number, Lanes)
@lower_cast(Lanes, Lanes)
def convert(context: Any, builder: Any, kind: types.Type, lanes: Lanes, value: Any) -> Any:
    return _join(builder, lanes, _split(context, builder, kind, value, lanes))


def _add(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    sums = [builder.fadd(one, other, flags=FLAGS) for one, other in zip(left, right, strict=False)]
    return sums + left[len(sums) :] + right[len(sums) :]


def _negate(builder: Any, parts: list[Any]) -> list[Any]:
    return [builder.fneg(part, flags=FLAGS) for part in parts]


def _multiply(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    products = [builder.fmul(one, other, flags=FLAGS) for one in left for other in right]
    if len(products) < 4:
        return products
    return [builder.fsub(products[0], products[3], flags=FLAGS), builder.fadd(products[1], products[2], flags=FLAGS)]


def _define(symbols: tuple[Any, ...], emit: Callable[..., list[Any]], compares: bool = False) -> None:
    def result(left: types.Type, right: types.Type) -> Lanes | None:
        lanes = _common(left, right)
        return Lanes("mask", lanes.bits) if lanes is not None and compares else lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = signature.return_type
        sides = (_split(context, builder, *each, lanes) for each in zip(signature.args, values, strict=True))
        return _join(builder, lanes, emit(builder, *sides))

    for symbol in symbols:
        declare(symbol, result)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(symbol, *kinds)(lower)


def _divide(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    (divisor,) = right
    return [builder.fdiv(part, divisor) for part in left]


def _define_comparison(symbol: Any, name: str) -> None:
    _define((symbol,), lambda builder, left, right: [builder.fcmp_ordered(name, *left, *right)], compares=True)


def _define_logic(symbol: Any, name: str) -> None:
    declare(symbol, lambda left, right: left if isinstance(left, Lanes) else None)
    lower_builtin(symbol, Lanes, Lanes)(lambda context, builder, signature, values: getattr(builder, name)(*values))


_define((operator.add, operator.iadd), _add)
_define((operator.sub, operator.isub), lambda builder, left, right: _add(builder, left, _negate(builder, right)))
_define((operator.mul, operator.imul), _multiply)
_define((operator.truediv, operator.itruediv), _divide)
for _symbol, _name in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _define_comparison(_symbol, _name)
for _symbol, _name in ((operator.and_, "and_"), (operator.or_, "or_")):
    _define_logic(_symbol, _name)
for _sign in (operator.neg, operator.invert):
    declare(_sign, lambda value: value if isinstance(value, Lanes) else None)
lower_builtin(operator.invert, Lanes)(lambda context, builder, signature, values: builder.not_(*values))


@lower_builtin(operator.neg, Lanes)
def _lower_negation(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    lanes = signature.return_type
    return _join(builder, lanes, _negate(builder, _split(context, builder, lanes, values[0], lanes)))


def _unary(kind: str | None, emit: Callable[[Any, Lanes, list[Any]], list[Any]]) -> Any:
    """A function of one value, whose result is of this kind, or else of the value's own."""

    def typed(typing: Any, value: Lanes) -> Any:
        if not isinstance(value, Lanes):
            return None
        result = Lanes(kind or value.kind, value.bits)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _join(builder, result, emit(builder, value, _split(context, builder, value, values[0], value)))

        return result(value), lower

    return intrinsic(typed)


def _llvm(name: str) -> Any:
    def emit(builder: Any, lanes: Lanes, parts: list[Any]) -> list[Any]:
        shape, symbol = ir.FunctionType(lanes.vector, [lanes.vector]), f"llvm.{name}.v{lanes.count}f{lanes.bits}"
        return [builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), parts)]

    return _unary("real", emit)


def _integers(lanes: Lanes, value: int | None = None) -> Any:
    kind = ir.VectorType(ir.IntType(lanes.bits), lanes.count)
    return kind if value is None else kind([value] * lanes.count)


def _power_of_two(builder: Any, lanes: Lanes, parts: list[Any]) -> list[Any]:
    biased = builder.add(builder.fptosi(parts[0], _integers(lanes)), _integers(lanes, 127))
    return [builder.bitcast(builder.shl(biased, _integers(lanes, 23)), lanes.vector)]


def _exponent(builder: Any, lanes: Lanes, parts: list[Any]) -> list[Any]:
    biased = builder.lshr(builder.bitcast(parts[0], _integers(lanes)), _integers(lanes, 23))
    return [builder.sitofp(builder.sub(biased, _integers(lanes, 127)), lanes.vector)]


real = _unary("real", lambda builder, lanes, parts: parts[:1])
imag = _unary("real", lambda builder, lanes, parts: parts[1:])
conj = _unary(None, lambda builder, lanes, parts: parts[:1] + _negate(builder, parts[1:]))
times_j = _unary(
    "complex", lambda builder, lanes, parts: [*_negate(builder, parts[1:] or [lanes.vector(None)]), parts[0]]
)
sqrt, magnitude, nearest_whole = _llvm("sqrt"), _llvm("fabs"), _llvm("rint")
# The C library's, lane by lane: exact, but too slow for an inner loop.
log = _llvm("log")
# Both for single precision: 2^n of a whole n, and floor(log2 x) of a positive x.
power_of_two, exponent = _unary("real", _power_of_two), _unary("real", _exponent)


@intrinsic
def where(typing: Any, mask: Lanes, chosen: types.Type, other: types.Type) -> Any:
    if not isinstance(mask, Lanes) or (lanes := _common(Lanes("real", mask.bits), chosen, other)) is None:
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = (
            convert(context, builder, kind, lanes, value)
            for kind, value in zip((chosen, other), values[1:], strict=True)
        )
        pairs = zip(*(_split(context, builder, lanes, value, lanes) for value in whole), strict=True)
        return _join(builder, lanes, [builder.select(values[0], *pair) for pair in pairs])

    return lanes(mask, chosen, other), lower


@intrinsic
def lanes_of(typing: Any, mask: Lanes) -> Any:
    """An integer with a bit for each lane that holds."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.count)), ir.IntType(64))

    return (types.int64(mask), lower) if isinstance(mask, Lanes) else None
