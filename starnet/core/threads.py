"""One lasting pool of threads, in each of which PyTorch uses one thread. Kernels and PyTorch both release the GIL."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import torch

Result = TypeVar("Result")
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


def side_by_side(jobs: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
    """The jobs' results in their order, from as many threads as PyTorch is set to use.

    After an error or Ctrl-C, jobs that have not begun are dropped, and the others end at their next `checkpoint`.
    """
    pool, abandoned, futures = _pool(torch.get_num_threads(), os.getpid()), threading.Event(), []
    try:
        for job in jobs:
            context = contextvars.copy_context()
            context.run(_abandoned.set, abandoned)
            futures.append(pool.submit(context.run, job))
        for future in futures:
            yield future.result()
    finally:
        abandoned.set()
        wait([future for future in futures if not future.cancel()])


def checkpoint() -> None:
    """Only the main thread hears Ctrl-C, so long work calls this now and then."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError


@functools.lru_cache(maxsize=2)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    pool, ready = ThreadPoolExecutor(threads, "starnet"), threading.Barrier(threads)

    def use_one_thread() -> None:
        # Reading the count first keeps PyTorch from resetting it at this thread's first operator.
        torch.get_num_threads()
        torch.set_num_threads(1)
        ready.wait()

    try:
        wait([pool.submit(use_one_thread) for _ in range(threads)])
    finally:
        ready.abort()
        # The setting holds for each thread, but is also the default of those that start later.
        torch.set_num_threads(threads)
    return pool
