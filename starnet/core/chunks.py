"""Works through a batch chunk by chunk, with a progress bar, and with smaller chunks if memory runs out."""

import contextlib
import logging
from collections.abc import Callable
from typing import TypeVar

from tqdm import tqdm

from starnet.core import progress
from starnet.core.memory import is_out_of_memory

Part = TypeVar("Part")
BAR = "{desc}: {percentage:5.1f}%|{bar}| {total} draws [{elapsed}<{remaining}]"


def in_chunks(work: Callable[[int, int], Part], draws: range, size: int, label: str | None) -> list[Part]:
    """`work(first, last)` for each chunk of the draws. With a `label`, a bar is shown."""
    parts, first = [], draws.start
    bar = tqdm(total=draws.stop, desc=label, bar_format=BAR, leave=False, miniters=0, smoothing=0) if label else None

    def advance(done: float) -> None:
        assert bar is not None
        bar.update(max(first + done * (last - first) - bar.n, 0))

    with contextlib.nullcontext() if bar is None else bar:
        while first < draws.stop:
            last = min(first + size, draws.stop)
            try:
                with progress.listening(None if bar is None else advance):
                    progress.report(lambda: 0)
                    parts.append(work(first, last))
                first = last
            except (RuntimeError, MemoryError) as error:
                if last - first == 1 or not is_out_of_memory(error):
                    raise
                size = (last - first) // 2
                logging.getLogger(__name__).warning("out of memory; going on with %d draw(s) at a time", size)
    return parts
