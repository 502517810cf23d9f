"""How much memory is free, on a device or under a cluster's limits."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from starnet.core.device import gpu_sharers

# The file that holds a group's limit, and the one that holds its use, under cgroup v2 and v1.
CGROUP_V2, CGROUP_V1 = ("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes")


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, total = torch.cuda.mem_get_info(device)
        # Workers that share a GPU would all see it free at the same moment.
        return min(free + cached, total // gpu_sharers())
    limits = [psutil.virtual_memory().available, *cgroup_room()]
    process = psutil.Process()
    if hasattr(process, "rlimit") and (ceiling := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        limits.append(ceiling - process.memory_info().vms)
    return int(min(limits))


def cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """The bytes left in each control group that holds this process. Slurm sets its limit on an ancestor."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, (limit, use) = (
            (root / "sys/fs/cgroup/memory", CGROUP_V1) if controllers else (root / "sys/fs/cgroup", CGROUP_V2)
        )
        group = Path(name.lstrip("/"))
        for folder in (mount / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()) - _held(folder, use)


def _held(group: Path, use: str) -> int:
    """A group's use, less the cached files that the kernel would drop."""
    try:
        used = int((group / use).read_text())
    except (OSError, ValueError):
        return psutil.Process().memory_info().rss
    with contextlib.suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        used -= sum(int(counts.get(f"total_{key}", counts.get(key, 0))) for key in ("inactive_file", "active_file"))
    return used


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch's CPU allocator raises a plain RuntimeError."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)
