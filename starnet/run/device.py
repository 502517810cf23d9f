"""Whether a GPU should beat the CPU's kernels, for `device="auto"`."""

import math
import os

import torch

from starnet.core.device import pick_device
from starnet.errors import InputError
from starnet.kernels import runtime
from starnet.solvers.method import Task
from starnet.system.physics.problem import Problem

BREAK_EVEN_VARIABLE = "STARNET_GPU_BREAK_EVEN"
# Draws of the paper's scenario for each thread. It is an estimate from counts of launches, not a measurement.
DEFAULT_BREAK_EVEN = 750
# That scenario's M·K·N. A larger draw counts as so many more.
REFERENCE_SIZE = 360


def device_for(problem: Problem, task: Task) -> torch.device:
    if task.options.device == "auto" and problem.device.type == "cuda":
        pick_device("auto", lambda: (True, "the channels are already there"))
        return problem.device
    return pick_device(task.options.device, lambda: _preference(problem, task))


def _preference(problem: Problem, task: Task) -> tuple[bool, str]:
    if task.method.foreign or task.options.backend == "cvxpylayers":
        return False, "this method does its own work where the channels are"
    piece = task.piece(problem[:1])
    if not (task.options.kernels and runtime.enabled(problem.device) and task.method.compiled(piece, task)):
        return True, "the CPU's kernels cannot serve this work"
    least = _break_even() * torch.get_num_threads()
    weight = max(len(piece) * piece.elements * piece.users * piece.antennas / REFERENCE_SIZE, 1)
    gpu = len(problem) * weight >= least
    return gpu, (
        f"the batch is {'past' if gpu else 'below'} the break-even size of {least:,.0f} draws of the paper's scenario; "
        f"`starnet benchmark --suite device` measures that size, and {BREAK_EVEN_VARIABLE} sets it"
    )


def _break_even() -> float:
    given = os.environ.get(BREAK_EVEN_VARIABLE) or DEFAULT_BREAK_EVEN
    try:
        draws = float(given)
    except ValueError:
        draws = math.nan
    if not draws >= 0:
        raise InputError(f"{BREAK_EVEN_VARIABLE}: expected a number of draws for each thread, found '{given}'")
    return draws
