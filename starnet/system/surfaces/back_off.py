"""Amplifier back-off: letting an active surface stay below its limit.

A search spends the whole limit. Beside a direct link, that can add more noise than signal.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from starnet.system.physics.allocation import allocate
from starnet.system.physics.outcome import Outcome, equally_long
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import noise_power, signal_and_interference

# The factor on the coefficients that tells whether less would be better.
TRIAL_FACTOR = 0.9
# The factor on the limit, in each step.
BACK_OFF = 0.2
BACK_OFF_STEPS = 16
# A user's noise with the surface's, over that without, below which there is nothing to win.
LEAST_NOISE_RISE = 1.01


def with_back_off(
    problem: Problem, search: Callable[[Problem], Outcome], merit: Callable[[Problem, Point], Tensor]
) -> Outcome:
    """The search's outcome. A draw that would gain from less power is searched again under ever lower limits."""
    outcome = trial = search(problem)
    if problem.direct is None:
        return outcome
    draws = torch.arange(len(problem), device=problem.device)
    for step in range(1, BACK_OFF_STEPS + 1):
        if len(draws := draws[_may_gain_from_less(problem[draws], trial.point)]) == 0:
            break
        part = problem[draws]
        outcome, trial = equally_long([outcome, search(limited_to(part, BACK_OFF**step))])
        best = outcome[draws]
        new, old = (merit(part, each.point) for each in (trial, best))
        outcome = outcome.put(draws, trial.where(new > old, best))
    return outcome


def _may_gain_from_less(problem: Problem, point: Point) -> Tensor:
    """[B]. A user gains if the direct link's share of its signal's amplitude passes its receiver's share of the noise.

    That holds whatever the objective, and even where weaker coefficients would first spoil the beams' nulls.
    """
    noise = torch.as_tensor(noise_power(problem, point.theta), device=problem.device)
    whole, direct = (signal_and_interference(problem, replace(point, theta=scale * point.theta))[0] for scale in (1, 0))
    noise_dominates = (noise > LEAST_NOISE_RISE) & (direct * noise.square() > whole)
    weaker = replace(point, theta=TRIAL_FACTOR * point.theta)
    return noise_dominates.any(-1) | (allocate(problem, weaker).merit > allocate(problem, point).merit)


def limited_to(problem: Problem, share: Tensor | float) -> Problem:
    """With this share [B] of the surface's limit."""
    assert problem.amplifier is not None
    return replace(problem, amplifier=replace(problem.amplifier, limit=problem.amplifier.limit * share))
