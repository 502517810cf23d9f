import pytest

from starnet import InputError, Problem, Scenario
from starnet.training.config import TrainingConfig, load_training
from starnet.training.data import TrainingData
from tests.support import ROOT


def batches(count=4, **variety):
    draws = TrainingData(TrainingConfig(variety=variety, batch_size=4, validation_draws=1))
    return [draws.batch(index) for index in range(count)]


def test_no_variety_gives_the_scenarios_own_draws():
    assert batches(2)[1].problem.outgoing.equal(Problem.from_channels(Scenario().draw(4, 1, first=4)).outgoing)


@pytest.mark.parametrize(
    ("variety", "holds"),
    [
        ({"random_layouts": 1, "crowded": 1}, lambda problem: problem.clusters > problem.antennas),
        ({"random_layouts": 1, "single_users": 1}, lambda problem: problem.clusters == problem.users),
        ({"tight_rates": 1}, lambda problem: problem.min_rate.min() >= 0.4),
        ({"strong_direct": 1}, lambda problem: problem.direct is not None),
        ({"surfaces": "reflect"}, lambda problem: not problem.side.any()),
    ],
)
def test_each_kind_of_layout_comes_when_asked_for(variety, holds):
    assert all(holds(batch.problem) for batch in batches(**variety))
    assert not any(holds(batch.problem) for batch in batches())


@pytest.mark.parametrize("key", ["random_fading", "random_geometry", "planar"])
def test_channels_vary_and_repeat(key):
    (plain,), (varied,), (again,) = batches(1), batches(1, **{key: 1}), batches(1, **{key: 1})
    assert not varied.problem.outgoing.allclose(plain.problem.outgoing)
    assert varied.problem.outgoing.equal(again.problem.outgoing)


def test_the_shipped_recipe_holds_out_varied_draws():
    draws = TrainingData(load_training(ROOT / "configs" / "train.yaml").replace(batch_size=1, validation_draws=12))
    assert len({batch.problem.outgoing.shape for batch in draws.validation}) > 5


def test_a_stage_of_the_curriculum_takes_its_share_of_the_later_batches():
    stages = [{"variety": {"elements": size}, "share": 0.5, "from_step": 3} for size in (2, 3)]
    draws = TrainingData(TrainingConfig(curriculum=stages, batch_size=1, validation_draws=1))
    sizes = [draws.batch(index).problem.elements for index in range(12)]
    assert (sizes[:3], set(sizes[3:])) == ([10] * 3, {2, 3})
    with pytest.raises(InputError, match="add up to at most 1"):
        TrainingConfig(curriculum=stages * 2)
    assert draws.config.replace(drills=stages[:1]).curriculum == TrainingConfig(drills=stages[:1]).curriculum != ()
    with pytest.raises(InputError, match="only one"):
        TrainingConfig(curriculum=stages, drills=stages)
