"""Where jobs run: in this process, or on Dask workers."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from starnet.errors import InputError
from starnet.experiments.measure import Job, Measures, run_job

Executor = Callable[[Iterable[tuple[Any, Job]]], Iterator[tuple[Any, Measures]]]
CONNECT_SECONDS = 15
JOBS_PER_WORKER = 2


def serial(jobs: Iterable[tuple[Any, Job]]) -> Iterator[tuple[Any, Measures]]:
    return ((tag, run_job(job)) for tag, job in jobs)


@contextlib.contextmanager
def open_executor(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    if workers is None and scheduler is None:
        yield serial
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask; install it with: pip install 'dask[distributed]'"
        ) from None
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
            local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
            address = stack.enter_context(distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **local))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: cannot reach '{scheduler}': {error}") from None

        def on_workers(jobs: Iterable[tuple[Any, Job]]) -> Iterator[tuple[Any, Measures]]:
            """Only a few jobs are in flight, so memory does not grow with the draws. Dask reruns a dead worker's."""
            waiting, finished = iter(jobs), distributed.as_completed()
            tags: dict[str, Any] = {}
            while True:
                room = JOBS_PER_WORKER * max(sum(client.nthreads().values()), 2) - len(tags)
                for tag, job in itertools.islice(waiting, max(room, 0)):
                    future = client.submit(_run_sealed, _Sealed(job), pure=False)
                    tags[future.key] = tag
                    finished.add(future)
                if not tags:
                    return
                future = next(finished)
                try:
                    yield tags.pop(future.key), future.result()
                except distributed.KilledWorker:
                    raise OSError("one chunk killed several workers, perhaps for memory; lower 'chunk'") from None

        yield on_workers


class _Sealed:
    """Dask would otherwise take a dataclass apart, looking for futures."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _run_sealed(sealed: _Sealed) -> Measures:
    return run_job(sealed.job)
