"""Works through a batch chunk by chunk, with a progress bar, and with smaller chunks if memory runs out."""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import TypeVar

from tqdm import tqdm

from starnet.core import progress
from starnet.core.memory import is_out_of_memory
from starnet.core.threads import side_by_side

Part = TypeVar("Part")
BAR = "{desc}: {percentage:5.1f}%|{bar}| {total} draws [{elapsed}<{remaining}]"


def in_chunks(
    work: Callable[[int, int], Part],
    draws: range,
    size: int,
    label: str | None,
    threaded: bool = False,
    finished: Callable[[int, Part], Part] = lambda first, part: part,
) -> list[Part]:
    """`work(first, last)` for each chunk of the draws, side by side if `threaded`. With a `label`, a bar is shown.

    Each part passes through `finished`, in order and in the calling thread.
    """
    parts, first, shares = [], draws.start, {0: float(draws.start)}
    bar = tqdm(total=draws.stop, desc=label, bar_format=BAR, leave=False, miniters=0, smoothing=0) if label else None

    def one(first: int, last: int) -> Part:
        def advance(done: float) -> None:
            assert bar is not None
            with bar.get_lock():
                shares[1 + first] = done * (last - first)
                bar.update(max(sum(shares.values()) - bar.n, 0))

        with progress.listening(None if bar is None else advance):
            progress.report(lambda: 0)
            part = work(first, last)
            progress.report(lambda: 1)
        return part

    with contextlib.nullcontext() if bar is None else bar:
        while first < draws.stop:
            jobs = (functools.partial(one, at, min(at + size, draws.stop)) for at in range(first, draws.stop, size))
            try:
                with contextlib.closing(side_by_side(jobs) if threaded else (job() for job in jobs)) as results:
                    for part in results:
                        parts.append(finished(first, part))
                        first += size
            except (RuntimeError, MemoryError) as error:
                failed = min(size, draws.stop - first)
                if (failed == 1 and not threaded) or not is_out_of_memory(error):
                    raise
                size, threaded, shares = max(failed // 2, 1), False, {0: first}
                logging.getLogger(__name__).warning("out of memory; going on with %d draw(s) at a time", size)
    return parts
