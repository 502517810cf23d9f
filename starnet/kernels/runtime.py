"""Whether the kernels are used."""

import contextlib
import functools
import importlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import torch

from starnet.core.batch import Batch
from starnet.core.clock import one_time_work

Result = TypeVar("Result", bound=Batch)
# A GPU's batch is down to its stragglers when this share of its draws is left, or this many.
STRAGGLER_SHARE, FEW_DRAWS = 1 / 4, 16

_wanted = ContextVar("kernels", default=True)
_standing_in = ContextVar("standing in", default=False)


@contextlib.contextmanager
def _set(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def choosing(kernels: bool) -> contextlib.AbstractContextManager[None]:
    """With False, the PyTorch path runs. A choice of False further out stands."""
    return _set(_wanted, kernels and _wanted.get())


def enabled(device: torch.device) -> bool:
    """Whether the kernels serve tensors on this device."""
    return not is_accelerator(device) and _wanted.get() and _loads()


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu" or _standing_in.get()


def hands_over(device: torch.device, left: int, batch: int) -> bool:
    """Whether the draws that are left of a GPU's batch should finish on the CPU's kernels, inside `on_host`.

    The rule counts draws and never seconds, so that results repeat.
    """
    return is_accelerator(device) and left <= max(STRAGGLER_SHARE * batch, FEW_DRAWS) and _wanted.get() and _loads()


def on_host() -> contextlib.AbstractContextManager[None]:
    """The block works on tensors that were moved to the CPU."""
    return _set(_standing_in, False)


def standing_in() -> contextlib.AbstractContextManager[None]:
    """The CPU takes the path that a GPU would, except inside `on_host`. That lets it be tested and counted."""
    return _set(_standing_in, True)


@functools.cache
@one_time_work()
def _loads() -> bool:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            raise ImportError("NUMBA_DISABLE_JIT is set")
        importlib.import_module("starnet.kernels.language.grids")
    except Exception as error:
        logging.getLogger(__name__).warning("Numba cannot be used (%s); going on with PyTorch, which is slower", error)
        return False
    return True


def finish(work: Callable[..., Result], batch: int, *parts: Batch) -> Result:
    """`work(*parts)`, on the CPU if these are the stragglers of a GPU's batch of so many draws."""
    device = next(iter(vars(parts[0]).values())).device
    if len(parts[0]) == batch or not hands_over(device, len(parts[0]), batch):
        return work(*parts)
    with on_host():
        return work(*(part.to("cpu") for part in parts)).to(device)
