"""Runs each model of the gallery as a user would, on one draw of one point."""

import runpy

import pytest

import starnet
from starnet.modelling import search
from tests.support import ROOT

GALLERY = sorted((ROOT / "examples" / "models").glob("*.py"))


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_the_first_scheme_beats_its_baselines(path, tmp_path, monkeypatch):
    evaluate, results = starnet.evaluate, []

    def cheaply(config, out):
        (experiment,) = config["experiments"]
        vary = {key: values[1:2] for key, values in experiment["vary"].items()}
        results.append(evaluate({"draws": 1, "experiments": [experiment | {"vary": vary}]}, out))
        return results[0]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(starnet, "evaluate", cheaply, raising=False)
    quick = search.Effort((search.Stage(15, 1, 4), search.Stage(30, 0.1, 2)), 2, search.LocalSearch(1, 4, 1))
    monkeypatch.setitem(search.EFFORTS, "normal", quick)
    runpy.run_path(str(path), run_name="__main__")
    draws = results[0].draws
    first, *baselines = draws.objective * (-1 if path.stem == "least_power" else 1)
    assert draws.feasible.all()
    assert first > max(baselines)
    assert (tmp_path / "runs" / path.stem / f"{path.stem}.png").is_file()
