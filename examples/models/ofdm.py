"""OFDM: one set of phases serves all the subcarriers, among which the power is shared.

After Yang, Zheng, Zhang and Zhang, "Intelligent Reflecting Surface Meets OFDM: Protocol Design and Rate
Maximization" (IEEE Transactions on Communications, 2020).
"""

import numpy as np

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}
USER = (26, 34, 0)


def draw(rng, power_dbm=15, elements=32, subcarriers=24, taps=6):
    def response(sender, receiver, count, **link):  # [subcarriers, count], from Rayleigh taps of equal power
        impulse = sm.rician(rng, sender, [receiver] * taps, count, **link | {"rician_db": -np.inf})
        return np.fft.fft(impulse, subcarriers, axis=0) / taps**0.5

    return {
        "hd": response(STATION, USER, 1, **BLOCKED)[:, 0],  # [S]
        "cascade": sm.rician(rng, SURFACE, STATION, elements) * response(SURFACE, USER, elements),  # [S, M]
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80) / subcarriers,
    }


def ofdm(d, variable):
    S, M = d.cascade.shape
    theta = variable("theta", sm.Phases(M))
    p = variable("p", sm.Simplex(S, total=d.power))
    return sm.maximise(sm.rate(p * (d.hd + d.cascade @ theta).abs() ** 2 / d.noise).mean())


def first_tap(data):
    """A baseline for many draws at once: align the elements on the first tap, and share the power equally."""
    theta = np.exp(1j * np.angle(data["hd"].sum(1)[:, None] / data["cascade"].sum(1)))
    return {"theta": theta, "p": np.full(data["hd"].shape, data["power"] / data["hd"].shape[1])}


experiment = {
    "name": "ofdm",
    "model": ofdm,
    "data": draw,
    "quantity": "Rate",
    "unit": "bit/s/Hz",
    "vary": {"power_dbm": [10, 20, 30, 40]},
    "plot": {"x_label": "Transmit power (dBm)"},
    "schemes": [
        {"label": "optimised"},
        {"label": "first tap, equal power", "method": first_tap},
        {"label": "random phases", "fixed": {"theta": "random"}},
        {"label": "no surface", "fixed": {"theta": 0}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/ofdm").report)
