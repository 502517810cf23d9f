"""Small models and data that the tests of the modelling layer share."""

import numpy as np

import starnet.modelling as sm


def downlink(draws=2, M=6, N=3, K=2, seed=0, **changes):
    """Rayleigh links with the path losses of a real deployment."""
    rng = np.random.default_rng(seed)

    def link(size, *shape):
        return size * (rng.standard_normal((draws, *shape)) + 1j * rng.standard_normal((draws, *shape)))

    links = {"G": link(5e-4, M, N), "hr": link(1e-3, K, M), "hd": link(1e-6, K, N)}
    return links | {"power": 1.0, "noise": 1e-12, "min_sinr": 3.0} | changes


def sinrs(d, variable, bits=None):
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Phases(M, bits=bits))
    W = variable("W", sm.Ball(N, K, power=d.power))
    return sm.sinr(d.hd + (d.hr * theta) @ d.G, W, d.noise), W


def sum_rate(d, variable):
    return sm.maximise(sm.rate(sinrs(d, variable)[0]).sum())


def max_min(d, variable):
    return sm.maximise(sm.minimum(sm.rate(sinrs(d, variable)[0])))


def least_power(d, variable):
    sinr, W = sinrs(d, variable)
    return sm.minimise(sm.power(W), sinr=sm.at_least(sinr, d.min_sinr)).reporting(sinr=sinr)


def channel(data, theta):
    return data["hd"] + (data["hr"] * np.asarray(theta)[..., None, :]) @ data["G"]
