import pytest
from distributed import LocalCluster

import starnet
from starnet.experiments.execute import executors
from starnet.experiments.execute.jobs import Job
from starnet.experiments.plan.config import Experiment
from starnet.experiments.studies.planning import plan_cells
from tests.support import SMALL

LOCAL = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "dashboard_address": None}
LOCAL |= {"n_workers": 1, "threads_per_worker": 1, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.mark.parametrize(
    ("stop", "message"),
    [(lambda cluster: cluster.scale(0), "every Dask worker is gone"), (LocalCluster.close, "Dask")],
    ids=["workers", "scheduler"],
)
def test_a_sweep_never_waits_in_silence(monkeypatch, caplog, stop, message):
    monkeypatch.setattr(executors, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(executors, "NO_WORKER_SECONDS", 0.5)
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 1)
    (cell,) = plan_cells(Experiment(name="a", scenario=SMALL, schemes="learned"), 1, print)
    with LocalCluster(**LOCAL) as cluster, executors.open_executor(None, cluster.scheduler_address) as execute:
        results = execute((draw, Job.of(cell, draw, draw + 1)) for draw in range(10_000))
        assert next(results)[1]["status"] == starnet.Status.SOLVED
        stop(cluster)
        with pytest.raises(OSError, match=message):
            list(results)
    assert stop is LocalCluster.close or "waiting 0.5 s for another" in caplog.text


def test_a_chunk_that_kills_workers_takes_no_other_with_it(monkeypatch):
    def attempt(self, jobs):
        """As Dask does, blame every job that was in flight with the culprit."""
        blamed = any(tag == "deadly" for tag, _ in jobs)
        return [(tag, job, None if blamed else executors.run_job(job)) for tag, job in jobs]

    monkeypatch.setattr(executors._Cluster, "_attempt", attempt)
    built_in, own = plan_cells(Experiment(name="a", scenario=SMALL, schemes=["learned", print]), 1, print)
    run = executors._Cluster(None).run
    found = dict(run([("deadly", Job.of(own, 0, 1)), ("harmless", Job.of(built_in, 0, 1))]))
    assert "killed" in found["deadly"]["error"][0]
    assert found["harmless"]["feasible"].all()
    with pytest.raises(OSError, match="lower 'chunk'"):
        list(run([("deadly", Job.of(built_in, 0, 1))]))
