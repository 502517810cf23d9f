"""The machine that a measurement is taken on."""

import contextlib
import logging
import os
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import psutil
import torch

from starnet import __version__


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def silenced(logger: str) -> Iterator[None]:
    log = logging.getLogger(logger)
    before = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.setLevel(before)


def describe_machine() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ("torch", "numpy", "numba", "cvxpy", "cvxpylayers", "scs", "clarabel")
    return {
        "Processor": f"{processor}, {os.cpu_count()} cores",
        "Memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "GPU": torch.cuda.get_device_name() if torch.cuda.is_available() else "none",
        "System": f"{platform.system()}, Python {platform.python_version()}",
        "Versions": ", ".join([f"starnet {__version__}", *(f"{name} {metadata.version(name)}" for name in libraries)]),
    }
