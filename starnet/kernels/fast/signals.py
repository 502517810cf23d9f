"""From beams and coefficients to the sinr Γ, and back."""

from starnet.kernels.compiler import part
from starnet.kernels.fast.records import AscentDraw, Signals
from starnet.kernels.language.arithmetic import inner, power
from starnet.kernels.language.lanes import Real, conj, sqrt, where
from starnet.kernels.records import Grid

# An amplifier's two numbers.
NOISE, LIMIT = 0, 1


@part
def compute_incident_field(draw: AscentDraw, signals: Signals, theta: Grid) -> Real:
    """What arrives at the elements, and the coefficients as energised; returns the factor by which they were."""
    incoming, beams, incident_field = draw.incoming, signals.beams, signals.incident_field
    (clusters, antennas), elements = beams.shape, theta.shape[1]
    for c in range(clusters):
        for m in range(elements):
            total = 0j
            for n in range(antennas):
                total += incoming[m, n] * beams[c, n]
            incident_field[c, m] = total
    gain = 1.0
    if draw.amplifier.shape[0]:
        output = 1e-30
        for m in range(elements):
            incident_power = draw.amplifier[NOISE]
            for c in range(clusters):
                incident_power += power(incident_field[c, m])
            signals.incident_power[m] = incident_power / draw.amplifier[LIMIT]
            output += signals.incident_power[m] * (power(theta[0, m]) + power(theta[1, m]))
        gain = 1.0 / sqrt(output)
    for m in range(elements):
        signals.theta[0, m], signals.theta[1, m] = theta[0, m] * gain, theta[1, m] * gain
    return gain


@part
def compute_sinr(draw: AscentDraw, signals: Signals) -> None:
    theta, outgoing_theta, incident_field = signals.theta, signals.outgoing_theta, signals.incident_field
    (users, elements), clusters = draw.outgoing.shape, incident_field.shape[0]
    for k in range(users):
        behind = draw.side[k] > 0
        for m in range(elements):
            outgoing_theta[m] = draw.outgoing[k, m] * where(behind, theta[1, m], theta[0, m])
        signal, noise = 0.0, 1.0
        if draw.amplifier.shape[0]:
            for m in range(elements):
                noise += draw.amplifier[NOISE] * power(outgoing_theta[m])
        for c in range(clusters):
            received = 0j
            for m in range(elements):
                received += outgoing_theta[m] * incident_field[c, m]
            for n in range(draw.direct.shape[1]):
                received += draw.direct[k, n] * signals.beams[c, n]
            signals.received[k, c] = received
            signal += draw.member[k, c] * power(received)
            noise += draw.interferes[k, c] * power(received)
        signals.inverse_noise[k] = 1.0 / noise
        signals.sinr[k] = signal * signals.inverse_noise[k]


@part
def sinr_adjoint(draw: AscentDraw, signals: Signals, gradients: Signals) -> None:
    """From the gradients in the sinr to those in the coefficients and in what arrives."""
    theta, incident_field, received = signals.theta, signals.incident_field, gradients.received
    (users, elements), clusters = draw.outgoing.shape, incident_field.shape[0]
    for k in range(users):
        own = 2.0 * gradients.sinr[k] * signals.inverse_noise[k]
        gradients.inverse_noise[k] = -own * signals.sinr[k]
        for c in range(clusters):
            received[k, c] = signals.received[k, c] * (
                draw.member[k, c] * own + draw.interferes[k, c] * gradients.inverse_noise[k]
            )
    for m in range(elements):
        reflected, transmitted = 0j, 0j
        for c in range(clusters):
            # One sum over each side's users serves both gradients.
            everyone, behind = 0j, 0j
            for k in range(users):
                term = received[k, c] * conj(draw.outgoing[k, m])
                everyone, behind = everyone + term, behind + term * draw.side[k]
            ahead = everyone - behind
            gradients.incident_field[c, m] = ahead * conj(theta[0, m]) + behind * conj(theta[1, m])
            reflected, transmitted = (
                reflected + ahead * conj(incident_field[c, m]),
                transmitted + behind * conj(incident_field[c, m]),
            )
        for k in range(users if draw.amplifier.shape[0] else 0):
            noise = gradients.inverse_noise[k] * draw.amplifier[NOISE] * power(draw.outgoing[k, m])
            reflected += theta[0, m] * (noise * (1.0 - draw.side[k]))
            transmitted += theta[1, m] * (noise * draw.side[k])
        gradients.theta[0, m], gradients.theta[1, m] = reflected, transmitted


@part
def incident_field_adjoint(draw: AscentDraw, signals: Signals, gradients: Signals, gain: Real) -> None:
    """On to the gradients in the beams, and in the coefficients before they were energised."""
    theta, incident_field = signals.theta, gradients.incident_field
    (clusters, antennas), elements = signals.beams.shape, theta.shape[1]
    if draw.amplifier.shape[0]:
        outward = 0.0
        for m in range(elements):
            outward += inner(theta[0, m], gradients.theta[0, m]) + inner(theta[1, m], gradients.theta[1, m])
        for m in range(elements):
            energy = (power(theta[0, m]) + power(theta[1, m])) / draw.amplifier[LIMIT]
            for c in range(clusters):
                incident_field[c, m] -= signals.incident_field[c, m] * (outward * energy)
            for side in range(2):
                gradients.theta[side, m] = (
                    gradients.theta[side, m] - theta[side, m] * (outward * signals.incident_power[m])
                ) * gain
    for c in range(clusters):
        for n in range(antennas):
            total = 0j
            for m in range(elements):
                total += incident_field[c, m] * conj(draw.incoming[m, n])
            for k in range(draw.direct.shape[0] if draw.direct.shape[1] else 0):
                total += gradients.received[k, c] * conj(draw.direct[k, n])
            gradients.beams[c, n] = total
