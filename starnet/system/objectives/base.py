"""What is optimised. An objective is defined by its value."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from starnet.core.aliases import keep_released_names
from starnet.core.batch import per_draw
from starnet.core.precision import solving
from starnet.core.registry import Registry, describe
from starnet.errors import InputError
from starnet.optim.lbfgs import maximise, with_gradient
from starnet.system.physics.allocation import Allocation, allocate
from starnet.system.physics.closed_form import ClosedFormAllocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import power_spent

# A rate's variable is the root of its surplus over the minimum, and could never leave 0.
LEAST_SURPLUS = 0.02
# The smoothing of each stage in the search for the best shares, and its iterations.
SHARING_SMOOTHING = (0.1, 0.01, 0.001)
SHARING_ITERATIONS = 30
# Raw starts are tried at so many powers, each this share of the one before.
POWER_STEPS, POWER_STEP = 16, 0.25
# A user's objective is probed at rates and powers in this range. Past this degree, its logarithm is maximised.
PROBED_DECADES, PROBES, STEEP_DEGREE = (-2, 1), 32, 1.5
RENAMED = {
    "dimmed": "initial_power",
    "forfeit": "infeasible_value",
    "has_leaders": "spare_power_to_last",
    "stride": "doubling_gain",
}


class Objective:
    """A function of the users' rates and the power spent, optimised under the minimum rates and the budget.

    A subclass that sets `name` is registered under it, and needs only `value`:

    >>> class Fair(Objective):
    ...     name, label, unit = "fair", "Sum of log rates", ""
    ...     def value(self, problem, rates, watts):
    ...         return rates.log().sum(-1)

    The other methods say how to search. As they stand, every user's rate is a variable, and Lemma 2 tells whether the
    beams can carry those rates. An objective with a closed form overrides them to need fewer.
    """

    name: str = "objective"
    label: str = "Objective"
    unit: str = ""
    maximise: ClassVar[bool] = True
    # Whether the best design may spend less than the budget.
    saves_power: ClassVar[bool] = True
    # Whether the budget only decides feasibility, so that the search need not know it.
    ignores_budget: ClassVar[bool] = False
    # Whether one user of each cluster takes the spare power, as the heuristic and learned starts assume.
    spare_power_to_last: ClassVar[bool] = False
    # Whether the other users' rates still count when wrong channel knowledge puts one in outage.
    survives_outage: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        keep_released_names(cls, RENAMED)
        OBJECTIVES.add(cls)

    def value(self, problem: Problem, rates: Tensor, watts: Tensor) -> Tensor:
        """rates [..., K] in bit/s/Hz and watts [...] → [...]; differentiable."""
        raise NotImplementedError(f"the objective '{self.name}' must define value(problem, rates, watts)")

    def check(self, problem: Problem) -> None:
        """Refuse a problem for which the objective means nothing."""

    def infeasible_value(self, problem: Problem) -> Tensor:
        """[B]: the value of an infeasible draw, which counts as spending the whole budget and delivering nothing."""
        nothing = torch.zeros_like(problem.min_rate)
        value, worst = self.value(problem, nothing, problem.in_watts(1 + nothing[..., 0])), self.sign * -torch.inf
        return torch.where(value.isfinite(), value, worst)

    @property
    def sign(self) -> int:
        return 1 if self.maximise else -1

    def start_power(self, problem: Problem) -> Tensor | None:
        """[B]: the share of the budget for which starts are made, if not for all of it."""
        return None

    def initial_power(self, problem: Problem, points: Point, apply_gain: Callable[[Problem, Point], Point]) -> Point:
        """Raw starts [B, S, ...] at the power that suits the best of them. The ascent's unit is measured there."""
        with_starts = problem.with_start_axis()

        def best_merit(step: int) -> Tensor:
            trial = apply_gain(with_starts, replace(points, beams=points.beams * POWER_STEP ** (step / 2)))
            return self.merit(with_starts, trial, allocate(with_starts, trial)).amax(1)

        steps = torch.stack([best_merit(step) for step in range(POWER_STEPS)]).argmax(0)
        return replace(points, beams=points.beams * per_draw(POWER_STEP ** (steps.double() / 2), points.beams))

    def variables(self, problem: Problem, rates: Callable[[], Tensor], starting: bool = False) -> Tensor:
        """[..., E]: the objective's own variables, at a design whose rates can be asked for."""
        return (rates() - problem.min_rate).clamp(min=LEAST_SURPLUS if starting else 0).sqrt()

    def demands(self, problem: Problem, variables: Tensor) -> Tensor:
        """[..., K]: the rates that the beams must carry."""
        return problem.min_rate + variables.square()

    def estimate(self, problem: Problem, allocation: ClosedFormAllocation, variables: Tensor) -> Tensor:
        """[...]: a smooth form of the value, for as long as no cluster is overloaded."""
        return self.value(problem, allocation.demands, allocation.watts)

    def utility(self, problem: Problem, value: Tensor) -> Tensor:
        """What the ascent maximises: it rises with the objective's merit."""
        return self.sign * value

    @solving
    def scale(self, problem: Problem, points: Callable[[], Point]) -> Tensor | None:
        """[B, 1]: a unit for the utility near the points [B, S, ...] of a problem with a start axis; None if 1 will do.

        The penalty on overload must outweigh the objective, whatever the objective's unit.
        """
        point = points()
        rates = allocate(problem, point).rates.maximum(problem.min_rate + 10 * LEAST_SURPLUS)
        inputs = torch.cat([rates, problem.in_watts(power_spent(problem, point))[..., None]], -1)
        utility = with_gradient(lambda both: self.utility(problem, self.value(problem, both[..., :-1], both[..., -1])))
        _, gradient = utility(inputs)
        change = (gradient * inputs).abs().sum(-1).nan_to_num(0, 0, 0).mean(1, keepdim=True)
        return torch.where(change > 0, change / 10, 1)

    def doubling_gain(self, utility: Tensor) -> Tensor | float:
        """The gain in utility that stands for doubling the value, against which progress is measured."""
        return 10.0

    def trim(self, problem: Problem, point: Point) -> Point:
        """An exact last step on the beams."""
        return point

    @solving
    def allocate(self, problem: Problem, point: Point, order: Tensor | None = None) -> Allocation:
        """The best order and shares at a point."""
        plain, with_starts, points = (
            allocate(problem, point, order),
            problem.with_start_axis(),
            point.map(lambda x: x[:, None]),
        )
        scale, variables = (
            self.scale(with_starts, lambda: points),
            self.variables(with_starts, lambda: plain.rates[:, None], True),
        )
        for smoothing in SHARING_SMOOTHING:

            def value(variables: Tensor, smoothing: float = smoothing) -> Tensor:
                allocation = ClosedFormAllocation(with_starts, points, self.demands(with_starts, variables))
                utility = self.utility(with_starts, self.estimate(with_starts, allocation, variables))
                return (utility if scale is None else utility / scale) - allocation.penalty(smoothing)

            variables, _ = maximise(with_gradient(value), variables, 2.0, SHARING_ITERATIONS)
        found = allocate(problem, point, order, self.demands(problem, variables[:, 0]))
        return found.where(self.merit(problem, point, found) > self.merit(problem, point, plain), plain)

    def merit(self, problem: Problem, point: Point, allocation: Allocation) -> Tensor:
        """[B]: higher is better, and any feasible design is above any infeasible one."""
        value = self.sign * self.value(problem, allocation.rates, problem.in_watts(power_spent(problem, point)))
        return torch.where(
            allocation.feasible, value.nan_to_num(-1e99).clamp(min=-1e99), 1e100 * (allocation.merit - 1)
        )


keep_released_names(Objective, RENAMED)
OBJECTIVES = Registry("objective", Objective, {"min-rate": "max-min", "max-power": "sum-rate"})


@dataclass(frozen=True)
class FunctionObjective(Objective):
    """A user's function of rates [R, K] and watts [R] → [R], maximised. The rows are designs, of any draws."""

    function: Callable[[Tensor, Tensor], Tensor]

    def __post_init__(self) -> None:
        name = describe(self.function)
        vars(self).update(name=name, label="Objective" if name == "<lambda>" else name, _steepness={})

    def value(self, problem: Problem, rates: Tensor, watts: Tensor) -> Tensor:
        rates, watts = torch.broadcast_tensors(rates, watts[..., None])
        rows = rates.double().flatten(0, -2)
        value = self.function(rows, watts[..., 0].double().flatten())
        if not isinstance(value, Tensor) or value.shape != rows.shape[:1] or not value.is_floating_point():
            found = f"{value.dtype} of shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"objective: expected a real tensor with one value for each row of rates, found {found}")
        # A function of the watts alone still has a gradient, of 0, in the rates.
        return (value + 0 * rows[:, 0]).to(rates.dtype).view(rates.shape[:-1])

    def utility(self, problem: Problem, value: Tensor) -> Tensor:
        """A product of rates changes by many decades on the way up, and no one penalty could keep pace with it."""
        known = vars(self)["_steepness"]
        if problem.users not in known:
            known[problem.users] = self._probe(problem)
        sign, bound = known[problem.users]
        return sign * (sign * (value - bound)).clamp(min=torch.finfo(value.dtype).tiny).log() if sign else value

    def _probe(self, problem: Problem) -> tuple[int, float]:
        """If the function leaves a bound like a high power of its inputs: on which side it lies, and that bound."""
        low, high = PROBED_DECADES
        shares = torch.rand(PROBES, problem.users + 1, generator=torch.Generator().manual_seed(0), device="cpu")
        # Each row has a level of its own, so that the probes reach from all low to all high.
        levels = torch.linspace(0, 1, PROBES, dtype=torch.float64, device="cpu")[:, None]
        inputs = (10 ** (low + (high - low) * (0.8 * levels + 0.2 * shares))).to(problem.device)
        value, gradient = with_gradient(lambda both: self.value(problem, both[:, 1:], both[:, 0]))(inputs)
        floor = float(self.value(problem, 0 * inputs[:, 1:], inputs[:, 0]).detach().min())
        sign, bound = (1, floor) if math.isfinite(floor) else (-1, 0.0)
        distance = sign * (value - bound)
        steep = (distance >= 0).all() and ((gradient * inputs).sum(1) / distance).abs().median() > STEEP_DEGREE
        return (sign if steep else 0), bound

    def check(self, problem: Problem) -> None:
        def value(inputs: Tensor) -> Tensor:
            if not (found := self.function(inputs[:, 1:], inputs[:, 0])).requires_grad:
                raise InputError("objective: expected a differentiable function; use torch's operations throughout")
            return found

        inputs = torch.ones(problem.users + 1, problem.users + 1, dtype=torch.float64, device=problem.device)
        try:
            self.value(problem, inputs[:, 1:], inputs[:, 0])
            with_gradient(value)(inputs)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"objective: it is given rates [R, {problem.users}] and watts [R] as float64 tensors that need "
                f"gradients, and raised {type(error).__name__}: {error}"
            ) from error
