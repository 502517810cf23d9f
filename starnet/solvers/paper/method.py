"""The method `paper`."""

import functools
import logging

import torch

from starnet.errors import InputError
from starnet.solvers.conic.native.solver import LARGEST_COMPILED_BLOCK
from starnet.solvers.method import MOST_MATRICES, Method, Task, require_plain_formulation
from starnet.solvers.paper.baselines import (
    ExhaustiveOrders,
    RuleBeamsTwoLayer,
    combined_gain_order,
    count_orders,
    random_order,
)
from starnet.solvers.paper.two_layer import TwoLayer
from starnet.solvers.starts import RandomStart
from starnet.system.physics.allocation import best_of
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem

SLOW_ELEMENTS = 128
# A chunk is what an interruption loses, so on a CPU it is kept to seconds of work: draws times M³.
CPU_WORK = 2 * 10**6
# cvxpylayers takes seconds for each draw, and gains nothing from a batch but threads.
REFERENCE_DRAWS = 8


class Paper(Method):
    """Algorithm 3, or one of its baselines."""

    name = "paper"
    default_start = "random"
    takes = Method.takes | {"backend", "beams", "order", "trace"}
    advice = "the method 'fast' needs memory only linear in the elements"

    def accept(self, task: Task) -> None:
        require_plain_formulation(self, task)
        if task.options.beams != "optimised" and task.options.order != "equivalent":
            raise InputError("a baseline swaps one part of Algorithm 3; set beams or order, not both")
        if task.options.trace and not task.access.one_point:
            raise InputError("trace follows one search for the whole design, and under TDMA each slot has its own")
        if task.options.beams == "random" and not isinstance(task.start, RandomStart):
            raise InputError("random beams need the start 'random'")

    def check(self, problem: Problem, task: Task) -> None:
        _orders(problem, task)  # Refuses an exhaustive search that is too large.
        if problem.elements > SLOW_ELEMENTS:
            logging.getLogger(__name__).warning(
                "the method 'paper' takes minutes to hours for each draw of %d elements; 'fast' takes seconds",
                problem.elements,
            )

    def optimise(self, problem: Problem, task: Task) -> Outcome:
        return _two_layer(task)(problem, single_start(problem, task), task.surface, task.options.seed)

    def compiled(self, problem: Problem, task: Task) -> bool:
        return task.options.backend == "native" and problem.elements < LARGEST_COMPILED_BLOCK

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        """Mostly a step's Schur matrix and its blocks. A test holds the factors to the measured peak."""
        size, users, clusters, antennas = problem.elements + 1, problem.users, problem.clusters, problem.antennas
        largest = int(problem.member.sum(1).max())
        links = users if task.options.order == "equivalent" else users * (largest + 1) // 2
        rows, terms = 2 * links + size + 2, users * clusters + size
        total = 150 * (rows + terms) * terms + 1400 * size**2 + 900 * clusters * antennas**2
        if task.options.backend == "cvxpylayers":
            total += 20_000 * links * size**2
        starts = task.start.bytes_per_draw(problem, task.start.candidates)
        return total * _orders(problem, task) + starts + 64 * users * antennas * size

    def most_draws(self, problem: Problem, task: Task, device: torch.device) -> int:
        """On a GPU, each draw sends a block for every cluster, or for both sides, to one eigendecomposition."""
        most = MOST_MATRICES // max(problem.clusters, 2)
        if task.options.backend == "cvxpylayers":
            most = REFERENCE_DRAWS
        elif device.type == "cpu":
            most = min(max(CPU_WORK // problem.elements**3, 16), 256)
        return max(most // _orders(problem, task), 1)


def single_start(problem: Problem, task: Task) -> Point:
    """Algorithm 3 follows one point: the random start, the user's, or the best of a start's candidates."""
    return best_of(problem, task.candidates(problem, task.start.candidates))


def _orders(problem: Problem, task: Task) -> int:
    """How many decoding orders of each draw are solved side by side."""
    return count_orders(problem) if task.options.order == "exhaustive" else 1


def _two_layer(task: Task) -> TwoLayer:
    """Algorithm 3 itself, unless the options `beams` or `order` ask for a baseline."""
    options = task.options
    if options.beams != "optimised":
        return RuleBeamsTwoLayer(options.backend, options.beams, task.surface)
    if options.order == "exhaustive":
        return ExhaustiveOrders(options.backend)
    rules = {"combined": combined_gain_order, "random": functools.partial(random_order, seed=options.seed)}
    return TwoLayer(options.backend, order_rule=rules.get(options.order))  # type: ignore[arg-type]
