import csv
import errno
import fcntl
import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import yaml

from starnet import save_channels, solve
from starnet.experiments.execute import store
from tests.support import SMALL, launch, wait_for

SCENARIO = SMALL.model_dump(mode="json", exclude_unset=True)
SWEEP = {"name": "power", "vary": {"p_max_dbm": ["30 dBm", 35]}, "schemes": ["learned"]}
LONG = {"draws": 8, "chunk": 2, "experiments": [SWEEP | {"schemes": ["gated.learned"]}]}
# It holds a sweep up after two chunks, for as long as the gate is there.
GATED = """
import pathlib, time, starnet
def learned(channels):
    here = pathlib.Path(__file__).parent
    while (here / "gate").exists() and len(list(here.glob("out/store/*/*.npz"))) >= 2:
        time.sleep(0.02)
    return starnet.solve(channels, method="learned", kernels=False)
"""


def written(folder, **changes):
    config = {"scenario": SCENARIO, "draws": 4, "chunk": 2, "experiments": [SWEEP]} | changes
    (folder / "sweep.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "sweep.yaml"


def table(out, name="power"):
    with (out / f"{name}.csv").open(encoding="utf-8") as file:
        return [{key: value for key, value in row.items() if key != "seconds"} for row in csv.DictReader(file)]


def chunks(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("store/*/*.npz")}


@pytest.fixture
def evaluate(tmp_path, run):
    def call(out="out", *flags, **changes):
        status, printed, error = run(
            "evaluate", "--config", written(tmp_path, **changes), "--out", tmp_path / out, *flags
        )
        return status, printed + error

    return call


@pytest.fixture
def gated(tmp_path):
    """The flags that load it."""
    (tmp_path / "gated.py").write_text(GATED)
    (tmp_path / "gate").touch()
    return "--plugin", tmp_path / "gated.py"


@pytest.fixture
def uninterrupted(tmp_path, evaluate, gated):
    assert evaluate("serial", *gated, **LONG)[0] == 0
    return table(tmp_path / "serial")


def test_the_means_are_those_of_solve(tmp_path, evaluate):
    assert evaluate()[0] == 0
    expected = solve(SMALL.replace(p_max_dbm=30).draw(4), method="learned").sum_rate.mean().item()
    assert float(table(tmp_path / "out")[0]["sum_rate"]) == pytest.approx(expected, rel=1e-5)
    assert {"index.html", "power.pdf", "power.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_more_draws_add_only_those_and_a_changed_config_never_mixes(tmp_path, evaluate):
    evaluate(draws=3)
    first, rates = chunks(tmp_path / "out"), table(tmp_path / "out")
    assert "6 of 12 results are in the store; solving 6" in evaluate(draws=6)[1]
    assert first.items() <= chunks(tmp_path / "out").items()
    assert "0 of 6 results" in evaluate(draws=3, scenario=SCENARIO | {"min_rate": 0.2})[1]
    assert table(tmp_path / "out") != rates
    assert "solving 0" in evaluate(draws=3)[1]
    assert table(tmp_path / "out") == rates


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_goes_on_to_the_same_numbers(tmp_path, evaluate, gated, uninterrupted, stop):
    # A background shell passes Ctrl-C on as ignored.
    hearing = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    flags = ["--config", written(tmp_path, **LONG), "--out", tmp_path / "out", *gated]
    process = launch("starnet", "evaluate", *flags, **hearing)
    try:
        wait_for(lambda: len(chunks(tmp_path / "out")) >= 2)
    finally:
        process.send_signal(stop)
    assert process.wait() == (130 if stop == signal.SIGINT else -stop)
    kept = chunks(tmp_path / "out")
    (tmp_path / "gate").unlink()
    assert "4 of 16 results" in evaluate("out", *gated, **LONG)[1]
    assert kept.items() <= chunks(tmp_path / "out").items()
    assert table(tmp_path / "out") == uninterrupted


def test_a_full_disk_and_a_damaged_chunk_lose_nothing(tmp_path, evaluate, monkeypatch):
    def until_full(descriptor):
        if len(chunks(tmp_path / "out")) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", until_full)
        status, printed = evaluate()
    assert status == 1
    assert "No space left" in printed
    next(iter(chunks(tmp_path / "out"))).write_bytes(b"torn")
    assert "2 of 8 results" in evaluate()[1]
    evaluate("whole")
    assert table(tmp_path / "out") == table(tmp_path / "whole")


def test_dask_with_a_killed_worker_equals_the_serial_run(tmp_path, evaluate, gated, uninterrupted):
    contact, local = (
        tmp_path / "scheduler.json",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    )
    processes = [launch("dask", "scheduler", *local, "--port", 0, "--scheduler-file", contact)]
    try:
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        processes += [launch("dask", "worker", address, *local, "--nthreads", 1, "--no-nanny") for _ in range(2)]
        from distributed import Client

        with Client(address) as client:
            client.wait_for_workers(2, timeout=100)
            flags = ["--config", written(tmp_path, **LONG), "--out", tmp_path / "out", "--scheduler", address]
            processes.append(launch("starnet", "evaluate", *flags, *gated))
            wait_for(lambda: len(chunks(tmp_path / "out")) >= 2 and all(client.processing().values()))
        processes[1].kill()
        assert len(chunks(tmp_path / "out")) < 8
        (tmp_path / "gate").unlink()
        assert processes[-1].wait(200) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert table(tmp_path / "out") == uninterrupted


def test_a_users_file_under_channel_error_and_margin(tmp_path, evaluate):
    save_channels(SMALL.draw(16), tmp_path / "c.mat")
    schemes = ["learned", {"method": "learned", "rate_margin": 0.3}]
    experiment = {"name": "power", "channels": "c.mat", "figure": "outage", "vary": {"channel_error": [0, "1e-3"]}}
    assert evaluate(experiments=[experiment | {"schemes": schemes}], draws=16, chunk=16, scenario={})[0] == 0
    exact, _, wrong, guarded = (float(row["outage"]) for row in table(tmp_path / "out"))
    assert exact == 0
    assert guarded < wrong / 2


def test_every_kind_of_figure_and_labels_that_stay_text(tmp_path, evaluate):
    label = "=1+<script>alert(1)</script>$\\x$"
    traces = [{"method": "paper", "trace": trace} for trace in ("active", "passive", "inner", "outer")]
    experiments = [
        {"name": "power", "schemes": [{"label": label, "method": "learned"}, {"method": "learned", "access": "tdma"}]},
        {"name": "traces", "figure": "convergence", "schemes": traces},
        {"name": "energy", "figure": "amplitudes", "schemes": [{"method": "learned", "element_factor": 2}]},
    ]
    assert evaluate(experiments=experiments, draws=2)[0] == 0
    page = (tmp_path / "out" / "index.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == 3
    assert table(tmp_path / "out")[0]["scheme"] == "'" + label
    assert np.all([float(row["iterations"]) >= 1 for row in table(tmp_path / "out", "traces")])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": {"element": [4]}}, "did you mean 'elements'"),
        ({"vary": {"elements": [4, 0]}}, "elements"),
        ({"scheme": ["fast"]}, "did you mean 'schemes'"),
        ({"schemes": [{"metod": "fast"}]}, "did you mean 'method'"),
        ({"schemes": ["fast", {"method": "paper", "surface": "ms"}]}, "'fast' can"),
        ({"schemes": ["fast", "fast"]}, "twice"),
        ({"vary": {"objective": ["max-min"]}}, "belongs to a scheme"),
        ({"vary": {"bits": [1, 2]}}, "cannot serve discrete phases"),
        ({"vary": {"bits": [1, 0]}, "schemes": "fast"}, "vary: bits"),
        ({"vary": {"bit": [1]}}, "did you mean 'bits'"),
        ({"vary": {"surface_power_dbm": [0, 10]}}, "'surface_power_dbm' has no effect"),
        ({"trace": True}, "the scheme 'learned': trace has no effect"),
        ({"schemes": [{"trace": "iner"}]}, "expected true, false, or a part"),
        ({"schemes": [{"method": "paper", "access": "tdma", "trace": True}]}, "TDMA"),
        ({"figure": "convergence"}, "trace: true"),
        ({"cdf_of": "objective"}, "figure: cdf"),
        ({"read": {"p_max_dbm": 10}}, "no 'channels'"),
        ({"schemes": [{"device": "cuda:99"}]}, "CUDA devices"),
        ({"claims": [{"text": "x", "test": "near", "value": 5, "schemes": ["learned"] * 2}]}, "fraction"),
        ({"name": "../up"}, "name"),
        ({"vary": {"surface_position.w": [1]}}, "did you mean 'surface_position."),
        ({"vary": {"cluster_centres.3.x": [1]}}, "did you mean 'cluster_centres."),
        ({"schemes": [{"scenario": {"element": 4}}]}, "did you mean 'elements'"),
        ({"schemes": [{"solution": "d.mat", "effort": "low"}]}, "'effort' has no effect"),
        ({"schemes": [{"method": "paper", "objective": "max-min"}]}, "paper"),
        ({"against": "lerned"}, "did you mean 'learned'"),
        ({"figure": "gain"}, "against"),
        ({"plot": {"y_limits": [1]}}, "y_limits"),
        ({"claims": [{"text": "x", "test": "rises", "schemes": "lerned"}]}, "did you mean 'learned'"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, evaluate, change, message):
    status, printed = evaluate(experiments=[SWEEP | {"name": "fine"}, SWEEP | change])
    assert status == 2
    assert message in printed
    assert not (tmp_path / "out").exists()


def test_a_busy_or_newer_store_is_refused(tmp_path, evaluate):
    with store.Store.open(tmp_path / "out" / "store"):
        assert "another run" in evaluate()[1]
    (tmp_path / "out" / "store" / "store.json").write_text('{"format_version": 2}')
    assert "store format 1, found 2" in evaluate()[1]


def test_results_of_another_release_are_reused_and_named(tmp_path, evaluate):
    experiments = [{"name": "power", "schemes": [{"effort": "low"}]}]
    evaluate(experiments=experiments, draws=2)
    for path in chunks(tmp_path / "out"):
        np.savez(path, **dict(np.load(path)) | {"release": ["0.0.1"] * 2})
    # Users' stores are filed under such keys, so no release may change how they are made.
    assert [path.parent.name for path in chunks(tmp_path / "out")] == ["fac81c1d36272d7b512a6f11"]
    assert "solving 0" in evaluate(experiments=experiments, draws=2)[1]
    assert "stored by starnet 0.0.1" in (tmp_path / "out" / "index.html").read_text()


def test_every_draw_of_a_file_is_checked_before_any_work(tmp_path, evaluate):
    save_channels(replace(SMALL.draw(2), cluster=[[0, 0, 1, 1], [0, 1, 1, 1]]), tmp_path / "c.npz")
    experiment = {"name": "power", "channels": "c.npz", "schemes": [{"method": "paper", "order": "exhaustive"}]}
    status, printed = evaluate(experiments=[experiment], draws=2, scenario={})
    assert status == 2
    assert "same clusters in every draw" in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_without_locks_a_sweep_warns_and_a_killed_one_bars_no_other(tmp_path, evaluate, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, "No locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / "out" / "store").mkdir(parents=True)
    # What the soft lock of an earlier release left behind when its run was killed on another node.
    (tmp_path / "out" / "store" / "lock").write_text("4321\nanother-node\n")
    assert evaluate()[0] == 0
    assert "no locks" in caplog.text
    assert len(table(tmp_path / "out")) == 2
