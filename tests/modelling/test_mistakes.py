"""Each usual mistake gets an error that says where it is, and how to cure it."""

import math

import numpy as np
import pytest
import torch

import starnet.modelling as sm
from starnet import InputError
from tests.modelling.models import downlink, sinrs, sum_rate

DATA = downlink()


def assigning(sinr, W, variable):
    rates = torch.zeros(2)
    rates[0] = sinr[0]
    return sm.maximise(rates.sum())


def real_times_complex(sinr, W, variable):
    mixing = torch.eye(3)
    return sm.maximise(sm.power(mixing @ W))


def declaring(where):
    return lambda sinr, W, variable: (variable("spare", where), sm.maximise(sinr.sum()))[1]


MODELS = {
    r"real scalar, found shape \[2\]; reduce": lambda sinr, W, variable: sm.maximise(sinr),
    r"objective: expected real numbers.*\.real": lambda sinr, W, variable: sm.maximise(W.sum()),
    r"return sm.maximise": lambda sinr, W, variable: sinr.sum(),
    r"'spare' affects neither": declaring(sm.Box(low=0, high=1)),
    r"variable 'spare' affects": declaring(sm.Phases(8, bits=1)),
    r"'spare' in draw 0: low is above high": declaring(sm.Box(low=1, high=0)),
    r"negative; give it in watts": declaring(sm.Ball(2, power=-10)),
    r"expected a name and a set": declaring(sm.Phases),
    r"needs a method project": declaring(sm.Set(3)),
    r"'W' is declared twice": lambda sinr, W, variable: variable("W", sm.Phases(2)),
    r"Python integers": lambda sinr, W, variable: sm.Phases(4 / 2),
    r"power to be a real scalar.*\[2\]": lambda sinr, W, variable: sm.Ball(2, power=sinr),
    r"amplifies.*Disc": lambda sinr, W, variable: sm.OnSurface("active", 4),
    r"'theta' affects neither": lambda sinr, W, variable: sm.maximise(sinr.detach().sum() - sm.power(W)),
    r"objective is NaN or infinite at every start": lambda sinr, W, variable: sm.maximise((-sinr).log().sum()),
    r"constraint 'c' is NaN": lambda sinr, W, variable: sm.maximise(sinr[0], c=sm.at_most((-sinr).sqrt(), 1)),
    r"gradient to the variable 'theta' is NaN": lambda sinr, W, variable: sm.maximise((0 * sinr).sqrt().sum()),
    r"constraint 'qos': expected sm.at_least": lambda sinr, W, variable: sm.maximise(sinr[0], qos=sinr >= 10),
    r"broadcast together, found \[2\] and \[3\]": lambda sinr, W, variable: sm.at_least(sinr, torch.ones(3)),
    r"(?s)sm.minimum.*sinr is real \[2\]": lambda sinr, W, variable: sm.maximise(min(sinr)),
    r"torch.where": lambda sinr, W, variable: sm.maximise(sinr[0] if sinr[1] > 1 else sinr[1]),
    r"(?s)torch.stack.*rates\[0\] = sinr\[0\].*rates is real \[2\]": assigning,
    r"calls NumPy": lambda sinr, W, variable: sm.maximise(np.log2(1 + sinr).sum()),
    r"NumPy": lambda sinr, W, variable: sm.maximise(np.sum(sinr)),
    r"in place of math's": lambda sinr, W, variable: sm.maximise(math.log2(sinr[0])),
    r"torch.stack in place of": lambda sinr, W, variable: sm.maximise(torch.tensor([sinr[0], sinr[1]]).sum()),
    r"selects by a mask": lambda sinr, W, variable: sm.maximise(sinr[sinr > 0].sum()),
    r"draws random numbers": lambda sinr, W, variable: sm.maximise(sinr @ torch.rand(2)),
    r"random numbers": lambda sinr, W, variable: sm.maximise(sinr[0] * np.random.default_rng().random()),
    r"(?s)complex128.*(?=.*mixing is real \[3, 3\])(?=.*W is complex \[3, 2\])": real_times_complex,
    r"sinr: expected h .* found h \[3, 2\]": lambda sinr, W, variable: sm.sinr(W, W, 1),
    r"(?s)fails with RuntimeError.*W is complex \[3, 2\]": lambda sinr, W, variable: W @ W,
}


@pytest.mark.parametrize("message", MODELS)
def test_a_mistake_in_the_model(message):
    with pytest.raises(InputError, match=message):
        sm.solve(lambda d, variable: MODELS[message](*sinrs(d, variable), variable), DATA)


CALLS = {
    r"G \[2, 6, 3\].*weights \[3\].*constants=": {"data": DATA | {"weights": np.ones(3)}},
    r"hd: expected finite numbers.*\[1, 0, 0\]": {"data": DATA | {"hd": DATA["hd"] * [[[1]], [[np.nan]]]}},
    r"noise: expected finite": {"data": DATA | {"noise": math.nan}},
    r"1 or more": {"data": {"G": np.ones((0, 2))}},
    r"no 'noise'; did you mean 'Noise'": {"data": {key.replace("noise", "Noise"): DATA[key] for key in DATA}},
    r"data: expected a mapping": {"data": [1, 2]},
    r"'noise' is in both": {"constants": {"noise": 1.0}},
    r"model: expected a function": {"model": lambda d: 0},
    r"declares no variable": {"model": lambda d, variable: sm.maximise(1)},
    r"fixed: .*did you mean 'theta'": {"fixed": {"Theta": 0}},
    r"numbers or 'random'": {"fixed": {"theta": "zero"}},
    r"start: the variable 'W': expected shape \[2, 3, 2\]": {"start": {"W": np.ones((2, 2, 3))}},
    r"effort": {"effort": "highest"},
    r"batch_size": {"batch_size": 0},
    r"did you mean 'effort'": {"efort": "low"},
}


@pytest.mark.parametrize("message", CALLS)
def test_a_mistake_in_the_call(message):
    with pytest.raises(InputError, match=message):
        sm.solve(**{"model": sum_rate, "data": DATA} | CALLS[message])


def test_score_needs_every_variable():
    with pytest.raises(InputError, match=r"none for \['W'\]"):
        sm.score(sum_rate, DATA, {"theta": 1})
