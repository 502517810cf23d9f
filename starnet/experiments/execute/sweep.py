"""Solve what the store lacks."""

from collections.abc import Callable

from tqdm import tqdm

from starnet.core.device import pick_device
from starnet.experiments.execute.executors import open_executor
from starnet.experiments.execute.jobs import Job
from starnet.experiments.execute.store import Store
from starnet.experiments.plan.cells import Cell
from starnet.experiments.plan.config import EvaluationConfig

CPU_CHUNK = 32
GPU_CHUNK = 2048
GPU_CHUNK_BYTES = 2**28


def solve_missing(
    store: Store,
    cells: list[Cell],
    config: EvaluationConfig,
    workers: int | None,
    scheduler: str | None,
    tell: Callable[[str], None],
) -> None:
    # Experiments often share a cell; the one that asks for most draws stands for it.
    distinct: dict[str, Cell] = {}
    for cell in cells:
        distinct[cell.key] = max(distinct.get(cell.key, cell), cell, key=lambda each: each.draws)
    ranges = [(cell, *span) for cell in distinct.values() for span in store.missing(cell, chunk_size(cell, config))]
    wanted, lacking = sum(cell.draws for cell in distinct.values()), sum(last - first for _, first, last in ranges)
    tell(f"{wanted - lacking:,} of {wanted:,} results are in the store; solving {lacking:,}")
    if others := store.keys() - distinct.keys():
        tell(f"{len(others)} stored cells belong to other settings; they are kept, and left out of this report")
    if not ranges:
        return
    jobs = ((span, Job.of(*span, config.threads)) for span in ranges)
    with (
        open_executor(workers, scheduler) as execute,
        tqdm(total=lacking, unit="draw", disable=None, leave=False) as bar,
    ):
        for (cell, first, last), measures in execute(jobs):
            store.commit(cell, first, last, measures)
            bar.update(last - first)


def chunk_size(cell: Cell, config: EvaluationConfig) -> int:
    """The chunk is no part of a cell's key, so any size goes on from the results of any other."""
    scheme = cell.scheme
    # One draw of an exhaustive search is already a large batch.
    if scheme.order == "exhaustive":
        return 1
    if config.chunk:
        return config.chunk
    if not scheme.device.startswith("cuda") and pick_device(scheme.device).type == "cpu":
        return CPU_CHUNK
    return max(min(GPU_CHUNK, GPU_CHUNK_BYTES // max(cell.source.draw(0, 1).nbytes, 1)), 1)
