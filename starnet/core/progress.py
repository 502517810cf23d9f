"""Lets a solver move the progress bar from inside a chunk, without knowing whether there is one."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from starnet.core.threads import checkpoint

_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def report(done: Callable[[], float]) -> None:
    """`done` gives the share of the chunk's work that is done. It may wait for the device, so only a bar calls it."""
    checkpoint()
    if (listener := _listener.get()) is not None:
        listener(done())


@contextlib.contextmanager
def listening(listener: Callable[[float], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
