import numpy as np
import pandas as pd
import pytest

import starnet.modelling as sm
from starnet.benchmarks import model_peers, models
from starnet.modelling.data import read_data


def one_draw(name):
    model, data = models.from_gallery(name, 1, elements=4, power_dbm=15)
    arrays, scalars = read_data(data, None)
    return model, data, {key: array[0] for key, array in arrays.items()} | scalars


def test_wmmse_only_rises_and_its_rate_is_that_of_the_model():
    model, data, draw = one_draw("mimo")
    wmmse, seen = model_peers.Wmmse(draw), []
    wmmse(np.random.default_rng(0), seen.append)
    scored = sm.score(model, data, {"W": np.hstack(wmmse.W) * data["power"] ** 0.5, "theta": wmmse.theta})
    assert np.diff(seen).min() > -1e-9
    assert (scored.feasible.item(), scored.objective.item()) == (True, pytest.approx(seen[-1]))


@pytest.mark.parametrize("name", ["ofdm", "beyond_diagonal"])
def test_pymanopt_is_given_the_same_problem(name):
    pytest.importorskip("pymanopt")
    model, data, draw = one_draw(name)
    start, seen, generator = model_peers.by_pymanopt(model, draw), [], np.random.default_rng(0)
    for _ in range(2):
        start(generator, seen.append)
    assert max(seen) == pytest.approx(sm.solve(model, data, effort="low").objective.item(), rel=0.01)


def test_the_tables_of_models(tmp_path, run, monkeypatch):
    monkeypatch.setattr(models, "MODELS", ["mimo"])
    monkeypatch.setattr(models, "in_fresh_process", lambda bench, work: {"Result": work(bench)})
    assert run("benchmark", "--suite", "models", "--smoke", "--out", tmp_path)[0] == 0
    peers = pd.read_csv(tmp_path / "peers.csv").set_index("Solver")
    assert peers["Share of best"].str.rstrip("%").astype(float).between(50, 100).all()
    assert peers["ms per draw"]["WMMSE"] == peers["ms per draw"]["starnet, low"]
    assert (pd.read_csv(tmp_path / "draws.csv") > 0).all(axis=None)
