"""The ascent by the compiled kernel, for the surfaces and objectives that it knows."""

import cmath
import functools
import math

import numpy as np
import torch
from torch import Tensor

from starnet.core.limits import MAX_BITS
from starnet.kernels.fast import records
from starnet.kernels.fast.ascent import Rules, ascent
from starnet.kernels.fast.penalised import Landscape as KernelLandscape
from starnet.kernels.language.grids import borrowed, pack
from starnet.kernels.language.lanes import LANES
from starnet.kernels.runtime import run_in_slices
from starnet.optim import lbfgs as rules
from starnet.solvers.fast.penalised import Landscape, Terms
from starnet.system import objectives, surfaces
from starnet.system.objectives.builtin import LOG_SCALE
from starnet.system.physics.allocation import PENALTY
from starnet.system.surfaces import Surface

BITS = 32
RECORDS = (
    records.Memory,
    records.Draw,
    *[records.Position] * 2,
    *[records.Coefficients] * 2,
    *[records.Signals] * 2,
    records.Loads,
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
PROJECTING = ("project", "relax", "loosen", "nearest_phase", "on_grid", "energise", "prepare", "smooth")


def serves(landscape: Landscape, terms: Terms) -> bool:
    """A user's surface is served for as long as the search keeps to its loosened form."""
    surface = landscape.surface
    own_class: type = type(surface)
    loose = not (terms.projected or terms.attraction or surface.smooth)
    loose = loose and _inherits(own_class, Surface, PROJECTING[1:])
    return (
        type(landscape.objective) in OBJECTIVES
        and (surface.bits or 0) <= MAX_BITS
        and (loose or _kind(own_class) is not None)
    )


def climb(landscape: Landscape, position: Tensor, iterations: int, terms: Terms, slopes: bool = False) -> list[Tensor]:
    """Positions [B, S, D] after the ascent, their heights [B, S] and, if asked for, their slopes [B, S, D]."""
    problem, objective, surface, size = landscape.problem, landscape.objective, landscape.surface, position.shape[-1]
    _, _, savings, odds = parts = landscape.sizes
    sizes = _sizes(landscape) | {"savings": savings, "odds": odds, "variables": size - sum(parts)}
    sizes |= {"P": size, "H": rules.MEMORY}
    draws = (packed(landscape) if landscape.packed is None else landscape.packed).contiguous().numpy()
    positions = position.numpy().astype(np.float32, order="C").reshape(-1, size)
    outputs = [positions, *(np.empty((len(positions), width), np.float32) for width in (1, size * slopes))]
    consumer = objective if isinstance(objective, objectives.EnergyEfficiency) else _UNUSED
    weights = records.Terms(
        objective=OBJECTIVES[type(objective)],
        objective_weight=float(terms.objective_weight),
        log_scale=LOG_SCALE,
        amplifier_efficiency=float(consumer.amplifier_efficiency),
        idle_watts=float(consumer.idle_watts(problem)),
        penalty=PENALTY,
        softness=float(terms.softness),
        attraction=float(terms.attraction),
        hold_directions=terms.hold_directions,
        hold_theta=terms.hold_theta,
    )
    hardware, target = _hardware(surface, terms.projected), _hardware(surface, bool(terms.attraction))
    straight = rules.STRAIGHT if terms.stretch else -math.inf
    schedule = Rules(iterations, rules.ARMIJO, rules.FIRST_MOVE, rules.LONGEST_MOVE, straight)

    def work(first: int, last: int) -> None:
        with borrowed(RECORDS, BITS, sizes) as (memory, draw, *scratch):
            here = KernelLandscape(draw, weights, hardware, target, *scratch)
            ascent(here, memory, schedule, draws, *outputs, first, last)

    run_in_slices(work, len(positions), LANES[BITS], (iterations + 1) * flops(landscape))
    moved, heights, gradients = (each.reshape(*position.shape[:2], each.shape[1]) for each in outputs)
    return [torch.from_numpy(each) for each in (moved, heights[..., 0], gradients)]


def flops(landscape: Landscape) -> int:
    """The multiplications and additions of one iteration of one start: its complex products, and its vector passes."""
    problem = landscape.problem
    elements, users, clusters, antennas = problem.elements, problem.users, problem.clusters, problem.antennas
    products = elements * (3 * users * clusters + 2 * clusters * antennas + 2 * users)
    products += 2 * users * clusters * antennas * (problem.direct is not None)
    return 8 * products + (8 * rules.MEMORY + 14) * sum(landscape.sizes)


def _sizes(landscape: Landscape) -> dict[str, int]:
    problem = landscape.problem
    sizes = {"M": problem.elements, "N": problem.antennas, "K": problem.users, "C": problem.clusters}
    return sizes | {"D": problem.antennas * (problem.direct is not None), "A": 2 * (problem.amplifier is not None)}


def packed(landscape: Landscape) -> Tensor:
    """[B, ...]: each draw as the kernel loads it."""
    problem, sizes = landscape.problem, _sizes(landscape)
    nothing, amplifier = problem.min_rate[..., :0], problem.amplifier
    rows = pack(
        records.Draw,
        BITS,
        sizes,
        **{name: getattr(problem, name) for name in ("incoming", "outgoing", "side", "cluster", "min_rate", "weight")},
        direct=nothing if problem.direct is None else problem.direct,
        member=problem.member,
        interferes=problem.interferes,
        second_slot=problem.slots[..., -1, :] & problem.switched,
        sides=landscape.surface.sides(problem.elements, problem.device).expand(len(problem), -1, -1),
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
