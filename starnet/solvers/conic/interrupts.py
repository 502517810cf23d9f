"""Ctrl-C while SCS runs.

SCS swaps in its own handler for SIGINT. An interrupt in its iterations comes back as a failed solve, and one in its
set-up or its last iterations is dropped. Linux offers a signal to the main thread first, and runs no handler if that
thread is waiting for it. So the main thread waits, and SCS runs in another.
"""

import contextlib
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

import diffcp
import torch

Result = TypeVar("Result")
REPEAT_SECONDS = 0.01
POLL_SECONDS = 1e-4
PATIENCE_SECONDS = 1.0


def interruptible(solve: Callable[[], Result]) -> Result:
    """`solve()`, except that Ctrl-C stops it and reaches Python's handler. If that returns, the solve starts again."""
    on_main = threading.current_thread() is threading.main_thread()
    if not (sys.platform == "linux" and on_main and signal.getsignal(signal.SIGINT) is not None):
        try:
            return solve()
        except diffcp.SolverError as error:
            if _was_interrupted(error):
                raise KeyboardInterrupt from None
            raise
    while True:
        with _held_back() as seen:
            future = _solve_aside(solve, seen)
        if not (seen or _was_interrupted(future.exception())):
            return future.result()
        signal.raise_signal(signal.SIGINT)


def _solve_aside(solve: Callable[[], Result], seen: list[int]) -> Future[Result]:
    """The finished solve, which was cut short if a SIGINT has been added to `seen`."""
    main = threading.get_ident()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_let_main_thread_wait)
        future = pool.submit(_in_these_modes(solve))
        future.add_done_callback(lambda _: signal.pthread_kill(main, signal.SIGURG))
        while not (seen or future.done()):
            if signal.sigwaitinfo({signal.SIGINT, signal.SIGURG}).si_signo == signal.SIGINT:
                seen.append(signal.SIGINT)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        # Each draw's solve has to be told to stop.
        while wait([future], REPEAT_SECONDS).not_done:
            signal.raise_signal(signal.SIGINT)
    return future


def _let_main_thread_wait() -> None:
    """On a busy machine SCS could begin first. Linux lists a signal as unblocked while a thread waits for it."""
    status = Path(f"/proc/self/task/{threading.main_thread().native_id}/status")
    deadline = time.monotonic() + PATIENCE_SECONDS
    with contextlib.suppress(OSError):
        while time.monotonic() < deadline:
            blocked = re.search(rb"^SigBlk:\s*(\w+)", status.read_bytes(), re.MULTILINE)
            if not (blocked and int(blocked[1], 16) & 1 << (signal.SIGINT - 1)):
                return
            time.sleep(POLL_SECONDS)


def _was_interrupted(error: BaseException | None) -> bool:
    return isinstance(error, diffcp.SolverError) and "interrupted" in str(error)


@contextlib.contextmanager
def _held_back() -> Iterator[list[int]]:
    """Blocks SIGINT and SIGURG, which marks a solve's end, here and in new threads. Lists a SIGINT that gets in."""
    seen: list[int] = []
    signals = {signal.SIGINT, signal.SIGURG}
    with contextlib.ExitStack() as stack:
        handler = signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
        stack.callback(signal.signal, signal.SIGINT, handler)
        stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, signal.pthread_sigmask(signal.SIG_BLOCK, signals))
        yield seen


def _in_these_modes(work: Callable[[], Result]) -> Callable[[], Result]:
    """PyTorch's autograd modes belong to a thread."""
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def run() -> Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            return work()

    return run
