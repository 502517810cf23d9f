import runpy

import pytest
import torch
from torch import nn

import starnet
from starnet import InputError, Problem, load_network, save_channels, solve, train
from starnet.core.plugins import LOADED
from starnet.learn.custom import as_network
from tests.support import ROOT, SMALL, assert_achieved

EXAMPLE = ROOT / "examples" / "own_network.py"
QUICK = {"scenario": SMALL, "batch_size": 8, "validation_draws": 16, "progress": False}


class Lazy(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.LazyLinear(24), nn.Dropout(0.05))

    def forward(self, problem):
        numbers = torch.complex(*self.layers(torch.view_as_real(problem.incoming).flatten(1)).chunk(2, 1))
        return numbers[:, :4].view(-1, 2, 2), numbers[:, 4:].view(-1, 2, 4)


class Fixed(nn.Module):
    def __init__(self, answer):
        super().__init__()
        self.answer = answer

    def forward(self, problem):
        return self.answer


def test_a_module_learns_and_then_starts_any_method(tmp_path):
    torch.manual_seed(0)
    module, channels = Lazy(), SMALL.draw(3)
    before = train(network=module, out=tmp_path / "one", steps=1, **QUICK).scores["sum_rate"]
    trained = train({"learning_rate": 0.02}, tmp_path / "more", network=module, steps=40, **QUICK)
    assert trained.scores["sum_rate"] > 1.2 * before
    first = solve(channels, method="learned", start=module.train())
    assert_achieved(channels, first)
    assert module.training
    assert first.w.equal(solve(channels, method="learned", start=load_network(trained.weights, Lazy())).w)
    assert (solve(channels, start=module, effort="low").sum_rate > first.sum_rate).all()
    schemes = [{"label": "mine", "method": "learned", "start": module}]
    sweep = {"draws": 3, "seed": 0, "experiments": [{"name": "a", "scenario": SMALL.model_dump(), "schemes": schemes}]}
    reported = starnet.evaluate(sweep, out=tmp_path / "sweep").draws.sum_rate
    assert list(reported) == pytest.approx(first.sum_rate.tolist())


def test_a_checkpoint_runs_its_class_only_as_a_plugin(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = EXAMPLE.with_suffix(".yaml").read_text().replace("steps: 1500", "steps: 2").replace("128", "8")
    (tmp_path / "t.yaml").write_text(config)
    save_channels(SMALL.replace(elements=6).draw(2), "c.npz")
    solving = ("solve", "c.npz", "-o", "s.npz", "--method", "learned", "--checkpoint", "runs/t/weights.pt")
    for command in (("train", "--config", "t.yaml"), solving):
        LOADED.pop("own_network", None)
        status, _, error = run(*command)
        assert (status, "--plugin own_network.py" in error) == (2, True)
        assert run(*command, "--plugin", EXAMPLE)[0] == 0
    stored = torch.load("runs/t/weights.pt")
    stored["starnet"]["architecture"] = {"module": "own_network.main"}
    torch.save(stored, "runs/t/weights.pt")
    assert "subclass of torch.nn.Module" in run(*solving, "--plugin", EXAMPLE)[2]


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_any_scale_is_put_on_the_constraints(scale):
    module = Fixed((scale * torch.ones(1, 2, 2), scale * torch.tensor([[[3j] * 4, [4] * 4]])))
    point = as_network(module)(Problem.from_channels(SMALL.draw(1)))
    assert torch.allclose(point.beams, torch.tensor(0.5, dtype=torch.complex128))
    assert point.theta[0, 0, :, 0].tolist() == pytest.approx([0.6j, 0.8])


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (torch.ones(2), "return tensors"),
        ((torch.ones(2, 2, 3), torch.ones(2, 2, 4)), r"shapes \[2, 2, 2\] and \[2, 2, 4\], found \[2, 2, 3\]"),
        ((torch.ones(2, 2, 2), torch.ones(2, 2, 4)), "no trainable weight"),
    ],
)
def test_a_faulty_module_is_named(tmp_path, answer, message):
    with pytest.raises(InputError, match=f"test_custom.Fixed: .*{message}"):
        train(network=Fixed(answer), out=tmp_path, steps=1, **QUICK)


def test_the_example_compares_two_trainings(tmp_path, capsys):
    rates = runpy.run_path(str(EXAMPLE))["main"](steps=2, more_steps=1, draws=4, runs=2, out=tmp_path)
    assert not rates["through"].equal(rates["without"])
    assert f"difference: {(rates['through'] - rates['without']).mean():+.3f} ±" in capsys.readouterr().out


class Bent(Lazy):
    def __init__(self, bend=torch.relu):
        super().__init__()
        self.bend, self.calls = bend, 0

    def forward(self, problem):
        self.calls += 1
        beams, theta = super().forward(problem)
        return beams + self.bend(beams.real), theta


def test_weights_are_not_put_into_a_module_that_was_built_otherwise_in_silence(tmp_path, caplog):
    module = Bent(torch.tanh)
    for steps in (1, 2):
        trained = train(network=module, out=tmp_path, steps=steps, **QUICK)
    load_network(trained.weights, Bent(torch.tanh))
    assert not caplog.text
    load_network(trained.weights, Bent())
    assert "self.bend was tanh and is relu" in caplog.text
    with pytest.raises(InputError, match=r"different network \(self.bend was tanh"):
        train(network=Bent(), out=tmp_path, steps=1, **QUICK)
    with pytest.raises(InputError, match=r"pass Bent\(\)"):
        train(network=Bent, out=tmp_path)


def test_a_module_of_a_fixed_size_is_told_why_it_met_another():
    module = Lazy()
    solve(SMALL.draw(1), method="learned", start=module)
    with pytest.raises(RuntimeError, match=r"given 1 element.*'random'"):
        solve(SMALL.draw(1), start=module, surface="random")
