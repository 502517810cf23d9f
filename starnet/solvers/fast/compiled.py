"""The ascent by the compiled kernel, for the surfaces and objectives that it knows."""

import cmath
import functools
import math

import numpy as np
import torch
from torch import Tensor

from starnet.core.limits import MAX_BITS
from starnet.kernels.fast import records
from starnet.kernels.fast.ascent import LineSearch, ascent
from starnet.kernels.fast.penalised import PenalisedObjective as KernelObjective
from starnet.kernels.language.grids import borrowed, pack
from starnet.kernels.language.lanes import LANES
from starnet.kernels.runtime import run_in_slices
from starnet.optim import lbfgs as rules
from starnet.solvers.fast.penalised import PenalisedObjective, Terms
from starnet.system import objectives, surfaces
from starnet.system.objectives.builtin import LOG_SCALE
from starnet.system.physics.allocation import PENALTY
from starnet.system.surfaces import Surface

BITS = 32
RECORDS = (
    records.Memory,
    records.AscentDraw,
    *[records.Position] * 2,
    *[records.Coefficients] * 2,
    *[records.Signals] * 2,
    records.Allocation,
)
_TURNS = np.exp(1j * math.pi / 2.0 ** np.arange(MAX_BITS + 1))
# They supply constants that the kernel will not read.
_UNUSED, _LOSSLESS = objectives.EnergyEfficiency(), surfaces.Practical(min_amplitude=1)
OBJECTIVES: dict[type, int] = {
    objectives.SumRate: records.SUM_RATE,
    objectives.MinPower: records.MIN_POWER,
    objectives.MaxMin: records.MAX_MIN,
    objectives.EnergyEfficiency: records.ENERGY_EFFICIENCY,
}
SURFACES = {
    Surface: records.SPLITTING,
    surfaces.ModeSwitching: records.ONE_MODE,
    surfaces.Coupled: records.COUPLED,
    surfaces.TimeSwitching: records.UNIT_MODULUS,
    surfaces.Active: records.AMPLIFYING,
    surfaces.Practical: records.PRACTICAL,
}
# A subclass that changes any of these has left what its base's kernel computes.
PROJECTING = ("project", "relax", "project_relaxed", "nearest_phase", "on_grid", "apply_gain", "prepare", "smooth")


def serves(penalised: PenalisedObjective, terms: Terms) -> bool:
    """A user's surface is served for as long as the search keeps to its loosened form."""
    surface = penalised.surface
    own_class: type = type(surface)
    loose = not (terms.projected or terms.proximal_weight or surface.smooth)
    loose = loose and _inherits(own_class, Surface, PROJECTING[1:])
    return (
        type(penalised.objective) in OBJECTIVES
        and (surface.bits or 0) <= MAX_BITS
        and (loose or _kind(own_class) is not None)
    )


def maximise(
    penalised: PenalisedObjective, position: Tensor, iterations: int, terms: Terms, gradients: bool = False
) -> list[Tensor]:
    """Positions [B, S, D] after the ascent, their values [B, S] and, if asked for, their gradients [B, S, D]."""
    problem, objective, surface, size = penalised.problem, penalised.objective, penalised.surface, position.shape[-1]
    _, _, savings, odds = parts = penalised.sizes
    sizes = _sizes(penalised) | {"savings": savings, "odds": odds, "variables": size - sum(parts)}
    sizes |= {"P": size, "H": rules.MEMORY}
    draws = (packed(penalised) if penalised.packed is None else penalised.packed).contiguous().numpy()
    positions = position.numpy().astype(np.float32, order="C").reshape(-1, size)
    outputs = [positions, *(np.empty((len(positions), width), np.float32) for width in (1, size * gradients))]
    consumer = objective if isinstance(objective, objectives.EnergyEfficiency) else _UNUSED
    weights = records.Weights(
        objective=OBJECTIVES[type(objective)],
        objective_weight=float(terms.objective_weight),
        log_scale=LOG_SCALE,
        amplifier_efficiency=float(consumer.amplifier_efficiency),
        idle_watts=float(consumer.idle_watts(problem)),
        penalty=PENALTY,
        smoothing=float(terms.smoothing),
        proximal_weight=float(terms.proximal_weight),
        hold_directions=terms.hold_directions,
        hold_theta=terms.hold_theta,
    )
    hardware, target = _hardware(surface, terms.projected), _hardware(surface, bool(terms.proximal_weight))
    straight = rules.STRAIGHT if terms.stretch else -math.inf
    schedule = LineSearch(iterations, rules.ARMIJO, rules.FIRST_STEP, rules.LONGEST_STEP, straight)

    def work(first: int, last: int) -> None:
        with borrowed(RECORDS, BITS, sizes) as (memory, draw, *scratch):
            here = KernelObjective(draw, weights, hardware, target, *scratch)
            ascent(here, memory, schedule, draws, *outputs, first, last)

    run_in_slices(work, len(positions), LANES[BITS], (iterations + 1) * flops(penalised))
    moved, values, found = (each.reshape(*position.shape[:2], each.shape[1]) for each in outputs)
    return [torch.from_numpy(each) for each in (moved, values[..., 0], found)]


def flops(penalised: PenalisedObjective) -> int:
    """The multiplications and additions of one iteration of one start: its complex products, and its vector passes."""
    problem = penalised.problem
    elements, users, clusters, antennas = problem.elements, problem.users, problem.clusters, problem.antennas
    products = elements * (3 * users * clusters + 2 * clusters * antennas + 2 * users)
    products += 2 * users * clusters * antennas * (problem.direct is not None)
    return 8 * products + (8 * rules.MEMORY + 14) * sum(penalised.sizes)


def _sizes(penalised: PenalisedObjective) -> dict[str, int]:
    problem = penalised.problem
    sizes = {"M": problem.elements, "N": problem.antennas, "K": problem.users, "C": problem.clusters}
    return sizes | {"D": problem.antennas * (problem.direct is not None), "A": 2 * (problem.amplifier is not None)}


def packed(penalised: PenalisedObjective) -> Tensor:
    """[B, ...]: each draw as the kernel loads it."""
    problem, sizes = penalised.problem, _sizes(penalised)
    nothing, amplifier = problem.min_rate[..., :0], problem.amplifier
    rows = pack(
        records.AscentDraw,
        BITS,
        sizes,
        **{name: getattr(problem, name) for name in ("incoming", "outgoing", "side", "cluster", "min_rate", "weight")},
        direct=nothing if problem.direct is None else problem.direct,
        member=problem.member,
        interferes=problem.interferes,
        second_slot=problem.slots[..., -1, :] & problem.switched,
        sides=penalised.surface.sides(problem.elements, problem.device).expand(len(problem), -1, -1),
        amplifier=nothing if amplifier is None else torch.cat([amplifier.noise, amplifier.limit], 1),
        budget=problem.in_watts(torch.ones_like(problem.weight[..., 0])),
    )
    return torch.from_numpy(rows)


@functools.cache
def _inherits(surface: type, base: type, names: tuple[str, ...]) -> bool:
    return all(getattr(surface, name) is getattr(base, name) for name in names)


@functools.cache
def _kind(surface: type) -> int | None:
    return next((kind for base, kind in SURFACES.items() if _inherits(surface, base, PROJECTING)), None)


def _hardware(surface: Surface, projected: bool) -> records.Hardware:
    own_class: type = type(surface)
    kind = _kind(own_class) if projected or surface.smooth else records.SPLITTING
    bits = (surface.bits or 0) * projected
    kind = records.ONE_MODE if (kind, bits) == (records.COUPLED, 1) else kind
    assert kind is not None
    law = surface if isinstance(surface, surfaces.Practical) else _LOSSLESS
    turns = _TURNS
    return records.Hardware(
        kind, bits, turns, float(law.min_amplitude), float(law.steepness), cmath.exp(-1j * law.phase_offset)
    )
