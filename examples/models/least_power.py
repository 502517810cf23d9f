"""Least power: the transmit power that gives every user its SINR, with continuous or 1-bit phases.

After Wu and Zhang, "Intelligent Reflecting Surface Enhanced Wireless Network via Joint Active and Passive
Beamforming" (arXiv 1810.03961).
"""

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


def draw(rng, min_sinr_db=10, bits=0, elements=16, antennas=4, users=3):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "hr": sm.rician(rng, SURFACE, places, elements),  # [K, M]
        "hd": sm.rician(rng, STATION, places, antennas, **BLOCKED),  # [K, N]
        "min_sinr": 10 ** (min_sinr_db / 10),
        "bits": bits,
        "power": sm.watts(70),
        "noise": sm.watts(-80),
    }


def least_power(d, variable):
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Phases(M, bits=d.bits or None))
    W = variable("W", sm.Ball(N, K, power=d.power))
    sinr = sm.sinr(d.hd + (d.hr * theta) @ d.G, W, d.noise)
    return sm.minimise(sm.dbm(sm.power(W)), sinr=sm.at_least(sinr, d.min_sinr))


experiment = {
    "name": "least_power",
    "model": least_power,
    "data": draw,
    "quantity": "Transmit power",
    "unit": "dBm",
    "infeasible_value": 70,
    "vary": {"min_sinr_db": [0, 5, 10, 15]},
    "plot": {"x_label": "SINR of each user (dB)"},
    "schemes": [
        {"label": "optimised"},
        {"label": "1-bit phases", "constants": {"bits": 1}},
        {"label": "random phases", "fixed": {"theta": "random"}},
        {"label": "no surface", "fixed": {"theta": 0}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/least_power").report)
