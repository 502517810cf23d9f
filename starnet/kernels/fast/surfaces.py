"""The built-in surfaces' projections, and their derivatives."""

import math

import numpy as np

from starnet.core.limits import MAX_BITS
from starnet.kernels.fast.records import AMPLIFYING, COUPLED, ONE_MODE, PRACTICAL, UNIT_MODULUS, Coefficients, Hardware
from starnet.kernels.language.arithmetic import exp2, inner, larger, log2, phase, power
from starnet.kernels.language.lanes import Complex, Real, conj, imag, real, sqrt, times_j, where
from starnet.kernels.language.parts import inline, part
from starnet.kernels.records import Grid

TINY = 1e-24
TURNS = np.exp(1j * math.pi / 2.0 ** np.arange(MAX_BITS + 1))


@part
def _nearest_turn(hardware: Hardware, value: Complex) -> Complex:
    """The nearest allowed phase, by bisection: half a step forward, then down to the grid."""
    value = value * TURNS[hardware.bits]
    turn = where(imag(value) < 0, TURNS[0], 1.0)
    for level in range(1, hardware.bits):
        further = turn * TURNS[level]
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
    """As `Surface.project`: first onto the allowed phases, then scaled. The adjoint reuses the scales."""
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
            level = larger((imag(turned) + 1.0) * 0.5, 1e-9)
            rise = (1.0 - hardware.min_amplitude) * exp2(hardware.steepness * log2(level))
            amplitude = hardware.min_amplitude + rise
            out.log_amplitude_rate[m] = 0.5 * hardware.steepness * rise * real(turned) / (level * amplitude)
            kept_r = kept_r * amplitude
        theta[0, m], theta[1, m] = reflected * kept_r, transmitted * kept_t
        scale[0, m], scale[1, m] = kept_r, kept_t
    if hardware.kind == AMPLIFYING:
        common = math.sqrt(elements) / sqrt(total)
        for side in range(2):
            for m in range(elements):
                theta[side, m] *= common
                scale[side, m] *= common


@inline
def _without_radial(theta: Complex, gradient: Complex, radial: Real, scale: Real) -> Complex:
    """Through a normalisation θ = s·x with s = 1/‖x‖:  ∇x = s (∇θ − θ·radial),  radial = ⟨θ, ∇θ⟩ / ‖θ‖².

    The norm, and so `radial`, spans one number, an element's two, or the whole surface.
    """
    return (gradient - theta * radial) * scale


@inline
def _amplitude_part(theta: Complex, gradient: Complex) -> Real:
    """The a for which a·θ is the gradient's part along θ: all that can move when the phase is fixed."""
    return inner(theta, gradient) / (power(theta) + TINY)


@inline
def _practical_adjoint(theta: Complex, gradient: Complex, scale: Real, log_amplitude_rate: Real) -> Complex:
    """θ = A(φ) e^{jφ} with φ = ∠x:  ∂f/∂φ = (d log A/dφ) ⟨θ, ∇θ⟩ + ⟨jθ, ∇θ⟩,  and  ∇x = (∂f/∂φ) j x / |x|²."""
    by_phase = log_amplitude_rate * inner(theta, gradient) + inner(times_j(theta), gradient)
    return times_j(theta) * (scale * (by_phase / (power(theta) + TINY)))


@inline
def _common_phase_adjoint(raw_r: Complex, raw_t: Complex, by_phase: Real) -> tuple[Complex, Complex]:
    """A coupled element's common phase is φ = ½ ∠q with q = x_r² − x_t², so ∇x_r = (∂f/∂φ) j q conj(x_r) / |q|².

    ∇x_t is the same with −x_t.
    """
    square = raw_r * raw_r - raw_t * raw_t
    factor = times_j(square) * (by_phase / (power(square) + TINY))
    return factor * conj(raw_r), -(factor * conj(raw_t))


@part
def projection_adjoint(hardware: Hardware, raw: Grid, out: Coefficients, gradient: Grid, raw_gradient: Grid) -> None:
    """From the gradient ∇θ in the projected coefficients to ∇x in the raw ones. ⟨a, b⟩ is Re(conj(a) b)."""
    theta, scale, elements = out.theta, out.scale, raw.shape[1]
    if hardware.kind == PRACTICAL:
        movable = 0.0 if hardware.bits else 1.0
        for m in range(elements):
            found = _practical_adjoint(theta[0, m], gradient[0, m], scale[0, m], out.log_amplitude_rate[m])
            raw_gradient[0, m], raw_gradient[1, m] = found * movable, 0.0
        return

    # An active surface is normalised as a whole, to ‖θ‖² = M.
    overall = 0.0
    for m in range(elements if hardware.kind == AMPLIFYING else 0):
        overall += (inner(theta[0, m], gradient[0, m]) + inner(theta[1, m], gradient[1, m])) * (1.0 / elements)

    for m in range(elements):
        r, t = theta[0, m], theta[1, m]
        radial_r, radial_t = inner(r, gradient[0, m]), inner(t, gradient[1, m])
        if hardware.kind == AMPLIFYING:
            radial_r = radial_t = overall
        elif hardware.kind != UNIT_MODULUS:
            radial_r = radial_t = radial_r + radial_t
        found_r = _without_radial(r, gradient[0, m], radial_r, scale[0, m])
        found_t = _without_radial(t, gradient[1, m], radial_t, scale[1, m])

        if hardware.bits or hardware.kind == COUPLED:
            along_r, along_t = _amplitude_part(r, found_r), _amplitude_part(t, found_t)
            found_r, found_t = r * along_r, t * along_t
            if not hardware.bits:
                # Turning the common phase turns θ, and also changes how much of x lies along each axis.
                by_phase = inner(times_j(r), gradient[0, m]) + inner(times_j(t), gradient[1, m])
                by_phase += along_r * imag(raw[0, m] * conj(r)) + along_t * imag(raw[1, m] * conj(t))
                turned_r, turned_t = _common_phase_adjoint(raw[0, m], raw[1, m], by_phase)
                found_r, found_t = found_r + turned_r, found_t + turned_t
        raw_gradient[0, m], raw_gradient[1, m] = found_r, found_t
