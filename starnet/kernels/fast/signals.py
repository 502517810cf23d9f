"""From beams and coefficients to the gains Γ, and back."""

from starnet.kernels.compiler import part
from starnet.kernels.fast.records import Draw, Signals
from starnet.kernels.language.arithmetic import inner, power
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Real, conj, sqrt, where

# An amplifier's two numbers.
NOISE, LIMIT = 0, 1


@part
def illuminate(draw: Draw, signals: Signals, theta: Grid) -> Real:
    """What arrives at the elements, and the coefficients as energised; returns the factor by which they were."""
    incoming, beams, arriving = draw.incoming, signals.beams, signals.arriving
    (clusters, antennas), elements = beams.shape, theta.shape[1]
    for c in range(clusters):
        for m in range(elements):
            total = 0j
            for n in range(antennas):
                total += incoming[m, n] * beams[c, n]
            arriving[c, m] = total
    gain = 1.0
    if draw.amplifier.shape[0]:
        output = 1e-30
        for m in range(elements):
            incident = draw.amplifier[NOISE]
            for c in range(clusters):
                incident += power(arriving[c, m])
            signals.incident[m] = incident / draw.amplifier[LIMIT]
            output += signals.incident[m] * (power(theta[0, m]) + power(theta[1, m]))
        gain = 1.0 / sqrt(output)
    for m in range(elements):
        signals.theta[0, m], signals.theta[1, m] = theta[0, m] * gain, theta[1, m] * gain
    return gain


@part
def listen(draw: Draw, signals: Signals) -> None:
    theta, through, arriving = signals.theta, signals.through, signals.arriving
    (users, elements), clusters = draw.outgoing.shape, arriving.shape[0]
    for k in range(users):
        behind = draw.side[k] > 0
        for m in range(elements):
            through[m] = draw.outgoing[k, m] * where(behind, theta[1, m], theta[0, m])
        signal, noise = 0.0, 1.0
        if draw.amplifier.shape[0]:
            for m in range(elements):
                noise += draw.amplifier[NOISE] * power(through[m])
        for c in range(clusters):
            heard = 0j
            for m in range(elements):
                heard += through[m] * arriving[c, m]
            for n in range(draw.direct.shape[1]):
                heard += draw.direct[k, n] * signals.beams[c, n]
            signals.heard[k, c] = heard
            signal += draw.member[k, c] * power(heard)
            noise += draw.interferes[k, c] * power(heard)
        signals.quiet[k] = 1.0 / noise
        signals.gains[k] = signal * signals.quiet[k]


@part
def listen_back(draw: Draw, signals: Signals, slopes: Signals) -> None:
    """From the slopes in the gains to those in the coefficients and in what arrives."""
    theta, arriving, heard = signals.theta, signals.arriving, slopes.heard
    (users, elements), clusters = draw.outgoing.shape, arriving.shape[0]
    for k in range(users):
        own = 2.0 * slopes.gains[k] * signals.quiet[k]
        slopes.quiet[k] = -own * signals.gains[k]
        for c in range(clusters):
            heard[k, c] = signals.heard[k, c] * (draw.member[k, c] * own + draw.interferes[k, c] * slopes.quiet[k])
    for m in range(elements):
        reflected, transmitted = 0j, 0j
        for c in range(clusters):
            # One sum over each side's users serves both slopes.
            everyone, behind = 0j, 0j
            for k in range(users):
                term = heard[k, c] * conj(draw.outgoing[k, m])
                everyone, behind = everyone + term, behind + term * draw.side[k]
            ahead = everyone - behind
            slopes.arriving[c, m] = ahead * conj(theta[0, m]) + behind * conj(theta[1, m])
            reflected, transmitted = (
                reflected + ahead * conj(arriving[c, m]),
                transmitted + behind * conj(arriving[c, m]),
            )
        for k in range(users if draw.amplifier.shape[0] else 0):
            noise = slopes.quiet[k] * draw.amplifier[NOISE] * power(draw.outgoing[k, m])
            reflected += theta[0, m] * (noise * (1.0 - draw.side[k]))
            transmitted += theta[1, m] * (noise * draw.side[k])
        slopes.theta[0, m], slopes.theta[1, m] = reflected, transmitted


@part
def illuminate_back(draw: Draw, signals: Signals, slopes: Signals, gain: Real) -> None:
    """On to the slopes in the beams, and in the coefficients before they were energised."""
    theta, arriving = signals.theta, slopes.arriving
    (clusters, antennas), elements = signals.beams.shape, theta.shape[1]
    if draw.amplifier.shape[0]:
        outward = 0.0
        for m in range(elements):
            outward += inner(theta[0, m], slopes.theta[0, m]) + inner(theta[1, m], slopes.theta[1, m])
        for m in range(elements):
            energy = (power(theta[0, m]) + power(theta[1, m])) / draw.amplifier[LIMIT]
            for c in range(clusters):
                arriving[c, m] -= signals.arriving[c, m] * (outward * energy)
            for side in range(2):
                slopes.theta[side, m] = (
                    slopes.theta[side, m] - theta[side, m] * (outward * signals.incident[m])
                ) * gain
    for c in range(clusters):
        for n in range(antennas):
            total = 0j
            for m in range(elements):
                total += arriving[c, m] * conj(draw.incoming[m, n])
            for k in range(draw.direct.shape[0] if draw.direct.shape[1] else 0):
                total += slopes.heard[k, c] * conj(draw.direct[k, n])
            slopes.beams[c, n] = total
