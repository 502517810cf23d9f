"""What users stored with release 0.2.0 still opens whole. `make_v2.py` says how the files were made."""

import json
import re
import runpy
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import starnet

V2 = Path(__file__).with_name("v2")
# A function's digest is that of its bytecode.
same_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the stores were written by Python 3.11")


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V2, tmp_path / "v2"))


def assert_reported_from_the_store(folder):
    def chunks(store):
        return {path.relative_to(store): path.read_bytes() for path in store.glob("*/*")}

    assert chunks(Path(folder, "store")) == chunks(V2 / folder / "store")
    for released in (V2 / folder).glob("*.csv"):
        before, now = pd.read_csv(released), pd.read_csv(Path(folder, released.name))
        pd.testing.assert_frame_equal(now[before.columns], before)


@same_python
def test_a_sweep_with_a_plugin_solves_nothing_again(copy, run):
    status, printed, error = run("evaluate", "--config", "sweep.yaml", "--out", "sweep", "--plugin", "theirs.py")
    assert status == 0, error
    assert "54 of 54 results are in the store" in printed
    assert_reported_from_the_store("sweep")


@same_python
def test_a_sweep_of_objects_and_channels_in_memory_solves_nothing_again(copy):
    assert runpy.run_path("from_python.py", run_name="__main__")["told"] == [
        "12 of 12 results are in the store; solving 0"
    ]
    assert_reported_from_the_store("python")


@pytest.mark.parametrize("suffix", ["npz", "mat", "pt"])
def test_channel_files_open(suffix):
    channels = starnet.load_channels(V2 / f"channels.{suffix}")
    for key, stored in np.load(V2 / "channels.npz").items():
        assert key == "format_version" or (np.asarray(getattr(channels, key)) == stored).all(), key


def test_a_scenarios_seed_keeps_its_draws(tmp_path, run):
    run("channels", "-o", tmp_path / "c.npz", "--config", V2 / "scenario.yaml", "--draws", 3, "--seed", 5)
    drawn = np.load(tmp_path / "c.npz")
    for key, stored in np.load(V2 / "channels.npz").items():
        np.testing.assert_allclose(drawn[key], stored, rtol=1e-11, err_msg=key)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("active.npz", {"surface": "active", "surface_power_dbm": 15}),
        ("practical.mat", {"surface": "practical", "min_amplitude": 0.4}),
        ("power.pt", {"objective": "min-power"}),
        ("efficiency.npz", {"objective": "energy-efficiency", "static_power_watts": 2}),
        ("tdma.mat", {"access": "tdma"}),
        ("sdma.npz", {"access": "sdma", "objective": "max-min", "surface": "random"}),
        ("own.npz", {"surface": "theirs-even", "objective": "theirs.Fair"}),
    ],
)
def test_solution_files_open_and_verify(name, settings, copy, run):
    assert run("verify", "channels.mat", name, "--plugin", "theirs.py")[0] == 0
    solution = starnet.load_solution(name)
    found = starnet.verify(starnet.load_channels("channels.npz"), solution)
    assert settings.items() <= solution.settings.items()
    assert found.feasible.all()
    assert not found.faults
    assert torch.allclose(found.rates, solution.rates)
    assert torch.allclose(found.objective, solution.objective)


@pytest.mark.parametrize(("name", "rates"), json.loads((V2 / "rates.json").read_text()).items())
def test_checkpoints_give_their_results(name, rates, copy, run):
    learned = ("--method", "learned", "--checkpoint", name, "--plugin", "theirs.py")
    assert run("solve", "channels.npz", "-o", "learned.npz", *learned)[0] == 0
    problem = starnet.Problem.from_channels(starnet.load_channels("channels.npz"))
    for draft, expected in zip((True, False), rates, strict=True):
        point = starnet.load_network(name)(problem, draft=draft).map(lambda value: value[:, 0])
        assert starnet.allocation_at(problem, point).sum_rate.tolist() == pytest.approx(expected, rel=1e-3)


def test_a_training_run_resumes(copy, run):
    Path("train.yaml").write_text((V2 / "train.yaml").read_text().replace("steps: 4", "steps: 5"))
    status, _, error = run("train", "--config", "train.yaml", "--out", "run")
    assert status == 0, error
    assert torch.load("run/last.ckpt")["global_step"] == 5


def test_no_fixture_holds_an_absolute_path():
    for path in (path for path in V2.parent.glob("v*/**/*") if path.is_file() and path.suffix != ".pyc"):
        parts = [path.read_bytes()]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                parts = [archive.read(name) for name in archive.namelist()]
        # NumPy stores text with four bytes to a letter.
        assert not re.search(rb"(?<![\w.])/[a-z]{3,}/[\w.-]+/", b" ".join(parts).replace(b"\0\0\0", b"")), path
