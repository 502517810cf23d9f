"""Which device does the work."""

import functools
import logging
from collections.abc import Callable

import torch

from starnet.errors import InputError

# Whether a GPU should win, and why or why not.
Preference = Callable[[], tuple[bool, str]]
# How many workers use this process's GPU, itself included.
_sharers = 1


def pick_device(name: str, preference: Preference = lambda: (True, "")) -> torch.device:
    """For "auto" on a machine with a GPU, `preference` decides, and each of its reasons is logged once."""
    if name == "auto":
        if not torch.cuda.is_available():
            return torch.device("cpu")
        gpu, reason = preference()
        if reason:
            _say_once(f"device 'auto' chose the {'GPU' if gpu else 'CPU'}, because {reason}")
        return torch.device("cuda" if gpu else "cpu")
    kind, colon, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (colon and not index.isdecimal()):
        raise InputError(f"device: expected auto, cpu, cuda or cuda:N, found '{name}'")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device: expected to find '{name}', found {torch.cuda.device_count()} CUDA devices")
    return torch.device(name if kind == "cuda" else kind)


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)


def take_gpu(rank: int, threads: list[int]) -> None:
    """Spread a machine's workers over its GPUs. This one is `rank` among them, and each has so many `threads`."""
    global _sharers
    if gpus := torch.cuda.device_count():
        torch.cuda.set_device(rank % gpus)
        _sharers = sum(threads[rank % gpus :: gpus])


def gpu_sharers() -> int:
    return _sharers
