"""Whether the kernels are used, and running one on several threads."""

import contextlib
import functools
import importlib
import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import torch

# Python hears Ctrl-C only between calls, so no call gets more arithmetic than about a third of a second's.
FLOPS_PER_CALL = 5e9
# Less than this is not worth handing to another thread.
FLOPS_PER_THREAD = 2e7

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
def _loads() -> bool:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            raise ImportError("NUMBA_DISABLE_JIT is set")
        importlib.import_module("starnet.kernels.language.grids")
    except Exception as error:
        logging.getLogger(__name__).warning("Numba cannot be used (%s); going on with PyTorch, which is slower", error)
        return False
    return True


def run_in_slices(work: Callable[[int, int], None], count: int, lanes: int, flops: float) -> None:
    """Call `work(first, last)` over range(count), in multiples of `lanes`. `flops` is a rough cost of one item.

    Kernels release the GIL, so Python's threads serve; Numba's own pool would compete with PyTorch's.
    """
    threads = max(min(torch.get_num_threads(), math.ceil(count / lanes), int(count * flops / FLOPS_PER_THREAD)), 1)
    calls = threads * max(math.ceil(count * flops / FLOPS_PER_CALL / threads), 1)
    size = lanes * max(math.ceil(count / lanes / calls), 1)
    slices = [(first, min(first + size, count)) for first in range(0, count, size)]
    if threads == 1:
        for first, last in slices:
            work(first, last)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(work, *each) for each in slices]:
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)
