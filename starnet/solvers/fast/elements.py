"""Local search that changes single elements of the surface.

Changing element m by Δ adds g_km Δ (F_m w_c) to what user k receives of beam c. So all the changes of all the elements
cost about as much as a few evaluations of the channels.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from starnet.optim.race import Stage, until_converged
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.system.physics.problem import Problem
from starnet.system.physics.rates import combined_channels, effective_sinr
from starnet.system.surfaces import Surface

# Each round refits the beams to so many single changes, and to these shares of all the changes that help.
SINGLE_CHANGES, JOINT_SHARES = 5, (0.2, 0.5, 1.0)
# The smallest relative gain that exceeds the rounding of single precision.
LEAST_GAIN = 2e-6
MOST_ROUNDS = 200
ALTERNATIONS = 2
# So many changes of a draw are scored at once, which bounds the memory.
CHANGES_AT_ONCE = 256


def search_elements(population: Population, fit: Stage) -> Population:
    """From one design for each draw, try the most promising changes with refitted beams, for as long as one helps."""
    terms = Terms(fit.smoothing, projected=True)

    def one_round(part: Population) -> Population:
        return part.joined(_changed(part, *_best_changes(part, terms)).maximise(fit, terms)).best(1)

    def improving(before: Population, after: Population) -> Tensor:
        return _gain(after, after.value - before.value)[:, 0] > fit.tolerance / 10

    return until_converged(population, one_round, improving, MOST_ROUNDS)[0]


def alternate(population: Population, fit: Stage) -> Population:
    """From each of many designs, give every element its best coefficients for the beams, refit those, and so on."""
    terms, penalised = Terms(fit.smoothing, projected=True), population.penalised
    for _ in range(ALTERNATIONS):
        found = [_best_changes(replace(population, position=one), terms) for one in population.position.split(1, 1)]
        theta, gains = (torch.stack(parts, 1) for parts in zip(*found, strict=True))
        theta = theta.where(gains[:, :, None] > 0, penalised.theta(population.position))
        population = replace(population, position=penalised.with_theta(population.position, theta)).maximise(fit, terms)
    return population


def changes_bytes(problem: Problem) -> int:
    """A generous estimate of the memory that scoring one draw's changes takes."""
    users = problem.users
    return max(CHANGES_AT_ONCE, problem.elements) * (users * (40 * problem.clusters + 14 * users + 60) + 200)


def without_improving_change(population: Population, last: Stage) -> Population:
    """For a polished design: make any change that helps with the beams as they are, and polish again."""
    terms = Terms(last.smoothing, projected=True)
    draws = torch.arange(len(population), device=population.value.device)
    part = population
    for _ in range(MOST_ROUNDS):
        theta, gains = _best_changes(part, terms)
        if len(helped := (_gain(part, gains).amax(1) > LEAST_GAIN).nonzero()[:, 0]) == 0:
            break
        draws, before = draws[helped], part[helped]
        changed = _changed(before, theta[helped], gains[helped]).maximise(last._replace(rounds=1), terms).best(1)
        part = changed.maximise(last, terms)
        population = population.with_draws(draws, part)
    return population


def _gain(population: Population, change: Tensor) -> Tensor:
    return change / population.penalised.objective.doubling_gain(population.value)


def _alternatives(surface: Surface, theta: Tensor) -> Tensor:
    """[B, 1, 2, M] → [B, Q, 2, M]: every element turned by another allowed phase, or with its sides exchanged.

    Past 3 bits, the turns are the powers of two.
    """
    bits = int(surface.bits or 2)
    steps = [*range(1, 2**bits)] if bits <= 3 else [sign * 2**bit for bit in range(bits) for sign in (1, -1)][:-1]
    turns = [complex(math.cos(angle), math.sin(angle)) for angle in (2 * math.pi * step / 2**bits for step in steps)]
    factors, exchanged = [(turn, turn) for turn in turns], []
    if surface.sides(theta.shape[-1], theta.device).all(0).any():
        factors = [
            *(factors if surface.restricted else ()),
            *((turn, 1) for turn in turns),
            *((1, turn) for turn in turns),
        ]
        exchanged = [(turn, turn) for turn in (1, *turns)] if surface.restricted else []
    rotated = theta * theta.new_tensor(factors + exchanged)[..., None]
    return torch.cat([rotated[:, : len(factors)], rotated[:, len(factors) :].flip(-2)], 1)


def _best_changes(population: Population, terms: Terms) -> tuple[Tensor, Tensor]:
    """Each element's best other coefficients [B, 2, M], and what they alone would gain [B, M] with the same beams."""
    penalised, problem = population.penalised, population.penalised.problem
    beams, theta, extras = penalised.split(population.position)
    theta = penalised.project(theta)
    point, options = penalised.point(beams, theta, extras), penalised.project(_alternatives(penalised.surface, theta))
    received = combined_channels(problem, point.theta) @ point.beams.mT
    # An active surface's gain is the same for every element.
    changes = (options - theta) * (point.theta.norm(dim=(-2, -1)) / theta.norm(dim=(-2, -1)))[..., None, None]
    incident = (problem.incoming @ point.beams.mT)[..., None, :]

    def value_with(received: Tensor) -> Tensor:
        return penalised.value(point, extras, terms, effective_sinr(problem, point, received))

    def values(changes: Tensor) -> Tensor:
        by_user = changes.take_along_dim(problem.side[..., None], 2) * problem.outgoing
        return value_with((received[:, None] + by_user.mT[..., None] * incident).flatten(1, 2))

    groups = changes.split(max(CHANGES_AT_ONCE // problem.elements, 1), 1)
    gains = (torch.cat([values(group) for group in groups], 1) - value_with(received)).unflatten(
        1, (-1, problem.elements)
    )
    unchanged = (options - theta).abs().amax(-2) < 1e-5
    gains, best = gains.nan_to_num(-torch.inf).masked_fill(unchanged, -torch.inf).max(1)
    return options.take_along_dim(best[:, None, None], 1)[:, 0], gains


def _changed(population: Population, theta: Tensor, gains: Tensor) -> Population:
    """Several designs for each draw: with one of the best changes each, and with many that help at once."""
    penalised, rank = population.penalised, gains.argsort(dim=1, descending=True, stable=True).argsort(1)[:, None]
    single = rank == torch.arange(SINGLE_CHANGES, device=rank.device)[:, None]
    counts = (gains > 0).sum(1)[:, None, None] * gains.new_tensor(JOINT_SHARES)[:, None]
    chosen = torch.cat([single, rank < counts.clamp(min=2)], 1)
    theta = theta[:, None].where(chosen[:, :, None], penalised.project(penalised.theta(population.position)))
    return replace(
        population, position=penalised.with_theta(population.position.expand(-1, chosen.shape[1], -1), theta)
    )
