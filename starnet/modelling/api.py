"""`solve` and `score` for a user's model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from starnet.core import clock
from starnet.core.chunks import in_chunks
from starnet.core.device import pick_device
from starnet.core.memory import available_bytes
from starnet.core.precision import solving
from starnet.core.registry import describe
from starnet.core.settings import Count, Seed, Settings
from starnet.errors import InputError
from starnet.modelling.binding import bind, read_variables
from starnet.modelling.checks import check_gradients, naming_mistakes
from starnet.modelling.data import Arrays
from starnet.modelling.gradients import warn_of_doubt, with_gradient
from starnet.modelling.instance import Instance, Model
from starnet.modelling.networks import from_network, proposed
from starnet.modelling.result import Result, judged
from starnet.modelling.search import EFFORTS, FINAL, Found, search
from starnet.modelling.trace import tracing, with_history

# On a CPU, more starts at once only fall out of the cache. A chunk's last rounds have one start for each draw.
CPU_BYTES, CPU_ROWS, CPU_DRAWS = 2**28, 768, 128
SCORED_DRAWS = 1024


class Options(Settings):
    effort: Literal["low", "normal", "high"] = "normal"
    seed: Seed = 0
    batch_size: Count | None = None
    progress: bool = False
    differentiable: bool = False
    trace: bool = False


def solve(
    model: Model,
    data: Any,
    *,
    constants: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | Result | nn.Module | None = None,
    effort: Literal["low", "normal", "high"] = "normal",
    seed: int = 0,
    device: str | torch.device = "auto",
    batch_size: int | None = None,
    progress: bool = False,
    differentiable: bool = False,
    trace: bool = False,
    **unknown: Any,
) -> Result:
    """Optimise a model's variables for every draw of its data. The result lies on the data's device.

    >>> def link(d, variable):
    ...     theta = variable("theta", sm.Phases(len(d.cascade)))
    ...     return sm.maximise(sm.rate(sm.power(d.direct + d.cascade @ theta) / d.noise))
    >>> sm.solve(link, {"direct": direct, "cascade": cascade, "noise": 1e-12}).objective

    Args:
        model: a function of one draw's data and of `variable`, which returns `maximise(...)` or `minimise(...)`.
        data: a mapping of arrays or tensors with the draws first, or `Channels`. A scalar is a constant.
        constants: arrays that all draws share.
        fixed: for any of the variables a value, which need not lie in its set, or "random".
        start: values for any of the variables, or a Result. They join the random starts. Or a trained network,
            whose design is improved in place of the race, unless the effort is high.
        effort: how many starts are raced, and for how long.
        seed: for the starts, and for the variables that are fixed at random.
        device: "auto" takes CUDA if there is one; or "cpu", "cuda", "cuda:N".
        batch_size: draws solved at once, by default as memory allows; it affects results only through rounding.
        progress: show a bar.
        differentiable: the result's `objective` carries gradients to the data, the constants and the fixed values.
        trace: the result's `history` holds the achieved objective by round, with NaN before the first feasible design.
    """
    options = Options(
        effort=effort,
        seed=seed,
        batch_size=batch_size,
        progress=progress,
        differentiable=differentiable,
        trace=trace,
        **unknown,
    )
    place = pick_device(str(device).strip().lower(), lambda: (True, "a model of your own has no compiled CPU kernel"))
    began = clock.seconds()
    searcher = from_network if isinstance(start, nn.Module) else search
    tracked = options.differentiable and torch.is_grad_enabled()

    def work() -> Result:
        instance = bind(model, data, constants, fixed, options.seed)
        values = read_variables("start", proposed(start, instance), instance)
        given = Arrays({name: value for name, value in values.items() if name in instance.free}).detach()
        return _solve(instance, given, options, place, tracked, searcher) if instance.free else _score(instance, {})

    with tracing(options.trace) as curves:
        result = replace(_guarded(work, tracked), seconds=clock.seconds() - began)
    return with_history(result, curves) if options.trace else result


def score(
    model: Model,
    data: Any,
    variables: Mapping[str, Any] | Result | nn.Module,
    *,
    constants: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Result:
    """What anyone's design achieves, with its sets and constraints checked. Gradients pass through.

    `variables` has a value [B, ...] for each variable that is not `fixed`. A draw with NaN in one is infeasible.
    It may also be a network, whose outputs are projected on their sets.
    """
    options = Options(seed=seed)

    def work() -> Result:
        instance = bind(model, data, constants, fixed, options.seed)
        values = read_variables("variables", proposed(variables, instance), instance, finite=False)
        if missing := [name for name in instance.free if name not in values]:
            raise InputError(f"variables: expected a value for each of {list(instance.free)}, found none for {missing}")
        return _score(instance, values)

    return _guarded(work, torch.is_grad_enabled())


def _guarded(work: Callable[[], Result], gradients: bool) -> Result:
    """Whatever modes the caller is in."""
    return solving(torch.enable_grad()(work) if gradients else work)()


def _score(instance: Instance, values: dict[str, Tensor]) -> Result:
    def part(first: int, last: int) -> Result:
        with naming_mistakes():
            return judged(instance[first:last], {name: each[first:last] for name, each in values.items()})

    return Result.concatenate(in_chunks(part, range(len(instance)), SCORED_DRAWS, None))


def _solve(
    instance: Instance,
    start: Arrays,
    options: Options,
    device: torch.device,
    tracked: bool,
    search: Callable[..., Found],
) -> Result:
    effort, home = EFFORTS[options.effort], instance.index.device
    constants = {name: each.detach() if isinstance(each, Tensor) else each for name, each in instance.constants.items()}
    detached = replace(instance.detach(), constants=constants)
    rows, draws = _capacity(detached, effort.most_starts, device)
    detached, doubts = replace(detached, rows=rows), []

    def part(first: int, last: int) -> Result:
        with torch.no_grad(), naming_mistakes():
            given = start.map(lambda value: value[first:last]).to(device)
            found = search(detached[first:last].to(device), given, effort, options.seed)
        if not tracked:
            return found.result.to(home)
        result, doubtful = with_gradient(found.result, instance[first:last].to(device), found.winner)
        doubts.append(doubtful.to(home))
        return result.to(home)

    label = describe(instance.model) if options.progress else None
    result = Result.concatenate(in_chunks(part, range(len(instance)), options.batch_size or draws, label))
    if tracked:
        warn_of_doubt(result, torch.cat(doubts))
    return result


def _capacity(instance: Instance, starts: int, device: torch.device) -> tuple[int, int]:
    """How many starts, and how many draws, to work on at once."""
    model, position = check_gradients(instance), 8 * sum(instance.sizes)
    row, free = model + 40 * position, available_bytes(device)
    if row * starts > free:
        raise InputError(
            f"the model would need about {row * starts / 2**30:,.1f} GiB for the {starts} starts of one draw, and "
            f"{free / 2**30:,.1f} GiB is free; lower the effort, or avoid large matrices such as diag(theta)"
        )
    on_cpu = device.type == "cpu"
    budget = min(CPU_BYTES, free // 4) if on_cpu else free // 4
    rows, draws = budget // row, budget // (model + (2 * FINAL.memory + 4 * starts) * position)
    return max(min(rows, CPU_ROWS) if on_cpu else rows, 1), max(min(draws, CPU_DRAWS) if on_cpu else draws, 1)
