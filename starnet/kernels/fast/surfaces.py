"""The built-in surfaces' projections, and their derivatives."""

import math

from starnet.kernels.compiler import inline, part
from starnet.kernels.fast.records import AMPLIFYING, COUPLED, ONE_MODE, PRACTICAL, UNIT_MODULUS, Coefficients, Hardware
from starnet.kernels.language.arithmetic import exp2, inner, larger, log2, phase, power
from starnet.kernels.language.lanes import Complex, conj, imag, real, sqrt, times_j, where
from starnet.kernels.records import Grid

TINY = 1e-24


@part
def _nearest_turn(hardware: Hardware, value: Complex) -> Complex:
    """The nearest allowed phase, by bisection: half a step forward, then down to the grid."""
    value = value * hardware.turns[hardware.bits]
    turn = where(imag(value) < 0, hardware.turns[0], 1.0)
    for level in range(1, hardware.bits):
        further = turn * hardware.turns[level]
        turn = where(imag(value * conj(further)) >= 0, further, turn)
    return turn


@inline
def _along(axis: Complex, value: Complex) -> Complex:
    return axis * (inner(axis, value) + 1e-9)


@inline
def _restricted(hardware: Hardware, reflected: Complex, transmitted: Complex) -> tuple[Complex, Complex]:
    """An element's two numbers, with allowed phases."""
    if hardware.kind == COUPLED:
        double = phase(reflected * reflected - transmitted * transmitted)
        turn = phase(where(real(double) >= 0, 1.0 + double, times_j(1.0 - double)))
        if hardware.bits:
            turn = _nearest_turn(hardware, turn)
        return _along(turn, reflected), _along(times_j(turn), transmitted)
    if hardware.bits:
        reflected = _along(_nearest_turn(hardware, reflected), reflected)
        transmitted = _along(_nearest_turn(hardware, transmitted), transmitted)
    return reflected, transmitted


@part
def project(hardware: Hardware, sides: Grid, raw: Grid, out: Coefficients) -> None:
    theta, scale, elements = out.theta, out.scale, raw.shape[1]
    total = 0.0
    for m in range(elements):
        reflected, transmitted = _restricted(hardware, raw[0, m], raw[1, m])
        kept_r, kept_t = sides[0, m], sides[1, m]
        if hardware.kind == ONE_MODE:
            kept_r = where(power(reflected) >= power(transmitted), 1.0, 0.0)
            kept_t = 1.0 - kept_r
        energy_r, energy_t = kept_r * power(reflected) + TINY, kept_t * power(transmitted) + TINY
        if hardware.kind == AMPLIFYING:
            total += energy_r + energy_t
        elif hardware.kind == UNIT_MODULUS:
            kept_r, kept_t = kept_r / sqrt(energy_r), kept_t / sqrt(energy_t)
        else:
            shared = 1.0 / sqrt(energy_r + energy_t)
            kept_r, kept_t = kept_r * shared, kept_t * shared
        if hardware.kind == PRACTICAL:
            turned = reflected * kept_r * hardware.offset
            height = larger((imag(turned) + 1.0) * 0.5, 1e-9)
            rise = (1.0 - hardware.min_amplitude) * exp2(hardware.steepness * log2(height))
            amplitude = hardware.min_amplitude + rise
            out.log_amplitude_rate[m] = 0.5 * hardware.steepness * rise * real(turned) / (height * amplitude)
            kept_r = kept_r * amplitude
        theta[0, m], theta[1, m] = reflected * kept_r, transmitted * kept_t
        scale[0, m], scale[1, m] = kept_r, kept_t
    if hardware.kind == AMPLIFYING:
        common = math.sqrt(elements) / sqrt(total)
        for side in range(2):
            for m in range(elements):
                theta[side, m] *= common
                scale[side, m] *= common


@part
def projection_adjoint(hardware: Hardware, raw: Grid, out: Coefficients, gradient: Grid, raw_gradient: Grid) -> None:
    """From the gradient in the projected coefficients to that in the raw ones."""
    theta, scale, elements = out.theta, out.scale, raw.shape[1]
    radial = 0.0
    if hardware.kind == AMPLIFYING:
        for m in range(elements):
            radial += (inner(theta[0, m], gradient[0, m]) + inner(theta[1, m], gradient[1, m])) * (1.0 / elements)
    for m in range(elements):
        r, t = theta[0, m], theta[1, m]
        radial_r, radial_t = inner(r, gradient[0, m]), inner(t, gradient[1, m])
        if hardware.kind == PRACTICAL:
            turning = (out.log_amplitude_rate[m] * radial_r + inner(times_j(r), gradient[0, m])) / (power(r) + TINY)
            raw_gradient[0, m], raw_gradient[1, m] = (
                times_j(r) * (scale[0, m] * turning * (0.0 if hardware.bits else 1.0)),
                0.0,
            )
            continue
        if hardware.kind == AMPLIFYING:
            radial_r, radial_t = radial, radial
        elif hardware.kind != UNIT_MODULUS:
            radial_r = radial_t = radial_r + radial_t
        gradient_r, gradient_t = (
            (gradient[0, m] - r * radial_r) * scale[0, m],
            (gradient[1, m] - t * radial_t) * scale[1, m],
        )
        if hardware.bits or hardware.kind == COUPLED:
            # Only the amplitudes are free.
            along_r, along_t = inner(r, gradient_r) / (power(r) + TINY), inner(t, gradient_t) / (power(t) + TINY)
            gradient_r, gradient_t = r * along_r, t * along_t
            if not hardware.bits:
                # So is the common phase, which is half that of r² − t².
                x, y = raw[0, m], raw[1, m]
                turning = inner(times_j(r), gradient[0, m]) + inner(times_j(t), gradient[1, m])
                turning += along_r * imag(x * conj(r)) + along_t * imag(y * conj(t))
                square = x * x - y * y
                lever = times_j(square) * (turning / (power(square) + TINY))
                gradient_r, gradient_t = gradient_r + lever * conj(x), gradient_t - lever * conj(y)
        raw_gradient[0, m], raw_gradient[1, m] = gradient_r, gradient_t
