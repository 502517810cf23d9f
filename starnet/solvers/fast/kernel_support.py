"""Which surfaces and objectives the ascent's kernel knows, and how they are described to it."""

import cmath
import functools
import math

import numpy as np
import torch
from torch import Tensor

from starnet.core.limits import MAX_BITS
from starnet.kernels.fast import records
from starnet.kernels.launch import launch
from starnet.kernels.records import LANES, layout, pack
from starnet.optim import lbfgs
from starnet.optim.race import Stage
from starnet.solvers.fast import preconditioner
from starnet.solvers.fast.penalised import PenalisedObjective, Terms
from starnet.system import objectives, surfaces
from starnet.system.objectives.builtin import LOG_SCALE
from starnet.system.physics.allocation import PENALTY
from starnet.system.surfaces import Surface

BITS = 32
# Rounds in a stage, roughly, to judge how long a call will take.
TYPICAL_ROUNDS = 3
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
    """A user's surface is served for as long as the search keeps to its relaxed set."""
    surface = penalised.surface
    own_class: type = type(surface)
    relaxed = not (terms.projected or terms.proximal_weight or surface.smooth)
    relaxed = relaxed and _inherits(own_class, Surface, PROJECTING[1:])
    return serves_all(surface, penalised.objective) or (relaxed and type(penalised.objective) in OBJECTIVES)


def serves_all(surface: Surface, objective: objectives.Objective) -> bool:
    """Whether no stage needs PyTorch."""
    own_class: type = type(surface)
    return type(objective) in OBJECTIVES and (surface.bits or 0) <= MAX_BITS and _kind(own_class) is not None


def maximise(
    penalised: PenalisedObjective, position: Tensor, stage: Stage, terms: Terms
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Positions [B, S, D] after the stage, their values [B, S], and [B] whether any was still improving.

    After no iteration, the last result holds the gradients in the round's coordinates.
    """
    problem, objective, surface = penalised.problem, penalised.objective, penalised.surface
    (draws, starts, size), (_, _, savings, odds) = position.shape, penalised.sizes
    coordinates = size + 2 * problem.users * problem.clusters
    sizes = _sizes(penalised) | {"savings": savings, "odds": odds, "variables": size - sum(penalised.sizes)}
    results = np.empty((draws * starts, 2), np.float32)
    gradients = np.empty((draws * starts, 0 if stage.iterations else coordinates), np.float32)
    consumer = objective if isinstance(objective, objectives.EnergyEfficiency) else _UNUSED
    found = launch(
        "fast.ascent.ascent",
        BITS,
        sizes | {"P": coordinates, "H": lbfgs.MEMORY, "T": records.TILE, "lanes": LANES[BITS]},
        (stage.iterations + 2) * min(stage.rounds, TYPICAL_ROUNDS) * flops(penalised),
        draws=(packed(penalised) if penalised.packed is None else penalised.packed).numpy(),
        positions=position.numpy().astype(np.float32, order="C"),
        results=results,
        gradients=gradients,
        hardware=_hardware(surface, terms.projected),
        target=_hardware(surface, bool(terms.proximal_weight)),
        objective=OBJECTIVES[type(objective)],
        log_scale=LOG_SCALE,
        amplifier_efficiency=consumer.amplifier_efficiency,
        idle_watts=consumer.idle_watts(problem),
        penalty=PENALTY,
        free_power=penalised.free_power,
        preconditioned=terms.preconditioned,
        priority_floor=preconditioner.PRIORITY_FLOOR,
        relative_ridge=preconditioner.RELATIVE_RIDGE,
        offset_scale=preconditioner.OFFSET_SCALE,
        newton_step=preconditioner.NEWTON_STEP * problem.elements,
        iterations=stage.iterations,
        rounds=stage.rounds,
        tolerance=stage.tolerance,
        armijo=lbfgs.ARMIJO,
        first_step=lbfgs.FIRST_STEP * penalised.radius,
        longest_step=lbfgs.LONGEST_STEP * penalised.radius,
        straight=lbfgs.STRAIGHT if terms.stretch else -math.inf,
        **vars(terms),
    )
    by_draw = results.reshape(draws, starts, 2)
    arrays = (found["positions"].array, by_draw[..., 0], by_draw[..., 1].any(1), gradients.reshape(draws, starts, -1))
    return tuple(map(torch.from_numpy, arrays))  # type: ignore[return-value]


def flops(penalised: PenalisedObjective) -> int:
    """The multiplications and additions of one iteration of one start: its complex products, and its vector passes."""
    problem = penalised.problem
    elements, users, clusters, antennas = problem.elements, problem.users, problem.clusters, problem.antennas
    products = 2 * users * elements * (antennas + 1) + 9 * users * clusters * antennas
    products += antennas * (antennas + 1) * (users // 2 + 2 * clusters)
    return 8 * products + (8 * lbfgs.MEMORY + 14) * (sum(penalised.sizes) + 2 * users * clusters)


def _sizes(penalised: PenalisedObjective) -> dict[str, int]:
    active = penalised.problem.amplifier is not None
    return penalised.problem.sizes | {"A": 2 * active, "E": penalised.problem.elements * active}


def packed(penalised: PenalisedObjective) -> Tensor:
    """[B, 1, ...]: each draw as the kernel loads it."""
    problem, amplifier = penalised.problem, penalised.problem.amplifier
    names = ("incoming", "outgoing", "direct", "side", "cluster", "min_rate", "weight", "member", "interferes")
    draws = {name: getattr(problem, name) for name in names} | {
        "second_slot": problem.slots[..., -1, :] if problem.switched else None,
        "sides": penalised.surface.sides(problem.elements, problem.device).expand(len(problem), -1, -1),
        "amplifier": None if amplifier is None else torch.cat([amplifier.noise, amplifier.limit], 1),
        "budget": np.ones(len(problem)) if problem.budget is None else problem.budget,
    }
    return torch.from_numpy(pack(draws, layout(records.AscentDraw, tuple(_sizes(penalised).items())), BITS))


@functools.cache
def _inherits(surface: type, base: type, names: tuple[str, ...]) -> bool:
    return all(getattr(surface, name) is getattr(base, name) for name in names)


@functools.cache
def _kind(surface: type) -> int | None:
    return next((kind for base, kind in SURFACES.items() if _inherits(surface, base, PROJECTING)), None)


def _hardware(surface: Surface, projected: bool) -> records.Hardware:
    own_class: type = type(surface)
    kind = _kind(own_class) if projected or surface.smooth else records.SPLITTING
    bits = int(surface.bits or 0) * projected
    kind = records.ONE_MODE if (kind, bits) == (records.COUPLED, 1) else kind
    assert kind is not None
    assert bits <= MAX_BITS, "the kernel would read out of bounds"
    law = surface if isinstance(surface, surfaces.Practical) else _LOSSLESS
    return records.Hardware(kind, bits, law.min_amplitude, law.steepness, cmath.exp(-1j * law.phase_offset))
