"""How many draws to solve at once, and whether even one fits."""

import math

import torch

from starnet.core.memory import available_bytes
from starnet.errors import InputError
from starnet.kernels import runtime
from starnet.solvers.method import Task
from starnet.system.physics.problem import Problem

CPU_CHUNK_BYTES = 2**29
ALWAYS_FREE = 2**26
# A chunk that needs less memory than this is too little work to be worth a thread.
LEAST_THREAD_BYTES = 2**21


def chunk_size(problem: Problem, task: Task, device: torch.device, threads: int = 1) -> int:
    """With several `threads`, each solves a chunk of its own, and they share the memory and the draws evenly."""
    sample = problem[:64]
    piece, method, asked = task.piece(sample), task.method, task.options.batch_size
    pieces = len(piece) // len(sample)
    need = max(pieces * method.bytes_per_draw(piece, task), 1)
    # Asking the system takes longer than solving a small draw.
    small = device.type == "cpu" and need * len(problem) < ALWAYS_FREE // 2
    free = ALWAYS_FREE if small else available_bytes(device)
    draws = min(asked or 1, len(sample))
    if need * draws > free:
        raise InputError(
            f"the method '{method.name}' would need about {need * draws / 2**30:,.1f} GiB for {draws} draw(s) of "
            f"{piece.elements:,} elements, and {free / 2**30:,.1f} GiB is free; {method.advice}"
        )
    most = max(method.most_draws(piece, task, device) // pieces, 1)
    if device.type == "cuda":
        return min(asked or max(free // 2 // need, 1), most)
    size = max(min(min(CPU_CHUNK_BYTES, free // 2) // need // threads, most), 1)
    if threads > 1:
        even = math.ceil(len(problem) / (threads * math.ceil(len(problem) / (threads * size))))
        size = min(max(even, LEAST_THREAD_BYTES // need), size)
    return asked or size


def chunk_threads(problem: Problem, task: Task, device: torch.device) -> int:
    """How many chunks may be solved at once. A user's code need not be safe in threads, so it gets one at a time."""
    threads = torch.get_num_threads()
    if threads == 1 or len(problem) == 1 or task.options.batch_size or not (task.built_in and runtime.enabled(device)):
        return 1
    piece = task.piece(problem[:1])
    fits = threads * len(piece) * task.method.bytes_per_draw(piece, task) <= CPU_CHUNK_BYTES
    return threads if fits and task.method.compiled(piece, task) else 1
