"""How many draws to solve at once, and whether even one fits."""

import torch

from starnet.core.memory import available_bytes
from starnet.errors import InputError
from starnet.solvers.method import Task
from starnet.system.physics.problem import Problem

CPU_CHUNK_BYTES = 2**29
ALWAYS_FREE = 2**26


def chunk_size(problem: Problem, task: Task, device: torch.device) -> int:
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
    return asked or max(min(min(CPU_CHUNK_BYTES, free // 2) // need, most), 1)
