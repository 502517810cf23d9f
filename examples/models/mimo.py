"""Multi-user MIMO: the weighted sum rate of users with several antennas and streams.

After Pan, Ren, Wang, Xu, Elkashlan, Nallanathan and Hanzo, "Multicell MIMO Communications Relying on Intelligent
Reflecting Surfaces" (arXiv 1907.10864), for one cell.
"""

import torch

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


def draw(rng, power_dbm=30, elements=32, antennas=4, users=3, user_antennas=2, streams=2):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "Hr": sm.rician(rng, SURFACE, places, elements, user_antennas),  # [K, R, M]
        "Hd": sm.rician(rng, STATION, places, antennas, user_antennas, **BLOCKED),  # [K, R, N]
        "weights": rng.uniform(0.5, 1.5, users),
        "streams": streams,
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def mimo(d, variable):
    (M, N), K, S = d.G.shape, len(d.Hd), d.streams
    theta = variable("theta", sm.Phases(M))
    W = variable("W", sm.Ball(N, K * S, power=d.power))  # user k has the columns from kS to kS + S - 1
    received = (d.Hd + (d.Hr * theta) @ d.G) @ W  # [K, R, K S]
    of_others = torch.arange(K * S) // S != torch.arange(K)[:, None, None]
    rates = sm.log_det_rate(received, d.noise) - sm.log_det_rate(received * of_others, d.noise)
    return sm.maximise((d.weights * rates).sum())


experiment = {
    "name": "mimo",
    "model": mimo,
    "data": draw,
    "quantity": "Weighted sum rate",
    "unit": "bit/s/Hz",
    "vary": {"power_dbm": [10, 20, 30, 40]},
    "plot": {"x_label": "Transmit power (dBm)"},
    "schemes": [
        {"label": "optimised"},
        {"label": "random phases", "fixed": {"theta": "random"}},
        {"label": "no surface", "fixed": {"theta": 0}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/mimo").report)
