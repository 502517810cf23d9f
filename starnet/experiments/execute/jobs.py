"""A job is one chunk of a cell's draws. Running it gives a few numbers for each draw, even if some draws crash."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from starnet.errors import InputError
from starnet.experiments.machine import using_threads
from starnet.experiments.plan.cells import Cell
from starnet.experiments.plan.study import CRASHED, Draws, Measures, Study

# These come of the machine or of a missing file, and may be gone in the next run.
TRANSIENT_ERRORS = (OSError, ImportError, MemoryError, torch.OutOfMemoryError)


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that a worker needs: it reads no file but a checkpoint or a plugin, and writes none."""

    name: str
    study: Study
    data: Draws
    first: int
    threads: int

    @classmethod
    def of(cls, cell: Cell, first: int, last: int, threads: int = 1) -> "Job":
        return cls(cell.scheme.name, cell.study, cell.source.draw(first, last), first, threads)


def run_job(job: Job) -> Measures:
    """If the chunk raises, its draws are tried one by one, and only those that still raise are lost.

    Whatever a user's code raises is a crash. From starnet's own, bad input or a failing machine ends the sweep.
    """
    try:
        with using_threads(job.threads):
            return job.study.measure(job.data, job.first)
    except (Exception, SystemExit) as error:
        if isinstance(error, (InputError, *TRANSIENT_ERRORS)) and not job.study.runs_users_code:
            raise
        if len(job.data) == 1:
            return crashed(job, error)
    singles = (replace(job, data=job.data[i : i + 1], first=job.first + i) for i in range(len(job.data)))
    return join([run_job(single) for single in singles])


def crashed(job: Job, error: BaseException) -> Measures:
    draws, text = len(job.data), f"{type(error).__name__}: {' '.join(str(error).split())}"[:300]
    return job.study.lost(job.data) | {
        "feasible": np.zeros(draws),
        "seconds": np.zeros(draws),
        "status": np.full(draws, CRASHED),
        "error": np.full(draws, text),
        "retry": np.full(draws, any(isinstance(each, TRANSIENT_ERRORS) for each in (error, error.__cause__))),
    }


def join(parts: list[Measures]) -> Measures:
    """Chunks end to end. Histories are padded with their last value, and what a crashed draw lacks with zeros."""
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        widest = max((part[name] for part in parts if name in part), key=lambda array: array.shape[1:])
        arrays = [part.get(name, np.zeros((len(part["status"]), *widest.shape[1:]), widest.dtype)) for part in parts]
        if widest.ndim == 2:
            arrays = [np.pad(array, ((0, 0), (0, widest.shape[1] - array.shape[1])), "edge") for array in arrays]
        joined[name] = np.concatenate(arrays)
    return joined
