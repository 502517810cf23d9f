from types import SimpleNamespace

import numpy as np
import pytest

from starnet.experiments.config import Claim
from starnet.experiments.statistics import judge, mean_interval

RANDOM = np.random.default_rng(0)
# Draws differ far more than schemes do, so only a paired test can tell the schemes apart.
LEVEL, WIGGLE = RANDOM.uniform(5, 15, 64), 0.01 * (-1) ** np.arange(64)
RATES = {"base": lambda m: LEVEL, "better": lambda m: LEVEL + 0.01 * m + WIGGLE, "twin": lambda m: LEVEL + WIGGLE}
RESULTS = [
    (SimpleNamespace(point={"elements": m}, scheme=SimpleNamespace(name=name)), {"sum_rate": rate(m)})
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
    assert judge(Claim(text="", test=test, schemes=schemes, value=value), RESULTS)[0] == verdict
