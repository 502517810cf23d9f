"""The objectives for which the power shares have a closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.system.objectives.base import Objective
from starnet.system.physics.allocation import SINR_FLOOR, Allocation, allocate, order_by, required_shares
from starnet.system.physics.closed_form import TINY, ClosedFormAllocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import (
    airtime,
    decoded_later,
    effective_sinr,
    limiting_sinr,
    noise_power,
    signal_and_interference,
)

# Logarithms of the value are maximised at this scale, which is about that of a sum rate's gradient.
LOG_SCALE = 4.0
# An exact step stops this far inside a constraint, so that rounding cannot cross it.
INSIDE = 1e-9
# The common rate is found by rounds of a grid on its logarithm: 16^6 values from 1e-9 to 100 bit/s/Hz.
GRID, GRID_ROUNDS, LOWEST_RATE, HIGHEST_RATE = 16, 6, 1e-9, 100.0
FIRST_COMMON_RATE = 0.5
# The users share the surface and the antennas, which costs about this factor in power over their best cases.
SHARING_LOSS = 10.0


def _power_for_minimum_rates(problem: Problem) -> Tensor:
    """[B]: a rough estimate, as a share of the budget. In watts it does not depend on the budget."""
    snr = problem.user_snr().clamp(min=1e-300)
    need, _ = required_shares(problem.min_rate, decoded_later(problem, order_by(problem, snr)), 1 / snr)
    return (SHARING_LOSS * need.sum(-1)).clamp(1e-20, 1e6)


class ClosedForm(Objective):
    """Every user but a cluster's last gets just its minimum rate, by Theorem 1."""

    def initial_power(self, problem: Problem, points: Point, apply_gain: Callable[[Problem, Point], Point]) -> Point:
        return points

    def variables(self, problem: Problem, rates: Callable[[], Tensor], starting: bool = False) -> Tensor:
        return problem.min_rate[..., :0]

    def demands(self, problem: Problem, variables: Tensor) -> Tensor:
        return problem.min_rate

    def estimate(self, problem: Problem, allocation: ClosedFormAllocation, variables: Tensor) -> Tensor:
        return self.value(problem, allocation.rates, allocation.watts)

    def utility(self, problem: Problem, value: Tensor) -> Tensor:
        return LOG_SCALE * (value + TINY).log()

    def scale(self, problem: Problem, points: Callable[[], Point]) -> None:
        return None

    def doubling_gain(self, utility: Tensor) -> Tensor | float:
        return LOG_SCALE

    def allocate(self, problem: Problem, point: Point, order: Tensor | None = None) -> Allocation:
        return allocate(problem, point, order)


class SumRate(ClosedForm):
    """Σ_k weight_k R_k."""

    name, label, unit = "sum-rate", "Sum rate", "bit/s/Hz"
    saves_power, spare_power_to_last, survives_outage = False, True, True

    def value(self, problem: Problem, rates: Tensor, watts: Tensor) -> Tensor:
        return (rates * problem.user_weight).sum(-1)

    def utility(self, problem: Problem, value: Tensor) -> Tensor:
        return value / problem.weight.amax(-1).clamp(min=TINY)

    def doubling_gain(self, utility: Tensor) -> Tensor:
        return utility.abs()


@dataclass(frozen=True)
class EnergyEfficiency(ClosedForm):
    """The sum rate over the power drawn, P / amplifier_efficiency + static_power_watts + M · element_power_watts."""

    amplifier_efficiency: float = 0.5
    static_power_watts: float = 1.0
    element_power_watts: float = 0.01
    name, label, unit = "energy-efficiency", "Energy efficiency", "bit/J/Hz"
    spare_power_to_last, survives_outage = True, True

    def idle_watts(self, problem: Problem) -> float:
        return self.static_power_watts + (problem.elements + problem.hidden_elements) * self.element_power_watts

    def start_power(self, problem: Problem) -> Tensor:
        """The best transmit power is of the order of the idle power, however large the budget is."""
        idle = self.amplifier_efficiency * self.idle_watts(problem) / problem.in_watts(problem.weight.new_ones(1))
        return _power_for_minimum_rates(problem).maximum(idle).clamp(max=1)

    def value(self, problem: Problem, rates: Tensor, watts: Tensor) -> Tensor:
        drawn = watts / self.amplifier_efficiency + self.idle_watts(problem)
        return (rates * problem.user_weight).sum(-1) / drawn.clamp(min=1e-30)


class MinPower(ClosedForm):
    """The least transmit power that meets the minimum rates."""

    name, label, unit = "min-power", "Transmit power", "dBm"
    maximise, ignores_budget = False, True

    def value(self, problem: Problem, rates: Tensor, watts: Tensor) -> Tensor:
        return 10 * watts.clamp(min=1e-33).log10() + 30

    def check(self, problem: Problem) -> None:
        if len(idle := (problem.min_rate == 0).all(-1).nonzero()):
            raise InputError(
                f"the objective 'min-power' needs a minimum rate above 0, and draw {int(idle[0])} has none; "
                "sending nothing would be best"
            )

    def start_power(self, problem: Problem) -> Tensor:
        return _power_for_minimum_rates(problem)

    def utility(self, problem: Problem, value: Tensor) -> Tensor:
        return -LOG_SCALE * math.log(10) / 10 * value

    def trim(self, problem: Problem, point: Point) -> Point:
        """Shrink each slot's beams until a load is 1. At t times the power a load is A + B / t."""
        signal, interference = signal_and_interference(problem, point)
        noise = noise_power(problem, point.theta)
        later = decoded_later(problem, order_by(problem, signal / (interference + noise)))
        need, _ = required_shares(problem.min_rate / airtime(problem, point), later, 1 / signal.clamp(min=SINR_FLOOR))
        steady, falling = ((problem.member * (need * part)[..., None]).sum(1) for part in (interference, noise))
        least = torch.where(steady < 1 - INSIDE, falling / (1 - INSIDE - steady), 1).clamp(max=1)
        share = ((problem.slots * least[:, None]).amax(-1, keepdim=True) * problem.slots).sum(1)
        return replace(point, beams=point.beams * share.sqrt()[..., None])


class MaxMin(ClosedForm):
    """The least user's rate. Its one variable is the logarithm of a rate that every user demands."""

    name, label, unit = "max-min", "Least rate", "bit/s/Hz"
    saves_power = False

    def value(self, problem: Problem, rates: Tensor, watts: Tensor) -> Tensor:
        return rates.amin(-1)

    def variables(self, problem: Problem, rates: Callable[[], Tensor], starting: bool = False) -> Tensor:
        if starting:
            return torch.full_like(problem.min_rate[..., :1], math.log(FIRST_COMMON_RATE))
        return (rates().amin(-1, keepdim=True) + LOWEST_RATE).log()

    def demands(self, problem: Problem, variables: Tensor) -> Tensor:
        return problem.min_rate.maximum(variables.exp())

    def estimate(self, problem: Problem, allocation: ClosedFormAllocation, variables: Tensor) -> Tensor:
        return variables[..., 0].exp()

    def allocate(self, problem: Problem, point: Point, order: Tensor | None = None) -> Allocation:
        """Raise the common rate until a load is 1."""
        sinr, with_starts = effective_sinr(problem, point), problem.with_start_axis()
        later = decoded_later(problem, order_by(problem, sinr) if order is None else order)
        inverse_sinr = 1 / limiting_sinr(sinr, later).clamp(min=SINR_FLOOR)
        time = airtime(with_starts, point.map(lambda value: value[:, None]))
        low, step = torch.full_like(sinr[:, :1, None], math.log(LOWEST_RATE)), math.log(HIGHEST_RATE / LOWEST_RATE)
        grid_points, member = (
            torch.arange(1, GRID, dtype=sinr.dtype, device=sinr.device)[:, None],
            problem.member.to(sinr.dtype),
        )
        for _ in range(GRID_ROUNDS):
            step /= GRID
            need, _ = required_shares(
                self.demands(with_starts, low + step * grid_points) / time, later[:, None], inverse_sinr[:, None]
            )
            low = low + step * (need @ member <= 1 - INSIDE).all(-1, keepdim=True).sum(1, keepdim=True).to(low.dtype)
        # A user who receives nothing makes any common rate unaffordable, but not the minimum rates.
        common = torch.where(low[:, 0] > math.log(LOWEST_RATE), low[:, 0], -torch.inf)
        return allocate(problem, point, order, self.demands(problem, common))
