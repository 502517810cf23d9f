"""Whether the kernels are used."""

import contextlib
import functools
import importlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from starnet.core.clock import one_time_work

_wanted = ContextVar("kernels", default=True)


@contextlib.contextmanager
def choosing(kernels: bool) -> Iterator[None]:
    """With False, the PyTorch path runs. A choice of False further out stands."""
    token = _wanted.set(kernels and _wanted.get())
    try:
        yield
    finally:
        _wanted.reset(token)


def enabled(device: torch.device) -> bool:
    return device.type == "cpu" and _wanted.get() and _loads()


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
