"""Gradients against central differences: `Unrolled`'s from infeasible starts, and those of the optimum."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from starnet.benchmarks.bench import SEED, Bench
from starnet.core.batch import Batch, normalise, per_draw, power
from starnet.errors import GradientWarning
from starnet.experiments.report.page import Row, Section
from starnet.solvers.paper.unrolled import Unrolled
from starnet.system.channels import Channels
from starnet.system.physics.allocation import allocation_at
from starnet.system.physics.problem import Point, Problem

SHAPES: dict[str, dict[str, Any]] = {
    "default, M = 10": {"elements": 10},
    "M = 20": {"elements": 20},
    "one antenna": {"elements": 8, "antennas": 1},
    "line of sight": {"elements": 8, "incoming_rician_db": 300, "outgoing_rician_db": 300},
    "Rician factor 20 dB": {"elements": 8, "incoming_rician_db": 20, "outgoing_rician_db": 20},
    "direct links": {"elements": 8, "direct_link": True},
    "uneven clusters": {"elements": 6, "antennas": 3, "users_per_cluster": (3, 2, 1), "sides": (0, 1, 0, 1, 1, 0)},
    "low power": {"elements": 10, "p_max_dbm": 15},
}
DRAWS = 72
# How many of each shape's draws are also differentiated one at a time, which is slow.
ALONE = 12
STEP_SIZES = (1e-5, 1e-6)
# Relative: how well the two differences must agree to be stable, and how well the gradient must then match them.
STABLE, TOLERANCE = 1e-3, 1e-2
# The optimum is found only to about 1e-5, so its differences need a longer step: this share of a channel, or of these.
ENVELOPE_STEP = 0.01
SCALES = {"p_max_dbm": 5.0, "min_rate": 0.1}


@dataclass(frozen=True, eq=False)
class Line(Batch):
    """A problem and a start for each draw, and a direction in which both channels, the beams and θ all move."""

    problem: Problem
    start: Point
    problem_change: Problem
    start_change: Point

    @classmethod
    def random(cls, channels: Channels, seed: int) -> "Line":
        problem, generator = Problem.from_channels(channels), torch.Generator().manual_seed(seed)

        def gaussian(*shape: int) -> Tensor:
            return torch.randn(shape, dtype=torch.complex128, generator=generator).to(problem.device)

        def change(value: Tensor) -> Tensor:
            if not value.is_complex():
                return torch.zeros_like(value)
            return gaussian(*value.shape) * power(value).mean((1, 2), keepdim=True).sqrt()

        beams = normalise(gaussian(len(problem), problem.clusters, problem.antennas), (1, 2))
        start = Point(beams, normalise(gaussian(len(problem), 2, problem.elements), 1))
        # F keeps its rank: where that rises, a step's optimum jumps, and there is no derivative to compare with.
        mixing = gaussian(len(problem), problem.elements, problem.elements) / problem.elements**0.5
        return cls(problem, start, replace(problem.map(change), incoming=mixing @ problem.incoming), start.map(change))

    def at(self, distance: Tensor) -> tuple[Problem, Point]:
        """The inputs at `distance` [B] along the line."""

        def moved(value: Tensor, change: Tensor) -> Tensor:
            return value + per_draw(distance, change) * change if value.is_complex() else value

        return self.problem.map(moved, self.problem_change), self.start.map(moved, self.start_change)


@dataclass(frozen=True, eq=False)
class Derivatives(Batch):
    """The sum rate's derivative along a line by backpropagation [B], and whether a warning named the draw [B]."""

    value: Tensor
    reported: Tensor

    @classmethod
    def of(cls, module: Callable[..., Any], line: Line) -> "Derivatives":
        distance = torch.zeros_like(line.problem.min_rate[:, 0], requires_grad=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GradientWarning)
            module(*line.at(distance))[1].sum_rate.sum().backward()
        reported = torch.zeros_like(distance, dtype=torch.bool)
        for warning in caught:
            if isinstance(warning.message, GradientWarning):
                reported[warning.message.draws] = True
        assert distance.grad is not None
        return cls(distance.grad, reported)


@torch.no_grad()
def central_difference(module: Callable[..., Any], line: Line, step: float) -> Tensor:
    distance = torch.full_like(line.problem.min_rate[:, 0], step)
    up, down = (module(*line.at(sign * distance))[1].sum_rate for sign in (1, -1))
    return (up - down) / (2 * step)


def compare(module: Callable[..., Any], line: Line) -> Row:
    """Counts of draws, and the worst relative errors among the stable ones, whether reported or not."""
    coarse, fine = (central_difference(module, line, step) for step in STEP_SIZES)
    stable = (coarse - fine).abs() < STABLE * fine.abs()
    together = Derivatives.of(module, line)
    first = [Derivatives.of(module, line[draw]) for draw in range(min(len(line), ALONE))]
    alone = Derivatives.concatenate([*first, together[ALONE:]])
    errors = torch.stack([together.value, alone.value]).sub(fine).div(fine).abs().nan_to_num(torch.inf)
    errors = torch.where(stable, errors, 0)
    reported = together.reported | alone.reported
    return {
        "draws": len(line),
        "infeasible starts": int((~allocation_at(line.problem, line.start).feasible).sum()),
        "stable": int(stable.sum()),
        "off by over 1%": int((errors > TOLERANCE).any(0).sum()),
        "worst in its batch, %": 100 * float(errors[0].max()),
        "also alone": len(first),
        "worst alone, %": 100 * float(errors[1, :ALONE].max()),
        "reported": int(reported.sum()),
        "reported and stable": int((reported & stable).sum()),
    }


def against_differences(bench: Bench) -> Section:
    rows = []
    for seed, (name, shape) in enumerate(SHAPES.items(), SEED):
        channels = bench.scenario(**shape).draw(bench.draws(DRAWS), seed).to(bench.device)
        rows.append({"shape": name} | compare(Unrolled(), Line.random(channels, seed)))
    note = (
        "The derivative of the default Unrolled()'s sum rate along a random direction in the channels and the start, "
        f"which is a normalised Gaussian point. A draw is stable if its central differences at steps "
        f"{STEP_SIZES[0]:g} and {STEP_SIZES[1]:g} agree within {STABLE:.1%}. It is reported if a warning names it."
    )
    return Section("gradients", "Gradients against central differences", rows, [note])


def envelope_errors(bench: Bench, channels: Channels, key: str, **options: Any) -> Tensor:
    """[B]: the error of the optimum's derivative along a random change of `key`, as the report's note defines it."""
    value, generator = getattr(channels, key), torch.Generator().manual_seed(SEED)
    change = torch.randn(value.shape, dtype=value.dtype, generator=generator).to(value.device)
    change = change * value.abs().square().mean().sqrt() if value.is_complex() else change.abs() * SCALES[key]

    def at(distance: Tensor) -> Channels:
        return replace(channels, **{key: value + per_draw(distance, change) * change})

    distance = torch.zeros_like(channels.p_max_dbm, requires_grad=True)
    solution = bench.solve(at(distance), differentiable=True, **options)
    assert solution.objective is not None
    (derivative,) = torch.autograd.grad(solution.objective.sum(), distance)
    again = options | {"start": solution, "effort": "high"}
    up, down = (bench.solve(at(distance.detach() + step), **again) for step in (ENVELOPE_STEP, -ENVELOPE_STEP))
    assert up.objective is not None
    assert down.objective is not None
    difference = ((up.objective - down.objective) / (2 * ENVELOPE_STEP))[up.feasible & down.feasible]
    return (derivative[up.feasible & down.feasible] - difference).abs() / difference.abs().mean()


def of_the_optimum(bench: Bench) -> Section:
    rows: list[Row] = []
    for p_max_dbm, key in itertools.product((35, 20), ("F", "g", *SCALES)):
        channels = bench.scenario(10, p_max_dbm=p_max_dbm).draw(bench.draws(64), SEED).to(bench.device)
        errors = envelope_errors(bench, channels, key)
        row: Row = {"Power, dBm": p_max_dbm, "Derivative in": key, "Feasible draws": len(errors)}
        rows.append(row | {"Within 3%": int((errors <= 0.03).sum()), "Median error, %": 100 * float(errors.median())})
    note = (
        "An error is the derivative of the optimum along a random change, less its central difference by solving again "
        "from the solution, over the mean size of those differences."
    )
    return Section("envelope", "Gradients of the optimum against solving again, M = 10", rows, [note])
