import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from starnet import InputError, Problem, Surface, load_network, solve, train
from starnet.learn.custom import as_network
from starnet.learn.designs import completed
from starnet.system.objectives import MaxMin
from starnet.system.physics.problem import Point
from starnet.training.config import TrainingConfig
from starnet.training.downlink import Downlink
from tests.support import SMALL, assert_achieved

QUICK = {"scenario": SMALL, "batch_size": 8, "validation_draws": 8, "progress": False}
TINY = {"layers": 2, "width": 8}


class Table(nn.Module):
    """One design for all draws."""

    def __init__(self):
        super().__init__()
        self.beams, self.theta = (
            nn.Parameter(torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)))
            for shape in ((4, 2), (2, 4))
        )

    def forward(self, problem):
        parts = self.beams[: problem.clusters], self.theta[:, : problem.elements]
        return tuple(part.expand(len(problem), -1, -1) for part in parts)


def weakest_per_watt(rates, watts):
    return rates.amin(-1) / (watts + 1)


@pytest.mark.parametrize(
    "keys",
    [
        {"objective": "max-min"},
        {"objective": "min-power"},
        {"objective": "energy-efficiency", "static_power_watts": 0.1},
        {"objective": weakest_per_watt},
        {"bits": 2},
        {"surface": "ms"},
        {"surface": "ts"},
        {"surface": "active", "surface_power_dbm": 0},
        {"surface": "random"},
        {"access": "sdma"},
        {"access": "tdma"},
    ],
    ids=lambda keys: str(getattr(value := next(iter(keys.values())), "__name__", value)),
)
def test_the_loss_leads_to_a_better_objective_and_the_network_serves_it(keys):
    subject = Downlink(TrainingConfig(scenario=SMALL, batch_size=1, validation_draws=1, **keys))
    batch, module, cpu = subject.batch(0), Table(), torch.device("cpu")
    subject.batch = lambda index: batch
    network, optimiser = as_network(module), torch.optim.Adam(module.parameters(), 0.2)
    with torch.no_grad():
        before = subject.scores(network, [batch], cpu)["score"]
    for _ in range(12):
        optimiser.zero_grad()
        subject.loss(network, 0, cpu).backward()
        optimiser.step()
    with torch.no_grad():
        after = subject.scores(network, [batch], cpu)
    assert after["score"] > before + 0.05 * abs(before)
    solution = solve(batch.channels, method="learned", start=module, **keys)
    assert (solution.feasible.all(), solution.faults) == (True, ())
    assert solution.objective.item() == pytest.approx(after["objective"], rel=1e-4)


def test_the_gradient_of_the_least_rate_is_that_of_its_value():
    problem = Problem.from_channels(SMALL.replace(min_rate=0).draw(3))
    beams, theta = (part.detach().to(torch.complex128)[:, None] for part in Table()(problem))

    def value(amount):
        return completed(problem, Surface(), MaxMin(), Point(beams + amount, theta).normalised()).value.sum()

    amount = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(value(amount), amount)
    assert gradient.item() == pytest.approx(((value(1e-3) - value(-1e-3)) / 2e-3).item(), rel=0.02)


def test_a_checkpoint_warns_of_another_use_and_a_run_refuses_it(tmp_path, caplog):
    keys, channels = {"objective": "max-min", "bits": 2}, SMALL.draw(2)
    trained = train(network=Table(), out=tmp_path, steps=1, **keys, **QUICK)
    network = load_network(trained.weights, Table())
    assert network.trained_for == {"objective": "max-min", "surface": "es", "access": "noma", "bits": 2}
    assert_achieved(channels, solve(channels, method="learned", start=network, **keys))
    assert "trained for" not in caplog.text
    solve(channels, start=network, effort="low")
    assert "for objective 'max-min', bits 2, and is used for objective 'sum-rate', bits None" in caplog.text
    with pytest.raises(InputError, match="different bits"):
        train(network=Table(), out=tmp_path, steps=2, **keys | {"bits": 1}, **QUICK)


@pytest.mark.parametrize("keys", [{"access": "sdma"}, {"access": "tdma"}, {"surface": "random"}], ids=str)
def test_the_built_in_network_trains_wherever_it_can_solve(tmp_path, caplog, keys):
    trained = train(network=TINY, out=tmp_path, steps=1, **keys, **QUICK)
    assert solve(SMALL.draw(2), method="learned", checkpoint=trained.weights, **keys).feasible.any()
    assert "trained for" not in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"objective": "max-min"}, "objective 'max-min': its layers spend the whole budget"),
        ({"bits": 1}, r"discrete phases \(bits\): its layers take small steps"),
        ({"surface": "coupled"}, "surface 'coupled': its layers"),
        ({"surface": "activ"}, "active"),
        ({"steepness": 2}, "belongs to the surface 'practical'"),
        ({"network": Table(), "bits": 1, "unrolled_rounds": 1}, "convex steps serve only"),
        ({"network": Table(), "objective": "max-min", "penalty": 2}, "penalty has no effect"),
        ({"new_branch": True, "initial_weights": "shipped"}, "nearly rank one"),
        ({"fixed": {"theta": 0}}, "needs a model"),
    ],
)
def test_what_cannot_be_trained_is_told_why(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        train(out=tmp_path / "run", **keys, **QUICK)
    assert not list(tmp_path.rglob("*.*"))


def test_a_run_ends_with_its_paired_gains_even_if_it_was_resumed(tmp_path, capsys):
    train(network=Table(), out=tmp_path, steps=2, learning_rate=0.1, **QUICK)
    trained = train(network=Table(), out=tmp_path, steps=4, learning_rate=0.1, **QUICK | {"progress": True})
    channels = SMALL.draw(8, seed=1002)
    ways = [{"method": "learned", "start": each} for each in (trained.network, Table())] + [{"effort": "low"}]
    now, initial, fast = ((found := solve(channels, **way)).sum_rate * found.feasible for way in ways)
    for name, gain in (("initial", now - initial), ("fast", now - fast)):
        assert trained.scores[f"gain_over_{name}"] == pytest.approx(gain.mean().item())
        # Student's t with 7 degrees of freedom.
        assert trained.scores[f"gain_over_{name}_interval"] == pytest.approx(
            2.3646 * gain.std().item() / 8**0.5, rel=1e-4
        )
    assert f"Gain over fast at low effort: {(now - fast).mean():+.2f}" in capsys.readouterr().out
    curve = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("validation/sum_rate")
    assert sorted(event.step for event in curve) == [0, 2, 4]


class Even(Surface):
    restricted = True

    def project(self, theta):
        return self.nearest_phase(theta) / 2**0.5


def test_a_run_on_a_surface_of_your_own_resumes(tmp_path):
    for steps in (1, 2):
        trained = train(network=Table(), surface=Even(), out=tmp_path, steps=steps, **QUICK)
    assert (trained.network.trained_for["surface"], torch.load(tmp_path / "last.ckpt")["global_step"]) == ("Even", 2)
