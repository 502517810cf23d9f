"""Runs each script of examples/ as a user would, in an empty folder."""

import re
import runpy
import shutil
import subprocess

import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import starnet
from tests.support import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Run a script on two draws, and return its means with a column for each scheme."""
    monkeypatch.chdir(tmp_path)
    evaluate, results = starnet.evaluate, []

    def on_two_draws(config, out):
        results.append(evaluate(config, out, draws=2))
        return results[0]

    def call(name, index):
        monkeypatch.setattr(starnet, "evaluate", on_two_draws, raising=False)
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        assert results[0].summary.failed.sum() == 0
        return results[0].summary.pivot(index=index, columns="scheme", values="sum_rate")

    return call


def test_own_algorithm(example):
    script = (EXAMPLES / "own_algorithm.py").read_text()
    assert re.findall(r"# \d\..*\.", script) == re.findall(r"# \d\..*\.", (ROOT / "docs" / "tutorial.md").read_text())
    rates = example("own_algorithm.py", "p_max_dbm")
    assert (rates.mine < rates.starnet).all()
    assert rates.mine[40] > 1


def test_dataframe(example, capsys):
    rates = example("dataframe.py", "elements")
    assert rates.NOMA.is_monotonic_increasing
    assert "NOMA beats TDMA: 1.0" in capsys.readouterr().out


def test_surface_position(example):
    rates = example("surface_position.py", "surface_position.y")
    assert (rates["optimised STAR-RIS"] > rates[["random phases", "no surface"]].max(axis=1)).all()
    assert rates["no surface"].to_numpy() == pytest.approx(rates["no surface"][2], rel=0.02)


def test_matlab_designs(tmp_path, monkeypatch, run):
    """Without Octave, starnet's own solver writes the files."""
    monkeypatch.chdir(shutil.copytree(EXAMPLES / "matlab", tmp_path / "matlab"))
    command = ("evaluate", "--config", "sweep.yaml")
    assert "--export-channels" in run(*command)[2]
    assert run(*command, "--export-channels")[0] == 0
    if shutil.which("octave"):
        subprocess.run(["octave", "--no-gui", "design.m"], check=True, capture_output=True)
    else:
        (tmp_path / "matlab" / "designs").mkdir()
        for path in tmp_path.glob("matlab/runs/sweep/channels/*.mat"):
            design = starnet.solve(starnet.load_channels(path), effort="low")
            savemat(f"designs/{path.name}", {"w": design.w.numpy(), "theta": design.theta.numpy()})
    status, _, error = run(*command)
    assert status == 0, error
    draws = pd.read_csv("runs/sweep/power.draws.csv").query("scheme == 'MATLAB'")
    assert draws.feasible.tolist() == [True] * 16
    saved = loadmat("designs/power-p_max_dbm=40.mat")
    scored = starnet.score(starnet.Scenario(p_max_dbm=40).draw(8), saved["w"], saved["theta"])
    assert list(draws.sum_rate[8:]) == pytest.approx(scored.sum_rate.tolist())


def test_gradient_ascent_places_the_surface_as_well_as_a_grid_ten_times_larger():
    found = runpy.run_path(str(EXAMPLES / "place_surface.py"))
    assert 10 * len(found["visited"]) <= len(found["grid"])
    assert found["visited"][0][0] < 0.99 * max(found["grid"])[0] < max(found["visited"])[0]
