"""`solve`: run a task chunk by chunk, and certify the result."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from starnet.core import clock
from starnet.core.chunks import in_chunks
from starnet.core.precision import full_precision, inferring
from starnet.kernels import runtime
from starnet.run.chunks import chunk_size, chunk_threads
from starnet.run.device import device_for
from starnet.run.resume import Journal
from starnet.run.task import make_task
from starnet.solvers.envelope import with_envelope
from starnet.solvers.method import Method, Task
from starnet.solvers.starts import Start
from starnet.system.access import Access
from starnet.system.channels import Channels
from starnet.system.objectives import Objective
from starnet.system.options import SolveOptions
from starnet.system.physics.outcome import equally_long
from starnet.system.physics.problem import Problem, warn_of_absurd_scale
from starnet.system.results.scoring import certified, with_warning
from starnet.system.results.solution import Solution
from starnet.system.surfaces import Surface

Algorithm = Callable[[Channels], Any]


def solve(
    channels: Channels,
    *,
    method: str | Algorithm | Method = "fast",
    start: str | Algorithm | Solution | tuple[Any, ...] | torch.nn.Module | Start | None = None,
    surface: str | Surface = "es",
    bits: int | None = None,
    access: str | Access = "noma",
    objective: str | Callable[[Tensor, Tensor], Tensor] | Objective = "sum-rate",
    effort: Literal["low", "normal", "high"] = "normal",
    rate_margin: float = 0.0,
    differentiable: bool = False,
    surface_power_dbm: float | None = None,
    surface_noise_dbm: float | None = None,
    min_amplitude: float | None = None,
    phase_offset: float | None = None,
    steepness: float | None = None,
    amplifier_efficiency: float | None = None,
    static_power_watts: float | None = None,
    element_power_watts: float | None = None,
    backend: Literal["native", "cvxpylayers"] = "native",
    beams: Literal["optimised", "zf", "mrt", "random"] = "optimised",
    order: Literal["equivalent", "combined", "random", "exhaustive"] = "equivalent",
    rounded: bool = False,
    checkpoint: str | Path | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    batch_size: int | None = None,
    kernels: bool = True,
    trace: bool = False,
    progress: bool = False,
    **unknown: Any,
) -> Solution:
    """Design the beams, the surface, the power shares and the decoding order for every draw.

    The solution lies on the channels' device. Its rates are recomputed from its vectors, whatever made them.

    >>> channels = starnet.Scenario(elements=20).draw(64)
    >>> starnet.solve(channels, surface="ms", objective="max-min").objective.mean()

    Args:
        method: "fast", "paper" (Algorithm 3), "learned" (the network alone), or your function from channels to
            (w [B, C, N] in √W, theta [B, 2, M]), to (w, theta, rho, order), or to a Solution.
        start: "heuristic" (the default of "fast"), "random" (that of "paper"), "learned", a Solution, a (w, theta)
            pair, a function like a method's, or your network.
        surface: "es", "ms", "ts", "coupled", "reflect", "split", "practical", "active", "active-reflect", the
            baselines "none" and "random", or a Surface of yours.
        bits: limit phases to 2^bits values.
        access: "noma", "sdma", "tdma" or "tdma-equal".
        objective: "sum-rate", "min-power", "max-min", "energy-efficiency", or your differentiable function of rates
            [R, K] and watts [R] → [R], which is maximised. Its rows are designs, of any draws.
        effort: how many starts "fast" races; with "learned", "high" runs all layers and not just the draft.
        rate_margin: design for minimum rates this much higher; a draw that cannot afford it is solved without.
        differentiable: the solution's `objective`, and `sum_rate` if that is it, carry gradients to the channels, the
            power budget and the minimum rates.
        surface_power_dbm, surface_noise_dbm: an active surface's output limit (10) and noise (−90).
        min_amplitude, phase_offset, steepness: the practical surface's law (0.2, 0.43π, 1.6).
        amplifier_efficiency, static_power_watts, element_power_watts: energy efficiency's power drawn (0.5, 1, 0.01).
        backend: how "paper" solves its convex steps.
        beams, order: swap a part of Algorithm 3 for one of the paper's baselines.
        rounded: the baseline for hardware: design for the ideal surface, round, and refit the beams.
        checkpoint: your own weights for the learned method or start.
        seed: for the starts, and for the surface "random".
        device: "auto" takes a GPU where it should win, and says so; or "cpu", "cuda", "cuda:N".
        batch_size: draws solved at once, by default as memory allows; it affects results only through rounding.
        kernels: False forces PyTorch in place of the compiled CPU kernels.
        trace: the solution's `history` holds the achieved objective by iteration, as it always does for "paper".
        progress: show a bar.
    """
    values = locals()
    given = {key: values[key] for key, field in SolveOptions.model_fields.items() if values[key] is not field.default}
    return solve_with(channels, SolveOptions(**given, **unknown), progress, source="the input")


def solve_with(
    channels: Channels, options: SolveOptions, progress: bool = False, journal: Journal | None = None, source: str = ""
) -> Solution:
    """With a `journal`, finished chunks are kept, and those that it already holds are not solved again.

    With a `source` to name, an implausible scale is warned of; a file's reader has done that already.
    """
    task = make_task(options)
    problem = task.check(channels).detach()
    device = device_for(problem, task)
    if source:
        warn_of_absurd_scale(problem, source)
    _warn_of_unreached_users(channels, task.surface)
    settings = task.settings() | {"device": str(device)}
    parts = [part.to(channels.F.device) for part in journal.finished()] if journal else []
    with runtime.choosing(options.kernels):
        threads, began = chunk_threads(problem, task, device), clock.seconds()
        size, left = chunk_size(problem, task, device, threads), range(sum(map(len, parts)), len(channels))
        if (guess := task.start.guess(channels, task)) is not None:
            problem = replace(problem, guess=guess)

        def work(first: int, last: int) -> Solution:
            return _solve_chunk(channels[first:last], problem[first:last], first, task, device, settings)

        def finished(first: int, part: Solution) -> Solution:
            nonlocal began
            part = replace(part, seconds=clock.seconds() - began)
            if journal and len(part) < len(channels):
                journal.keep(first, part)
            began = clock.seconds()
            return part

        label, threaded = task.method.name if progress else None, threads > 1 and size < len(left)
        # PyTorch's precision is set for the whole process, so threads must not each set and restore it.
        with full_precision() if threaded else contextlib.nullcontext():
            parts += in_chunks(work, left, size, label, threaded, finished)
    seconds, faults = sum(part.seconds for part in parts), tuple(line for part in parts for line in part.faults)
    solution = replace(Solution.concatenate(equally_long(parts)), seconds=seconds, faults=faults)
    solution = replace(solution, settings=settings, parts=task.parts())
    _warn_of_undefined_objective(solution)
    return with_envelope(channels, task, solution) if options.differentiable else with_warning(solution)


def _solve_chunk(
    channels: Channels, problem: Problem, first: int, task: Task, device: torch.device, settings: dict[str, Any]
) -> Solution:
    outcome = task.method(channels, problem.to(device), task).to(problem.device)
    return inferring(certified)(problem, task, outcome, settings, task.method.foreign, first)


def _warn_of_unreached_users(channels: Channels, surface: Surface) -> None:
    served = surface.sides(channels.F.shape[1], channels.F.device).any(1)
    if channels.direct is None and not served[channels.side].all():
        logging.getLogger(__name__).warning(
            "the surface '%s' does not reach the side of some users, and they have no direct link", surface.name
        )


def _warn_of_undefined_objective(solution: Solution) -> None:
    assert solution.objective is not None
    if count := int((solution.feasible & ~solution.objective.isfinite()).sum()):
        logging.getLogger(__name__).warning(
            "the objective is not finite in %d feasible draw(s), so they are not optimised; it must be defined "
            "wherever the minimum rates are met, and a higher min_rate may see to that",
            count,
        )
