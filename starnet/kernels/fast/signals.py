"""From the channels and the beams to the effective SINRs Γ, and the adjoint of each step."""

from starnet.kernels.fast.records import AscentDraw, Signals
from starnet.kernels.language.arithmetic import inner, power
from starnet.kernels.language.lanes import Real, sqrt, where
from starnet.kernels.language.parts import part
from starnet.kernels.language.products import ACCUMULATE, CONJUGATE_RIGHT, TRANSPOSE_LEFT, TRANSPOSE_RIGHT, multiply
from starnet.kernels.records import Grid

# An amplifier's two numbers.
NOISE, LIMIT = 0, 1


@part
def add_direct_link(draw: AscentDraw, reflected: Grid, gain: Real, out: Grid) -> None:
    for k in range(out.shape[0]):
        for n in range(out.shape[1]):
            out[k, n] = reflected[k, n] * gain + draw.direct[k, n] if draw.direct.shape[1] else reflected[k, n] * gain


@part
def amplify(draw: AscentDraw, theta: Grid, signals: Signals) -> None:
    """The gain a that puts an active surface at its limit, a² Σ_m |θ_m|² (Σ_c |F_m w_c|² + σ_v²) = P_surface.

    User k's noise is then 1 + σ_v² a² Σ_m |g_km θ_m|².
    """
    users, elements = draw.outgoing.shape
    multiply(signals.incident_field, signals.beams, draw.incoming, TRANSPOSE_RIGHT)
    output = 1e-30
    for m in range(elements):
        incident = draw.amplifier[NOISE]
        for c in range(signals.beams.shape[0]):
            incident += power(signals.incident_field[c, m])
        signals.incident_power[m] = incident / draw.amplifier[LIMIT]
        output += signals.incident_power[m] * (power(theta[0, m]) + power(theta[1, m]))
    signals.gain[0] = 1.0 / sqrt(output)
    for k in range(users):
        total = 0.0
        for m in range(elements):
            total += power(draw.outgoing[k, m]) * power(where(draw.side[k] > 0, theta[1, m], theta[0, m]))
        signals.noise[k] = 1.0 + draw.amplifier[NOISE] * total / output


@part
def amplify_adjoint(draw: AscentDraw, theta: Grid, signals: Signals, gradients: Signals) -> None:
    """Adds what passes through the gain and the noise to the beams' gradient. θ's part goes to `incident_power`.

    That part is a real multiple of θ; `add_amplifier_gradient` applies it.
    """
    (users, antennas), gain = signals.combined.shape, signals.gain[0]
    by_log_gain = 0.0
    for k in range(users):
        by_log_gain += 2.0 * gradients.noise[k] * (signals.noise[k] - 1.0)
        for n in range(antennas):
            by_log_gain += inner(gradients.combined[k, n], signals.reflected[k, n]) * gain
    # Twice the derivative in the output, as a = output^(−1/2).
    by_output = -by_log_gain * gain * gain
    for m in range(theta.shape[1]):
        gradients.incident_power[m] = by_output * signals.incident_power[m]
        weight = by_output * (power(theta[0, m]) + power(theta[1, m])) / draw.amplifier[LIMIT]
        for c in range(signals.beams.shape[0]):
            gradients.incident_field[c, m] = signals.incident_field[c, m] * weight
    multiply(gradients.beams, gradients.incident_field, draw.incoming, CONJUGATE_RIGHT | ACCUMULATE)


@part
def add_amplifier_gradient(draw: AscentDraw, theta: Grid, signals: Signals, gradients: Signals) -> None:
    """Adds θ's effect on the surface's output, and on the noise that reaches each user."""
    scale = 2.0 * draw.amplifier[NOISE] * signals.gain[0] * signals.gain[0]
    for m in range(theta.shape[1]):
        both, behind = 0.0, 0.0
        for k in range(draw.side.shape[0]):
            term = gradients.noise[k] * power(draw.outgoing[k, m]) * scale
            both, behind = both + term, behind + term * draw.side[k]
        gradients.theta[0, m] += theta[0, m] * (gradients.incident_power[m] + both - behind)
        gradients.theta[1, m] += theta[1, m] * (gradients.incident_power[m] + behind)


@part
def compute_sinr(draw: AscentDraw, signals: Signals) -> None:
    """Γ_k = |h_k w_own|² / (Σ_other |h_k w_c|² + noise_k)."""
    multiply(signals.received, signals.combined, signals.beams, TRANSPOSE_RIGHT)
    for k in range(signals.received.shape[0]):
        signal, disturbance = 0.0, signals.noise[k]
        for c in range(signals.received.shape[1]):
            signal += draw.member[k, c] * power(signals.received[k, c])
            disturbance += draw.interferes[k, c] * power(signals.received[k, c])
        signals.disturbance[k], signals.sinr[k] = disturbance, signal / disturbance


@part
def sinr_adjoint(draw: AscentDraw, signals: Signals, gradients: Signals) -> None:
    """From the gradients in Γ to those in the noise, the beams and the combined channels."""
    for k in range(signals.received.shape[0]):
        by_signal = gradients.sinr[k] / signals.disturbance[k]
        gradients.noise[k] = -by_signal * signals.sinr[k]
        for c in range(signals.received.shape[1]):
            by_power = draw.member[k, c] * by_signal + draw.interferes[k, c] * gradients.noise[k]
            gradients.received[k, c] = signals.received[k, c] * (2.0 * by_power)
    multiply(gradients.beams, gradients.received, signals.combined, TRANSPOSE_LEFT | CONJUGATE_RIGHT)
    multiply(gradients.combined, gradients.received, signals.beams, CONJUGATE_RIGHT)
