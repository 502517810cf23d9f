"""Where jobs run: in this process, or on Dask workers."""

import contextlib
import itertools
import logging
import pickle
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from starnet.core.device import take_gpu
from starnet.core.plugins import LOADED, load_plugin
from starnet.errors import InputError
from starnet.experiments.execute.jobs import Job, crashed, run_job
from starnet.experiments.machine import silenced
from starnet.experiments.plan.study import Measures
from starnet.files.safe import digest
from starnet.run.fingerprint import is_users

Executor = Callable[[Iterable[tuple[Any, Job]]], Iterator[tuple[Any, Measures]]]
CONNECT_SECONDS = 15
JOBS_PER_WORKER = 2
POLL_SECONDS = 3.0
RESULT_SECONDS = 30.0
# Long enough for a dead worker to be started again.
NO_WORKER_SECONDS = 120.0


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
        # Dask narrates each start and stop as a warning. What matters to a sweep is said below.
        stack.enter_context(silenced("distributed"))
        address: Any = scheduler
        if scheduler is None:
            local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
            local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
            # A terminal sends Ctrl-C to the workers too. It is this process that stops them.
            local["preload"] = ["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"]
            address = stack.enter_context(distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **local))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: cannot reach '{scheduler}': {error}") from None
        yield _Cluster(client, workers or 0).run


class _Cluster:
    def __init__(self, client: Any, own_workers: int = 0) -> None:
        self.client, self.own_workers, self.plugins = client, own_workers, _Plugins()
        self.replaced = False
        self.threads: dict[str, int] = {}
        self.last_had_workers: float | None = None
        self.warned = False

    def run(self, jobs: Iterable[tuple[Any, Job]]) -> Iterator[tuple[Any, Measures]]:
        """Dask reruns a dead worker's jobs, and after several deaths blames them all. Those are then tried alone."""
        suspects = []
        for tag, job, measures in self._attempt(jobs):
            if measures is None:
                suspects.append((tag, job))
            else:
                yield tag, measures
        for suspect in suspects:
            ((tag, job, measures),) = self._attempt([suspect])
            if measures is None and not job.study.runs_users_code:
                raise OSError("one chunk killed several workers, perhaps for memory; lower 'chunk'")
            yield tag, measures or crashed(job, OSError("its chunk killed several workers"))

    def _attempt(self, jobs: Iterable[tuple[Any, Job]]) -> Iterator[tuple[Any, Job, Measures | None]]:
        """Only a few jobs are in flight, so memory does not grow with the draws."""
        waiting = iter(jobs)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, tuple[Any, Job]] = {}
        while True:
            room = JOBS_PER_WORKER * max(self._count_threads(), 2) - len(running)
            for tag, job in itertools.islice(waiting, max(room, 0)):
                future = self.client.submit(_run_pickled, self.plugins, self.threads, _pickled(job), pure=False)
                running[future] = tag, job
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=POLL_SECONDS)
                measures = _result(future)
            except queue.Empty:
                continue
            except TimeoutError:
                if future.status == "error":
                    raise
                # A result can be slow to come, or be lost with its worker and computed again.
                finished.put(future)
                continue
            yield *running.pop(future), measures
            future.release()

    def _count_threads(self) -> int:
        """Workers may sit in a batch queue for hours before they first come, but are not awaited long once gone."""
        try:
            self.threads = self.client.nthreads()
            threads = sum(self.threads.values())
        except (OSError, RuntimeError, AttributeError):
            raise OSError("lost the Dask scheduler") from None
        alone = 0 if self.last_had_workers is None else time.monotonic() - self.last_had_workers
        if threads:
            self.last_had_workers, self.warned, self.replaced = time.monotonic(), False, False
        elif self.own_workers and not self.replaced and alone > NO_WORKER_SECONDS / 2:
            # Dask does not always start a dead worker again.
            self.client.cluster.scale(0)
            self.client.cluster.scale(self.own_workers)
            self.replaced = True
        elif self.warned and alone > NO_WORKER_SECONDS:
            raise OSError("every Dask worker is gone; start some, and the same command goes on from here")
        elif not self.warned:
            message = f"every Dask worker is gone; waiting {NO_WORKER_SECONDS:g} s for another"
            logging.getLogger(__name__).warning(message if self.last_had_workers else "waiting for a first Dask worker")
            self.warned = True
        return threads


def _result(future: Any) -> Measures | None:
    """None if its workers kept dying."""
    import distributed

    try:
        return future.result(timeout=RESULT_SECONDS)
    except distributed.KilledWorker:
        return None
    except distributed.CancelledError:
        raise OSError("lost the Dask scheduler") from None


def _pickled(job: Job) -> bytes:
    """A worker can unpickle a job only once it has the plugins. A notebook's functions travel whole."""
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"the scheme '{job.name}' cannot be sent to a worker: {error}") from None


class _Plugins:
    """The plugins of one run. A worker can outlive the run, and so hold an earlier version of them."""

    loaded_for = ""

    def __init__(self) -> None:
        self.run = uuid.uuid4().hex
        paths = (Path(module.__file__ or "") for module in LOADED.values())
        self.digests = {path: digest(path) for path in paths if path.is_file()}

    def load(self) -> None:
        if _Plugins.loaded_for == self.run:
            return
        folders = {path.parent for path in self.digests}
        for name, module in list(sys.modules.items()):
            file = Path(getattr(module, "__file__", None) or "")
            if not folders.isdisjoint(file.parents) and is_users(name) and not name.endswith("main__"):
                del sys.modules[name]
        for path, expected in self.digests.items():
            if not path.is_file() or digest(path) != expected:
                raise InputError(f"--plugin: a worker finds {path} missing, or changed since the sweep began")
            load_plugin(path)
        _Plugins.loaded_for = self.run


_loading = threading.Lock()


def place_on_machine(worker: str, threads: dict[str, int]) -> tuple[int, list[int]]:
    """A worker's rank among those of its machine, and the threads of each, from those of all workers by address."""
    host = worker.rpartition(":")[0]
    neighbours = sorted({worker, *(address for address in threads if address.rpartition(":")[0] == host)})
    return neighbours.index(worker), [threads.get(address, 1) for address in neighbours]


def _run_pickled(plugins: _Plugins, threads: dict[str, int], job: bytes) -> Measures:
    import distributed

    take_gpu(*place_on_machine(distributed.get_worker().address, threads))
    with _loading:
        plugins.load()
    return run_job(pickle.loads(job))
