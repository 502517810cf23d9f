"""What users stored with release 0.1.0 still opens whole. `make_v1.py` says how the files were made."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import starnet

V1 = Path(__file__).with_name("v1")


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(V1, tmp_path / "v1")


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("suffix", ["npz", "mat", "pt"])
def test_channel_files_open(suffix):
    channels = starnet.load_channels(V1 / f"channels.{suffix}")
    for key, stored in np.load(V1 / "channels.npz").items():
        assert key == "format_version" or (getattr(channels, key).numpy() == stored).all(), key


def test_a_scenarios_seed_keeps_its_draws(tmp_path, run):
    run("channels", "-o", tmp_path / "c.npz", "--config", V1 / "scenario.yaml", "--draws", 3, "--seed", 5)
    drawn = np.load(tmp_path / "c.npz")
    for key, stored in np.load(V1 / "channels.npz").items():
        np.testing.assert_allclose(drawn[key], stored, rtol=1e-11, err_msg=key)


@pytest.mark.parametrize(
    ("name", "surface", "extra"),
    [
        ("fast.npz", "es", None),
        ("paper.mat", "es", "history"),
        ("ts.pt", "ts", "time_share"),
        ("coupled.mat", "coupled", None),
    ],
)
def test_solution_files_open_and_verify(name, surface, extra, run):
    solution = starnet.load_solution(V1 / name)
    found = starnet.verify(starnet.load_channels(V1 / "channels.npz"), solution)
    assert (solution.surface.name, found.faults) == (surface, [])
    assert solution.feasible.all()
    assert solution.seconds > 0
    assert extra is None or len(getattr(solution, extra)) == 3
    assert torch.allclose(found.rates, solution.rates)
    assert run("verify", V1 / "channels.mat", V1 / name)[0] == 0


@pytest.mark.parametrize(("name", "rates"), json.loads((V1 / "rates.json").read_text()).items())
def test_checkpoints_give_their_results(name, rates):
    problem = starnet.Problem.from_channels(starnet.load_channels(V1 / "channels.npz"))
    for draft, expected in zip((True, False), rates, strict=True):
        point = starnet.load_network(V1 / name)(problem, draft=draft).map(lambda value: value[:, 0])
        assert starnet.allocation_at(problem, point).sum_rate.tolist() == pytest.approx(expected, rel=1e-3)


def test_a_training_run_resumes(copy, run):
    config = copy / "train.yaml"
    config.write_text(config.read_text().replace("steps: 4", "steps: 6"))
    status, _, error = run("train", "--config", config, "--out", copy / "run")
    assert status == 0, error
    assert torch.load(copy / "run" / "last.ckpt")["global_step"] == 6


def test_a_sweep_is_reported_from_its_store_and_can_grow(copy, run, monkeypatch):
    monkeypatch.chdir(copy)
    command = ("evaluate", "--config", "sweep.yaml", "--out", "sweep")
    status, printed, error = run(*command)
    assert status == 0, error
    assert "27 of 27 results are in the store" in printed
    for released in (V1 / "sweep").glob("*.csv"):
        for before, now in zip(table(released), table(copy / "sweep" / released.name), strict=True):
            assert before.items() <= now.items()
    # The last experiment reads a file of just three draws.
    Path("sweep.yaml").write_text((V1 / "sweep.yaml").read_text().partition("  - name: file")[0])
    status, printed, _ = run(*command, "--draws", 4)
    assert (status, "24 of 32 results are in the store" in printed) == (0, True)
