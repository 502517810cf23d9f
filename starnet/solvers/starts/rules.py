"""Starting points that need no learning."""

import torch

from starnet.core.batch import normalise
from starnet.core.precision import inferring
from starnet.kernels import runtime
from starnet.solvers.starts.base import Maturity, Start, on_constraints
from starnet.solvers.starts.kernel_support import by_kernel
from starnet.solvers.starts.updates import Updates
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.random_streams import gaussian, scrambled
from starnet.system.surfaces import Surface

HEURISTIC_UPDATES = 12
# Past so many choices of last-decoded users, trying each with other first beams gains more than a further choice.
LEAST_CHOICES, REPEATS = 16, 3
# The step in θ, and the factor by which it shrinks in each update.
FIRST_STEP, DECAY = 1.5, 0.85
MOMENTUM = 0.6
# How far the users' priorities move towards their targets in each update.
ADAPTATION = 0.2
SCHEDULE = {"updates": HEURISTIC_UPDATES, "first_step": FIRST_STEP, "decay": DECAY}
SCHEDULE |= {"momentum": MOMENTUM, "adaptation": ADAPTATION}


def random_start(problem: Problem, surface: Surface, count: int, seed: int) -> Point:
    """Gaussian beams and coefficients, scaled onto the constraints.

    All draws share the random numbers, turned by phases taken from their own channels. So the starts differ from
    draw to draw, yet depend neither on a draw's place in its batch nor on the channels' scale.
    """
    entries = problem.clusters * problem.antennas
    numbers = gaussian(seed, (count, entries + 2 * problem.elements), problem)
    beams = numbers[:, :entries].unflatten(1, (problem.clusters, -1))
    theta = numbers[:, entries:].unflatten(1, (2, -1))
    beam_turn, theta_turn = (scrambled(link[:, :1, None]) for link in (problem.incoming, problem.outgoing))
    return Point(normalise(beams * beam_turn, (2, 3)), surface.relax(theta * theta_turn))


@inferring
def heuristic_start(problem: Problem, surface: Surface, count: int, seed: int) -> Point:
    """For each of the strongest choices of last-decoded users, a few closed-form updates with weights set by rule."""
    return on_constraints(heuristic_points(problem, surface, count, seed), problem, surface)


def heuristic_points(problem: Problem, surface: Surface, count: int, seed: int) -> Point:
    """The heuristic start as it is worked out, in single precision, which is all that `fast` needs."""
    choices = min(count, max(count // REPEATS, LEAST_CHOICES))
    if runtime.enabled(problem.device) and type(surface).relax is Surface.relax:
        return by_kernel(problem, surface, choices, count, seed, SCHEDULE)
    updates = Updates(problem.single_precision(), surface)
    last_decoded = updates.last_decoded(choices).repeat(1, -(-count // choices), 1)[:, :count]
    point = updates.initial(last_decoded, seed)
    theta, before, priorities = point.theta, point.theta, last_decoded + 0.01
    beams, reception = updates.first_update(point, priorities)
    for index in range(HEURISTIC_UPDATES):
        priorities = torch.lerp(priorities, updates.priorities(reception, last_decoded), ADAPTATION)
        step = FIRST_STEP * DECAY**index * updates.theta_gradient(reception, beams, priorities, priorities)
        theta, before = surface.relax(theta + step + MOMENTUM * (theta - before)), theta
        combined = updates.combined(theta)
        beams = updates.beams(combined, reception, priorities, priorities, priorities @ updates.member)
        reception = updates.receive(combined, beams)
    return Point(beams, theta)


class RandomStart(Start):
    name = "random"
    candidates, maturity = 1, Maturity.RAW
    __call__ = staticmethod(random_start)


class HeuristicStart(Start):
    name = "heuristic"
    __call__ = staticmethod(heuristic_start)
