"""Sensing with SINR constraints: the echo of a target, while every user keeps its SINR.

After Liu, Li, Liu and Swindlehurst, "SNR/CRB-Constrained Joint Beamforming and Reflection Designs for RIS-ISAC
Systems" (arXiv 2301.11134). Here the radar SNR is the objective, and the users' SINRs are the constraints.
"""

import math

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
DIRECT = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -30}
TARGET = (14, 37, 8)


def draw(rng, min_sinr_db=10, power_dbm=40, elements=32, antennas=4, users=3):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "hr": sm.rician(rng, SURFACE, places, elements),  # [K, M]
        "hd": sm.rician(rng, STATION, places, antennas, **DIRECT),  # [K, N]
        "tr": sm.rician(rng, SURFACE, TARGET, elements, rician_db=math.inf),  # [M]
        "td": sm.rician(rng, STATION, TARGET, antennas, exponent=4.5),  # [N]
        "radar_gain": 1e7,  # the target's cross-section and the gain of integration
        "min_sinr": 10 ** (min_sinr_db / 10),
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def sensing(d, variable):
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Phases(M))
    W = variable("W", sm.Ball(N, K + 1, power=d.power))  # the last column only senses, and interferes
    sinr = sm.sinr(d.hd + (d.hr * theta) @ d.G, W, d.noise)
    t = d.td + (d.tr * theta) @ d.G  # the echo returns by the same paths
    snr = d.radar_gain * sm.power(t) * sm.power(t @ W) / d.noise
    return sm.maximise(10 * snr.log10(), sinr=sm.at_least(sinr, d.min_sinr))


experiment = {
    "name": "sensing",
    "model": sensing,
    "data": draw,
    "quantity": "Radar SNR",
    "unit": "dB",
    "infeasible_value": -20,
    "vary": {"min_sinr_db": [5, 10, 15, 20]},
    "plot": {"x_label": "SINR of each user (dB)"},
    "schemes": [
        {"label": "optimised"},
        {"label": "random phases", "fixed": {"theta": "random"}},
        {"label": "no surface", "fixed": {"theta": 0}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/sensing").report)
