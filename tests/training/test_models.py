import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import starnet
import starnet.modelling as sm
from starnet import InputError, load_network, train
from starnet.core.plugins import LOADED
from tests.support import ROOT, SMALL

QUICK = {"batch_size": 8, "validation_draws": 8, "progress": False}


def draw(rng, elements=3):
    return {"c": 1e-5 * (rng.normal(size=elements) + 1j * rng.normal(size=elements)), "noise": 1e-12}


def link(d, variable):
    return sm.maximise(sm.rate(sm.power(d.c @ variable("theta", sm.Phases(len(d.c)))) / d.noise))


def least_power(d, variable):
    gain = sm.power(d.c @ variable("theta", sm.Phases(len(d.c)))) / d.noise
    power = variable("power", sm.Box(low=0, high=1))
    return sm.minimise(power, snr=sm.at_least(power * gain, 10))


class Mixer(nn.Module):
    """The optimum of `link` is at weights (0, 1)."""

    def __init__(self):
        super().__init__()
        self.mix = nn.Parameter(torch.tensor([1.0, 0.3]))

    def forward(self, data):
        return {"theta": self.mix[0] * data.c.sgn() + self.mix[1] * data["c"].sgn().conj()}


class Inverter(nn.Module):
    """It begins outside the box. The optimum of `least_power` is at a level of log 10."""

    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(9.0))

    def forward(self, d):
        return {"theta": d.c.conj(), "power": self.level.exp() * d.noise / d.c.abs().sum(1) ** 2}


class Constant(nn.Module):
    def __init__(self, **values):
        super().__init__()
        self.values = nn.ParameterDict(values)

    def forward(self, data):
        return {name: value.expand(len(data.c), *value.shape) for name, value in self.values.items()}


DATA = {"c": np.stack([draw(np.random.default_rng(index))["c"] for index in range(30)]), "noise": 1e-12}
GAIN = torch.from_numpy(np.abs(DATA["c"]).sum(1) ** 2 / 1e-12)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("link")
    return train(model=link, data=draw, network=Mixer(), out=out, steps=30, learning_rate=0.1, **QUICK)


def test_a_network_learns_the_optimum_without_labels(trained):
    network = load_network(trained.weights, Mixer())
    result = sm.score(link, DATA, network)
    assert result.feasible.all()
    assert torch.allclose(result.objective, sm.rate(GAIN), rtol=0.01)
    assert trained.scores["gain_over_initial"] > trained.scores["gain_over_initial_interval"]
    assert trained.scores["gain_over_fast"] == pytest.approx(0, abs=0.05)


def test_a_constraint_is_learned_from_outside_the_set(tmp_path):
    keys = {"steps": 60, "learning_rate": 0.3, "validate_every": 20}
    trained = train(model=least_power, data=DATA, network=Inverter(), out=tmp_path, **keys, **QUICK)
    result = sm.score(least_power, DATA, trained.network)
    assert result.feasible.all()
    assert (result.objective * GAIN).max() < 12
    assert trained.scores["gain_over_initial"] > 0 > trained.scores["gain_over_fast"]


@pytest.mark.parametrize(
    "where",
    [sm.Ball(2, power=1), sm.Disc(2), sm.Simplex(3), sm.Phases(3, bits=2), sm.Unitary(1, 2), sm.OnSurface("ms", 2)],
    ids=lambda where: type(where).__name__,
)
def test_gradients_lead_across_every_set(tmp_path, where):
    first, target = torch.randn(2, *where.shape, dtype=where.dtype, generator=torch.Generator().manual_seed(1))
    target = where.project(target)

    def nearest(d, variable):
        return sm.minimise(1 + sm.power(variable("x", where) - target))

    keys = {"steps": 25, "learning_rate": 0.3, "batch_size": 1, "validation_draws": 1, "progress": False}
    assert train(model=nearest, data=DATA, network=Constant(x=first), out=tmp_path, **keys).scores["objective"] < 1.1


@pytest.mark.parametrize(("effort", "error"), [("low", 1e-2), ("normal", 1e-5)])
def test_a_start_is_polished_to_the_optimum_without_a_race(effort, error, monkeypatch):
    monkeypatch.setattr("starnet.modelling.networks.search", None)
    result = sm.solve(link, DATA, start=Mixer(), effort=effort)
    assert torch.allclose(result.objective, sm.rate(GAIN), rtol=error)
    result = sm.solve(least_power, DATA, start=Inverter(), effort=effort)
    assert result.feasible.all()
    assert torch.allclose(result.objective, 10 / GAIN, rtol=10 * error)


def test_the_race_finds_what_a_network_leaves_open(trained, caplog):
    result = sm.solve(least_power, DATA, start=trained.network, effort="low")
    assert torch.allclose(result.objective, 10 / GAIN, rtol=1e-4)
    assert "trained for model 'link', and is used for model 'least_power'" in caplog.text


def test_a_config_trains_resumes_and_sweeps_only_with_its_plugin(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mixer.py").write_text("from tests.training.test_models import Mixer, draw, link\n")
    common = "model: mixer.link, data: mixer.draw, constants: {elements: 4}"
    schemes = "{method: learned, checkpoint: r/weights.pt}, {start: learned, checkpoint: r/weights.pt}"
    Path("s.yaml").write_text(f"draws: 4\nexperiments: [{{name: a, {common}, schemes: [{schemes}]}}]")
    for steps in (1, 2):
        Path("t.yaml").write_text(f"{{{common}, network: mixer.Mixer, steps: {steps}, validation_draws: 2}}")
        LOADED.pop("mixer", None)
        assert "--plugin mixer.py" in run("train", "--config", "t.yaml", "--out", "r")[2]
        assert run("train", "--config", "t.yaml", "--out", "r", "--plugin", "mixer.py")[0] == 0
    draws = starnet.evaluate("s.yaml", out="s", plugins=["mixer.py"]).draws
    alone, polished = draws.objective.to_numpy().reshape(2, 4)
    assert (polished > alone).all()
    Path("t.yaml").write_text(Path("t.yaml").read_text().replace("elements: 4", "elements: 5"))
    assert "different data" in run("train", "--config", "t.yaml", "--out", "r", "--plugin", "mixer.py")[2]


def test_a_sweep_takes_a_module(tmp_path, trained):
    schemes = [{"label": "alone", "method": trained.network}, {"label": "polished", "start": Mixer()}]
    config = {"draws": 4, "experiments": [{"name": "a", "model": link, "data": DATA, "schemes": schemes}]}
    alone, polished = starnet.evaluate(config, out=tmp_path).draws.objective.to_numpy().reshape(2, 4)
    assert alone == pytest.approx(sm.score(link, DATA, trained.network).objective[:4].tolist())
    assert polished == pytest.approx(sm.rate(GAIN[:4]).tolist())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network": None}, "give a module of your own"),
        ({"network": Constant(theta=torch.ones(4))}, r"'theta' of shape \[2, 3\], draws first, found \[2, 4\]"),
        ({"network": Constant(thetas=torch.ones(3))}, "no variable 'thetas'.*theta"),
        ({"network": Mixer().requires_grad_(False)}, "no trainable weight"),
        ({"model": least_power}, r"return \['power'\] too"),
        ({"fixed": {"theta": 0}}, "nothing to learn"),
        ({"bits": 2}, "belongs to the built-in downlink"),
        ({"initial_weights": "shipped"}, "shipped|weights.pt"),
    ],
)
def test_a_mistake_is_named_before_any_file_is_written(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        train(out=tmp_path / "run", **{"model": link, "data": draw, "network": Mixer()} | keys, **QUICK)
    assert not list(tmp_path.rglob("*.*"))


def test_the_two_kinds_of_network_are_not_mistaken_for_each_other(trained):
    with pytest.raises(InputError, match="made for a model"):
        starnet.solve(SMALL.draw(1), start=trained.network)
    with pytest.raises(InputError, match="made for the built-in downlink"):
        sm.solve(link, DATA, start=load_network())


def test_the_example_draws_value_against_time(tmp_path):
    found = runpy.run_path(str(ROOT / "examples" / "model_network.py"))["main"](steps=1, draws=1, out=tmp_path)
    assert found["network alone"][1] < found["network, short polish"][1] <= 1.01 * found["race"][1]
    assert (tmp_path / "value_against_time.png").stat().st_size > 0


def test_a_file_serves_as_data_and_a_mistyped_constant_is_named(tmp_path, caplog):
    np.savez(tmp_path / "d.npz", **DATA)
    keys = {"data": tmp_path / "d.npz", "constants": {"nosie": 1}, "steps": 1}
    assert "paired over 3 draws" in train(model=link, network=Mixer(), out=tmp_path, **keys, **QUICK).summary
    assert "use 'nosie'; did you mean 'noise'" in caplog.text
