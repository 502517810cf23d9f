"""The interface of a method, and the task that it is given."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch

from starnet.core.history import HISTORY, read_history
from starnet.core.limits import MAX_DRAWS
from starnet.core.precision import inferring, solving
from starnet.core.registry import Registry, describe, is_built_in
from starnet.core.status import Status
from starnet.errors import InputError
from starnet.solvers.starts import Start
from starnet.system.channels import Channels
from starnet.system.formulation import Formulation
from starnet.system.objectives import FunctionObjective, SumRate
from starnet.system.options import SolveOptions
from starnet.system.physics.allocation import TOLERANCE, in_double_precision
from starnet.system.physics.outcome import Outcome, equally_long
from starnet.system.physics.problem import Point, Problem
from starnet.system.results.design import as_outcome
from starnet.system.results.scoring import certified
from starnet.system.surfaces import Surface
from starnet.system.surfaces.fixed import folded

# Stronger channels would overflow single precision. What is feasible under more noise stays feasible under less.
HIGHEST_SNR = 1e13
# cuSOLVER's batched routines are reported to fail above about 32,000 matrices.
MOST_MATRICES = 16_384


@dataclass(frozen=True, eq=False)
class Task(Formulation):
    """All five parts of a call of `solve`, and its options."""

    options: SolveOptions
    method: "Method"
    start: Start

    @property
    def built_in(self) -> bool:
        """Whether no code or network of the user's runs while a chunk is solved."""
        parts = (self.method, self.surface, self.access, self.objective, self.start)
        own = self.method.foreign or isinstance(self.objective, FunctionObjective)
        return not own and all(is_built_in(type(part)) for part in parts) and not getattr(self.start, "network", None)

    def check(self, channels: Channels) -> Problem:
        problem = super().check(channels)
        self.method.check(self.piece(problem), self)
        return problem

    def piece(self, problem: Problem) -> Problem:
        """The problem as the method's `optimise` will see it."""
        return self.access.pieces(self.without_fixed_surface(problem)[0])

    def without_fixed_surface(self, problem: Problem) -> tuple[Problem, "Task", torch.Tensor | None]:
        """If no method may choose the coefficients: the problem and task with them in the direct link, and they."""
        if (theta := self.surface.fixed(problem, self.options.seed)) is None:
            return problem, self, None
        return folded(problem, theta), replace(self, surface=Surface()), theta

    def candidates(self, problem: Problem, count: int) -> Point:
        """Starting points [B, count, ...]."""
        found = _answer(self.start.__call__, self.surface.as_passive(problem), self.surface, count, self.options.seed)
        point = _checked(found, problem, f"the start '{self.start.name}'", several=True)
        return point.map(lambda value: value[:, None]) if point.beams.ndim == 3 else point

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"start": self.start.name} if "start" in self.method.takes else {})


class Method:
    """An algorithm. A subclass that sets `name` is registered under it, and needs only `optimise`:

    >>> class BestStart(Method):
    ...     name = "best-start"
    ...     def optimise(self, problem, task):
    ...         return task.candidates(problem, 1).map(lambda value: value[:, 0])

    For an algorithm in watts, pass `solve` a plain function of the channels instead.
    """

    name: str = "method"
    default_start: ClassVar[str] = "heuristic"
    # The options, of those that not every method has, that this one reads.
    takes: ClassVar[frozenset[str]] = frozenset({"start", "effort", "rate_margin", "differentiable"})
    # Whether its designs are a user's, whose broken constraints deserve a word.
    foreign: ClassVar[bool] = False
    # Whether, with built-in parts, it can run in inference mode, where small operators cost less.
    infers: ClassVar[bool] = False
    # Said when one draw does not fit in memory.
    advice: ClassVar[str] = "lower the effort or the sizes"

    def __init_subclass__(cls) -> None:
        METHODS.add(cls)

    def optimise(self, problem: Problem, task: Task) -> Point | Outcome:
        """The best point [B, ...] that the method finds. The access scheme and a fixed surface are already seen to."""
        raise NotImplementedError(f"the method '{self.name}' must define optimise(problem, task)")

    def accept(self, task: Task) -> None:
        """Refuse parts and options that the method cannot serve."""

    def check(self, problem: Problem, task: Task) -> None:
        """Refuse, or warn of, a problem that the method cannot serve well."""

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        """A generous estimate of the peak working memory."""
        return 256 * problem.elements * (problem.users + problem.antennas)

    def compiled(self, problem: Problem, task: Task) -> bool:
        """Whether the CPU's kernels can do nearly all the work. Chunks are then solved on several threads at once."""
        return False

    def most_draws(self, problem: Problem, task: Task, device: torch.device) -> int:
        """Past this, a larger chunk gains nothing, or is unsafe."""
        return 1024 if device.type == "cpu" else MOST_MATRICES

    def __call__(self, channels: Channels, problem: Problem, task: Task) -> Outcome:
        """`problem` is `task.problem(channels)`, on the device that is to solve it."""
        return (inferring if self.infers and task.built_in else solving)(self._solve)(problem, task)

    def _solve(self, problem: Problem, task: Task) -> Outcome:
        problem, task, theta = task.without_fixed_surface(problem.capped(HIGHEST_SNR))
        outcome = self._with_margin(problem, task)
        if theta is None:
            return outcome
        slots = outcome.point.theta.shape[:-2]
        theta = theta.view(len(theta), *[1] * (len(slots) - 1), 2, -1).expand(*slots, -1, -1).contiguous()
        return replace(outcome, point=replace(outcome.point, theta=theta))

    def _with_margin(self, problem: Problem, task: Task) -> Outcome:
        """Draws that cannot afford the margin are solved without it."""

        def optimise(piece: Problem) -> Outcome:
            if isinstance(found := _answer(self.optimise, piece, task), Outcome):
                return found.detach()
            point = _checked(found, piece, f"the method '{self.name}'")
            return Outcome.of(point, task.objective.allocate(piece, point))

        margin = task.options.rate_margin
        if margin == 0:
            return task.access.solve(problem, optimise)
        raised = replace(problem, min_rate=problem.min_rate + margin * (problem.min_rate > 0).double())
        outcome = task.access.solve(raised, optimise)
        if len(missed := (outcome.status == Status.INFEASIBLE).nonzero()[:, 0]) == 0:
            return outcome
        logging.getLogger(__name__).warning("%d draw(s) cannot meet the rate margin; solving them without", len(missed))
        outcome, plain = equally_long([outcome, task.access.solve(problem[missed], optimise)])
        return outcome.put(missed, replace(plain, sdp_solves=plain.sdp_solves + outcome.sdp_solves[missed]))


METHODS = Registry("method", Method)


def _answer(function: Callable[..., Any], *arguments: Any) -> Any:
    """A user's code runs with gradients on, as it would anywhere else."""
    with torch.set_grad_enabled(not is_built_in(function)):
        return function(*arguments)


def _checked(found: Any, problem: Problem, source: str, several: bool = False) -> Point:
    """A part's point for every draw, in double precision."""
    try:
        if not isinstance(found, Point):
            raise InputError(f"expected a starnet.Point(beams, theta), found {type(found).__name__}")
        problem.check_fit(found, several)
    except InputError as error:
        raise InputError(f"{source} returned what cannot be used: {error}") from None
    return in_double_precision(found).detach().map(lambda value: value.expand(len(problem), *value.shape[1:]))


class FunctionMethod(Method):
    """A user's function from channels to a design in watts. It gets its own copy, by default of all draws."""

    takes = frozenset({"effort", "trace"})
    foreign = True

    def __init__(self, function: Callable[[Channels], Any]) -> None:
        self.function, self.name = function, describe(function)

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        return 0

    def most_draws(self, problem: Problem, task: Task, device: torch.device) -> int:
        return MAX_DRAWS

    def __call__(self, channels: Channels, problem: Problem, task: Task) -> Outcome:
        design = self.function(task.access.regroup(channels).map(lambda value: value.detach().clone()))
        try:
            outcome = as_outcome(channels, task, design)
            if task.options.trace:
                outcome = replace(outcome, history=_own_history(channels, task, design))
        except InputError as error:
            raise InputError(f"the method '{self.name}' returned a design that cannot be used: {error}") from None
        self._warn_of_own_phases(problem, task, outcome.point.theta.to(problem.device))
        return outcome

    def _warn_of_own_phases(self, problem: Problem, task: Task, theta: torch.Tensor) -> None:
        """A function is not told a fixed surface's coefficients, so it cannot be held to them."""
        if (fixed := task.surface.fixed(problem, task.options.seed)) is None:
            return
        chosen = task.surface.project(theta).reshape(len(problem), -1, *fixed.shape[1:])
        if (chosen - fixed[:, None]).abs().max() > TOLERANCE:
            logging.getLogger(__name__).warning(
                "the method '%s' chose its own phases, so this is not the baseline '%s'; "
                "a subclass of starnet.Method is given the baseline's",
                self.name,
                task.surface.name,
            )


def _own_history(channels: Channels, task: Task, design: Any) -> torch.Tensor | None:
    """The `history` of a Solution or a mapping. Designs in it are scored; numbers are taken as they are."""
    given = design.get(HISTORY) if isinstance(design, Mapping) else getattr(design, HISTORY, None)
    problem = task.problem(channels).detach()

    def score(iterate: Any) -> Any:
        return certified(problem, task, as_outcome(channels, task, iterate), {}).objective

    return None if given is None else read_history(given, len(channels), score).to(problem.device)


def require_plain_formulation(method: Method, task: Task) -> None:
    """For methods that know only the sum rate, and only surfaces that differ in their sides."""
    surface, other = task.surface, "the method 'fast' can"
    if not surface.ideal and type(surface).fixed is Surface.fixed:
        hardware = "discrete phases" if surface.bits else f"the surface '{surface.name}'"
        raise InputError(f"the method '{method.name}' cannot serve {hardware}; {other}")
    if not isinstance(task.objective, SumRate):
        raise InputError(
            f"the method '{method.name}' is built for the sum rate, and cannot serve the objective "
            f"'{task.objective.name}'; {other}"
        )
