"""The network's Gauss-Newton step. `learn.network.step` is the reference, and gives the equations."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel
from starnet.kernels.language.arithmetic import power
from starnet.kernels.language.cholesky import factor_real, solve_real
from starnet.kernels.language.grids import Grid, load, numbers, store
from starnet.kernels.language.lanes import conj, imag, magnitude, real, sqrt, times_j, where
from starnet.kernels.language.parts import part


class Linearisation(NamedTuple):
    """The fields of the reference's `_Model`. `beams` and `theta` come back moved, and `target` comes back as y."""

    whole: Grid
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    target: Annotated[Grid, "real I"]
    ridge: Annotated[Grid, "real I"]
    user: Annotated[Grid, "real I"]
    mix: Annotated[Grid, "complex I C"]
    inverse_interference: Annotated[Grid, "real K"]
    beam_scale: Annotated[Grid, "real C"]
    momentum: Annotated[Grid, "complex 2 M"]
    incident: Annotated[Grid, "complex C M"]
    combined: Annotated[Grid, "complex K N"]


class Users(NamedTuple):
    whole: Grid
    outgoing: Annotated[Grid, "complex K M"]
    side: Annotated[Grid, "real K"]


class System(NamedTuple):
    """A row has P = 3 M + 2 C N coordinates."""

    whole: Grid
    phasor: Annotated[Grid, "complex 2 M"]
    tangent: Annotated[Grid, "real 2 M"]
    path: Annotated[Grid, "complex M"]
    channel: Annotated[Grid, "complex N"]
    rows: Annotated[Grid, "real I P"]
    step: Annotated[Grid, "real P"]
    matrix: Annotated[Grid, "real I I"]


@part
def _fill_row(draw: Users, model: Linearisation, system: System, i: int) -> None:
    (users, elements), (clusters, antennas), row = draw.outgoing.shape, model.beams.shape, system.rows[i]
    side = draw.side[0]
    # Row i < K is user i's in every lane; a leak's user differs from lane to lane.
    for k in range(i, i + 1) if i < users else range(users):
        chosen = magnitude(model.user[i] - k) < 0.5
        side = where(chosen, draw.side[k], side)
        for m in range(elements):
            system.path[m] = where(chosen, draw.outgoing[k, m], system.path[m])
        for n in range(antennas):
            system.channel[n] = where(chosen, model.combined[k, n], system.channel[n])
    transmits, root = side > 0, math.sqrt(elements)
    for m in range(elements):
        path = 0j
        for c in range(clusters):
            path += model.mix[i, c] * model.incident[c, m]
        path = path * system.path[m] * where(transmits, system.phasor[1, m], system.phasor[0, m]) * root
        row[m] = real(path) * where(transmits, system.tangent[1, m], system.tangent[0, m])
        row[elements + m], row[2 * elements + m] = imag(path) * (side - 1.0), -imag(path) * side
    for c in range(clusters):
        for n in range(antennas):
            entry, place = conj(model.mix[i, c] * system.channel[n]), 3 * elements + 2 * (c * antennas + n)
            if i < users:
                entry -= model.beams[c, n] * model.inverse_interference[i]
            row[place], row[place + 1] = real(entry) * model.beam_scale[c], imag(entry) * model.beam_scale[c]


@part
def _maximise(model: Linearisation, system: System, jitter: float) -> None:
    """`system.step` goes in as the momentum v, and comes back as δ."""
    rows, step, matrix, weights = system.rows, system.step, system.matrix, model.target
    count, size = rows.shape
    for i in range(count):
        # Four sums at a time hide each one's latency.
        for j in range(0, i + 1, 4):
            others, a, b, c, d = (j, min(j + 1, i), min(j + 2, i), min(j + 3, i)), 0.0, 0.0, 0.0, 0.0
            for p in range(size):
                a, b = a + rows[i, p] * rows[others[0], p], b + rows[i, p] * rows[others[1], p]
                c, d = c + rows[i, p] * rows[others[2], p], d + rows[i, p] * rows[others[3], p]
            matrix[i, others[0]], matrix[i, others[1]], matrix[i, others[2]], matrix[i, others[3]] = a, b, c, d
        matrix[i, i] = matrix[i, i] * (1.0 + jitter) + model.ridge[i]
        total = weights[i]
        for p in range(size):
            total -= rows[i, p] * step[p]
        weights[i] = total
    definite = factor_real(matrix)
    solve_real(matrix, weights)
    for i in range(count):
        weights[i] = where(definite, weights[i], 0.0)
        for p in range(size):
            step[p] += weights[i] * rows[i, p]


@part
def _set_coordinates(model: Linearisation, system: System) -> None:
    """Each element's coordinates, and the momentum in them."""
    elements, step = model.theta.shape[1], system.step
    for p in range(step.shape[0]):
        step[p] = 0.0
    for m in range(elements):
        reflected, transmitted = sqrt(power(model.theta[0, m]) + 1e-12), sqrt(power(model.theta[1, m]) + 1e-12)
        system.phasor[0, m], system.phasor[1, m] = model.theta[0, m] / reflected, model.theta[1, m] / transmitted
        system.tangent[0, m], system.tangent[1, m] = -transmitted, reflected
        for side in range(2):
            aligned = model.momentum[side, m] * conj(system.phasor[side, m]) * (1.0 / math.sqrt(elements))
            step[m] += real(aligned) * system.tangent[side, m]
            step[(side + 1) * elements + m] = imag(aligned)


@part
def _move(model: Linearisation, system: System) -> None:
    (clusters, antennas), elements, step = model.beams.shape, model.theta.shape[1], system.step
    for side in range(2):
        for m in range(elements):
            change = system.tangent[side, m] * step[m] + times_j(step[(side + 1) * elements + m])
            model.theta[side, m] += system.phasor[side, m] * change * math.sqrt(elements)
    for c in range(clusters):
        for n in range(antennas):
            place = 3 * elements + 2 * (c * antennas + n)
            model.beams[c, n] += (step[place] + times_j(step[place + 1])) * model.beam_scale[c]


@Kernel
def network_step(
    draw: Users,
    model: Linearisation,
    system: System,
    jitter: float,
    draws: Annotated[np.ndarray, Users],
    candidates: Annotated[np.ndarray, Linearisation],
    first: int,
    last: int,
) -> None:
    """Rows `first` to `last` of candidates [B·H, ...] are moved in place."""
    count, lanes = len(candidates) // len(draws), numbers(model.whole)[1]
    for group in range(first, last, lanes):
        for lane in range(lanes):
            load(draw.whole, lane, draws, min(group + lane, last - 1) // count)
            load(model.whole, lane, candidates, min(group + lane, last - 1))
        _set_coordinates(model, system)
        for i in range(system.rows.shape[0]):
            _fill_row(draw, model, system, i)
        _maximise(model, system, jitter)
        _move(model, system)
        for lane in range(min(lanes, last - group)):
            store(model.whole, lane, candidates, group + lane)
