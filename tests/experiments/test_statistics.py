from types import SimpleNamespace

import numpy as np
import pytest

from starnet.experiments.plan.claim import Claim
from starnet.experiments.plan.study import CRASHED, Quantity
from starnet.experiments.report.claims import judge
from starnet.experiments.report.statistics import mean_cost, mean_interval

RANDOM = np.random.default_rng(0)
# Draws differ far more than schemes do, so only a paired test can tell the schemes apart.
LEVEL, WIGGLE = RANDOM.uniform(5, 15, 64), 0.01 * (-1) ** np.arange(64)
RATES = {"base": lambda m: LEVEL, "better": lambda m: LEVEL + 0.01 * m + WIGGLE, "twin": lambda m: LEVEL + WIGGLE}


def results(quantity):
    return [
        (
            SimpleNamespace(point={"elements": m}, scheme=SimpleNamespace(name=name, model=None), quantity=quantity),
            {"sum_rate": rate(m), "objective": rate(m), "status": np.zeros(64)},
        )
        for m in (10, 20)
        for name, rate in RATES.items()
    ]


def test_the_interval_is_students():
    assert mean_interval(np.array([1.0, 2.0, 3.0])).half_width == pytest.approx(4.3027 / 3**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("test", "schemes", "value", "verdict"),
    [
        ("above", ["better", "base"], None, "holds"),
        ("above", ["base", "better"], None, "does not hold"),
        ("above", ["twin", "base"], None, "not resolved"),
        ("near", ["base", "better"], 0.05, "holds"),
        ("near", ["base", "better"], 0.001, "does not hold"),
        ("gap_grows", ["better", "base"], None, "holds"),
        ("gap_grows", ["base", "better"], None, "does not hold"),
        ("rises", ["better"], None, "holds"),
        ("rises", ["twin"], None, "not resolved"),
        ("exceeds", ["base"], 12, "does not hold"),
        ("at_most", ["base"], 15, "holds"),
        ("at_most", ["base"], 10, "does not hold"),
    ],
)
def test_verdicts(test, schemes, value, verdict):
    assert judge(Claim(text="", test=test, schemes=schemes, value=value), results(Quantity("Sum rate")))[0] == verdict


@pytest.mark.parametrize(
    ("test", "schemes", "value", "verdict"),
    [
        ("above", ["base", "better"], None, "holds"),
        ("gap_grows", ["base", "better"], None, "holds"),
        # 0.2 dB more is 4.7% more power.
        ("near", ["better", "base"], 0.05, "holds"),
        ("near", ["better", "base"], 0.04, "does not hold"),
        ("rises", ["better"], None, "holds"),
        ("falls", ["better"], None, "does not hold"),
    ],
)
def test_verdicts_where_fewer_decibels_are_better(test, schemes, value, verdict):
    claim = Claim(text="", test=test, schemes=schemes, value=value)
    assert judge(claim, results(Quantity("Power", "dBm", maximise=False)))[0] == verdict


def test_a_crash_makes_no_scheme_look_cheap():
    assert mean_cost({"status": np.array([0, CRASHED]), "seconds": np.array([4.0, 0])}, "seconds") == 4
    crashed = [(cell, measures | {"status": np.full(64, CRASHED)}) for cell, measures in results(Quantity("Sum rate"))]
    assert judge(Claim(text="", test="at_most", schemes="base", value=15), crashed)[0] == "does not hold"
