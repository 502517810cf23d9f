"""A clock for reported times. It stands still during work that a process does only once, such as compiling."""

import contextlib
import threading
import time
from collections.abc import Iterator

_lock = threading.RLock()
_excluded = 0.0


def seconds() -> float:
    """Since an arbitrary moment."""
    return time.perf_counter() - _excluded


@contextlib.contextmanager
def one_time_work() -> Iterator[None]:
    """Threads take turns inside, so that no second is left out twice."""
    global _excluded
    with _lock:
        began = seconds()
        try:
            yield
        finally:
            _excluded += seconds() - began
