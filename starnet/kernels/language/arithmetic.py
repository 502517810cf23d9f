"""Small functions of lanes."""

import math

from starnet.kernels.language.lanes import (
    Complex,
    Real,
    exponent,
    imag,
    magnitude,
    nearest_whole,
    power_of_two,
    real,
    sqrt,
    where,
)
from starnet.kernels.language.parts import inline

LN2 = math.log(2)


@inline
def inner(left: Complex, right: Complex) -> Real:
    """Re(conj(left) · right)."""
    return real(left) * real(right) + imag(left) * imag(right)


@inline
def power(value: Complex) -> Real:
    return inner(value, value)


@inline
def larger(value: Real, other: Real) -> Real:
    """`other`, if either is NaN."""
    return where(value > other, value, other)


@inline
def smaller(value: Real, other: Real) -> Real:
    return where(value < other, value, other)


@inline
def finite(value: Real) -> Real:
    """0 in place of NaN and infinity."""
    return where(magnitude(value) < math.inf, value, 0.0)


@inline
def phase(value: Complex) -> Complex:
    """value / |value|, and 1 at zero."""
    size = power(value)
    return where(size > 1e-36, value * (1.0 / sqrt(size)), 1.0)


@inline
def _exp_less_one(x: Real) -> Real:
    """Taylor's series, good to single precision for |x| ≤ ln 2 / 2."""
    return x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))


@inline
def exp2(x: Real) -> Real:
    """In single precision, as are the two below."""
    x = smaller(larger(x, -120.0), 120.0)
    whole = nearest_whole(x)
    return power_of_two(whole) * (1.0 + _exp_less_one(LN2 * (x - whole)))


@inline
def exp2_less_one(x: Real) -> Real:
    """For x ≥ 0, without cancellation."""
    return where(x < 0.5, _exp_less_one(LN2 * x), exp2(x) - 1.0)


@inline
def log2(x: Real) -> Real:
    """The series of artanh, on a mantissa between √½ and √2."""
    whole = exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-whole)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    return whole + (2 / LN2) * ratio * (1.0 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7))))
