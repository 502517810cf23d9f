"""Secrecy: the rate that a user with two antennas gets beyond an eavesdropper with four.

After Dong and Wang, "Enhancing Secure MIMO Transmission via Intelligent Reflecting Surface" (IEEE Transactions on
Wireless Communications, 2020).
"""

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}
USER, EAVESDROPPER = (26, 34, 0), (16, 33, 0)


def draw(rng, power_dbm=30, elements=32, antennas=4):
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "Hr": sm.rician(rng, SURFACE, USER, elements, 2),  # [2, M]
        "Hd": sm.rician(rng, STATION, USER, antennas, 2, **BLOCKED),  # [2, N]
        "Er": sm.rician(rng, SURFACE, EAVESDROPPER, elements, 4),  # [4, M]
        "Ed": sm.rician(rng, STATION, EAVESDROPPER, antennas, 4, **BLOCKED),  # [4, N]
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def secrecy(d, variable):
    M, N = d.G.shape
    theta = variable("theta", sm.Phases(M))
    W = variable("W", sm.Ball(N, len(d.Hd), power=d.power))
    wanted = sm.log_det_rate((d.Hd + (d.Hr * theta) @ d.G) @ W, d.noise)
    leaked = sm.log_det_rate((d.Ed + (d.Er * theta) @ d.G) @ W, d.noise)
    # Clipping at 0 would leave the search no gradient, and W = 0 reaches 0 anyway.
    return sm.maximise(wanted - leaked).reporting(leaked=leaked)


experiment = {
    "name": "secrecy",
    "model": secrecy,
    "data": draw,
    "quantity": "Secrecy rate",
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
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/secrecy").report)
