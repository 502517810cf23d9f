"""Every reported number comes from here: designs are scored on the channels, and never believed."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from starnet.core.precision import full_precision
from starnet.core.status import Status
from starnet.errors import InputError
from starnet.system.channels import Channels, with_shape
from starnet.system.formulation import Formulation
from starnet.system.objectives import Objective, SumRate
from starnet.system.options import FormulationOptions
from starnet.system.physics.allocation import TOLERANCE
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.results.design import PARTS, as_outcome
from starnet.system.results.solution import Fault, Solution

LINES_SHOWN = 20
DRAWS_WARNED_OF = 3


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """A solution scored on some channels. Print it for a summary.

    rates: [B, K] what each user really gets
    sum_rate: [B] their weighted sum, feasible or not
    outage: [B, K] users below their minimum rate
    feasible: [B] every constraint holds to 1e-6
    faults: one line for each false claim of the solution: a broken constraint or a misstated rate
    objective: [B] as in a solution, where an infeasible draw spends the budget and delivers nothing
    broken: for each draw that is not feasible, claimed so or not, the constraints that it breaks
    goal: the objective that was scored
    """

    rates: Tensor
    sum_rate: Tensor
    outage: Tensor
    feasible: Tensor
    faults: list[str]
    objective: Tensor
    broken: dict[int, str]
    goal: Objective

    def __repr__(self) -> str:
        mean = self.sum_rate.detach().where(self.feasible, 0).mean()
        verdict = f"{len(self.faults)} faults"
        if self.broken and not self.faults:
            verdict = f"{len(self.broken)} break a constraint (the design does not claim that they are feasible)"
        summary = (
            f"{int(self.feasible.sum())}/{len(self.feasible)} feasible, {verdict}, "
            f"mean sum rate {mean:.4f} bit/s/Hz (infeasible draws count as 0), "
            f"{self.outage.double().mean():.1%} of users in outage"
        )
        if not isinstance(self.goal, SumRate):
            summary += f"\n{describe_mean(self.goal, self.objective)}"
        lines = self.faults or [f"draw {draw}: {what}" for draw, what in self.broken.items()]
        return "\n".join([*lines[:LINES_SHOWN], summary])


def describe_mean(objective: Objective, values: Tensor) -> str:
    mean = f"mean {objective.label.lower()} {values.detach().mean():.4f} {objective.unit}".strip()
    better = "higher" if objective.maximise else "lower"
    return f"{mean}, {better} is better (an infeasible draw counts as spending the budget and delivering nothing)"


def verify(channels: Channels, solution: Solution) -> Verification:
    """Recompute rates, constraints and the objective from the solution's vectors, and compare them with its claims.

    Pass the true channels to score a design that was made on estimated ones.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"solution: expected a Solution, found {type(solution).__name__}; starnet.score takes arrays")
    formulation = solution.formulation
    problem = formulation.check(channels)
    solution = solution.to(problem.device).double_precision()
    for name, shape in formulation.access.shapes(problem).items():
        if (value := getattr(solution, name)) is None:
            raise InputError(f"{name}: expected shape {list(shape)}, as users take turns here, found none")
        with_shape(f"the solution's {name} does not match the channels", value, [shape])
    if solution.cluster is not None and not torch.equal(solution.cluster, problem.cluster):
        raise InputError("cluster: the solution groups the users otherwise; read the channels as they were for solving")
    point = solution.point(channels)
    point = point if "time_share" in formulation.access.shapes(problem) else replace(point, time_share=None)
    found, errors = _judge(problem, formulation, point, solution.order, solution.rho)

    errors["stated sum rate"] = (found.sum_rate - solution.sum_rate).abs()
    # Another program's file may state no rates, which loads as zeros.
    errors["a stated user rate"] = (found.rates - solution.rates).abs().amax(-1) * solution.rates.any()
    named = solution.settings.get("objective") in (formulation.objective.name, formulation.options.objective)
    if solution.objective is not None and named and not isinstance(formulation.objective, SumRate):
        off = (found.objective - solution.objective).abs() / (1 + found.objective.abs())
        errors["stated objective"] = off.where(found.feasible & (found.objective != solution.objective), 0)
    return replace(found, faults=[Fault(draw, what) for draw, what in _breaches(errors, solution.feasible)])


def score(
    channels: Channels, w: Any, theta: Any, rho: Any = None, order: Any = None, time_share: Any = None, **options: Any
) -> Solution:
    """A verified Solution from a design of your own, as arrays or tensors.

    w: [B, C, N] beams in √W
    theta: [B, 2, M] the diagonals of Θ_r and Θ_t, or [B, M] if the surface only reflects
    rho, order: [B, K] power shares, and places in the decoding order from 0; the best ones unless given
    time_share: [B, 2], for the surface "ts"
    options: `surface`, `bits`, `access`, `objective` and their constants, as for `solve`

    A draw that breaks a constraint is infeasible; a warning and `faults` name the constraint.

    >>> starnet.score(channels, w, theta, surface="reflect").sum_rate
    """
    formulation = Formulation.of(FormulationOptions(**options))
    formulation.refuse_idle_constants()
    problem = formulation.check(channels).detach()
    design = dict(zip(PARTS, (w, theta, rho, order, time_share), strict=True))
    return with_warning(
        certified(problem, formulation, as_outcome(channels, formulation, design), formulation.settings(), foreign=True)
    )


def certified(
    problem: Problem,
    formulation: Formulation,
    outcome: Outcome,
    settings: dict[str, Any],
    foreign: bool = False,
    first: int = 0,
) -> Solution:
    """A solution whose rates and feasibility are what scoring finds, not what a solver believes.

    Its faults count the draws from `first`.
    """
    point = outcome.point
    found, errors = _judge(problem, formulation, point, outcome.order, outcome.shares)
    # Any method may miss the minimum rates, but none should break anything else.
    del errors["minimum rate"]
    unsound = {draw for draw, _ in _breaches(errors, ~found.feasible)} if found.broken else set()
    # A solver may call a draw infeasible that misses by less than the tolerance.
    status = torch.where(outcome.status == Status.INFEASIBLE, Status.SOLVED, outcome.status)
    finite = replace(point, beams=point.beams * problem.in_watts(torch.ones_like(found.sum_rate)).sqrt()[:, None, None])
    finite = finite.map(lambda value: value.nan_to_num(0, 0, 0))
    named = {draw: what for draw, what in found.broken.items() if foreign or draw in unsound}
    return Solution(
        w=finite.beams,
        theta=finite.theta,
        rho=outcome.shares.nan_to_num(0, 0, 0),
        order=outcome.order,
        rates=found.rates,
        sum_rate=torch.where(found.feasible, found.sum_rate, 0),
        feasible=found.feasible,
        status=torch.where(found.feasible, status, Status.INFEASIBLE),
        sdp_solves=outcome.sdp_solves,
        cluster=problem.cluster,
        time_share=finite.time_share,
        history=outcome.history,
        settings=settings,
        objective=found.objective,
        faults=tuple(Fault(first + draw, what) for draw, what in named.items()),
        parts=formulation.parts(),
    )


def with_warning(solution: Solution) -> Solution:
    if solution.faults:
        lines = "\n  ".join(solution.faults[:DRAWS_WARNED_OF])
        message = "the design breaks a constraint in %d of %d draws, which count as infeasible:\n  %s"
        logging.getLogger(__name__).warning(message, len(solution.faults), len(solution), lines)
    return solution


@full_precision()
def _judge(
    problem: Problem, formulation: Formulation, point: Point, order: Tensor, shares: Tensor
) -> tuple[Verification, dict[str, Tensor]]:
    delivery, objective = (
        formulation.access.deliver(problem, formulation.surface, point, order, shares),
        formulation.objective,
    )
    mates = problem.mates
    earlier = mates & (order[:, None, :] < order[:, :, None])
    ties = (mates & (order[:, None, :] == order[:, :, None])).sum(-1) - 1
    errors = delivery.errors | {
        "shares sum to one": ((shares[..., None] * problem.member).sum(1) - 1).abs().amax(-1),
        "shares not negative": -shares.amin(-1),
        "order is a permutation": ((earlier.sum(-1) - order).abs() + ties).amax(-1),
        "minimum rate": (problem.min_rate - delivery.rates).amax(-1),
    }
    if point.time_share is not None:
        errors["time shares"] = (point.time_share.sum(-1) - 1).abs().maximum(-point.time_share.amin(-1))
    feasible = (torch.stack(list(errors.values())) <= TOLERANCE).all(0)
    rates = delivery.rates.nan_to_num(0, 0, 0)
    value = objective.value(problem, rates, problem.in_watts(delivery.spent))
    broken: dict[int, str] = {}
    if not (valid := feasible & ~value.isnan()).all():
        lost = objective.infeasible_value(problem)
        # A user's objective may prefer nothing to something, and still no infeasible draw may gain by it.
        value = torch.where(valid | ((value < lost) & objective.maximise), value, lost)
        for draw, what in _breaches(errors, ~feasible):
            broken[draw] = f"{broken[draw]}; {what}" if draw in broken else what
    sum_rate, outage = (rates * problem.user_weight).sum(-1), rates < problem.min_rate - TOLERANCE
    return Verification(rates, sum_rate, outage, feasible, [], value, dict(sorted(broken.items())), objective), errors


def _breaches(errors: Mapping[str, Tensor], among: Tensor) -> list[tuple[int, str]]:
    if not among.any():
        return []
    table, names = torch.stack(list(errors.values())).detach(), list(errors)
    broken = among & ~(table <= TOLERANCE)
    return [
        (draw, _describe_error(names[row], size))
        for (row, draw), size in zip(broken.nonzero().tolist(), table[broken].tolist(), strict=True)
    ]


def _describe_error(name: str, size: float) -> str:
    if size != size:
        return f"{name} is not a number"
    if name in ("power budget", "the surface's power"):
        return f"{name} is exceeded by {100 * size:.3g}%"
    return f"{name} is missed by {size:.3g} bit/s/Hz" if name == "minimum rate" else f"{name} is off by {size:.3g}"
