"""A beyond-diagonal surface: the sum rate when elements are connected in groups.

After Shen, Clerckx and Murch, "Modeling and Architecture Design of Reconfigurable Intelligent Surfaces Using
Scattering Parameter Network Analysis" (IEEE Transactions on Wireless Communications, 2022), with several users.
"""

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


def draw(rng, elements=32, group_size=4, power_dbm=30, antennas=4, users=4):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "hr": sm.rician(rng, SURFACE, places, elements),  # [K, M]
        "hd": sm.rician(rng, STATION, places, antennas, **BLOCKED),  # [K, N]
        "group_size": group_size,
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def beyond_diagonal(d, variable):
    (M, N), K, size = d.G.shape, len(d.hd), d.group_size
    # A lossless, reciprocal network has a unitary, symmetric scattering matrix.
    Theta = variable("Theta", sm.Unitary(M // size, size, symmetric=True))
    W = variable("W", sm.Ball(N, K, power=d.power))
    h = d.hd + d.hr @ (Theta @ d.G.reshape(-1, size, N)).reshape(M, N)
    return sm.maximise(sm.rate(sm.sinr(h, W, d.noise)).sum())


experiment = {
    "name": "beyond_diagonal",
    "model": beyond_diagonal,
    "data": draw,
    "quantity": "Sum rate",
    "unit": "bit/s/Hz",
    "vary": {"elements": [8, 16, 24, 32]},
    "plot": {"x_label": "Elements"},
    "schemes": [
        {"label": "groups of 4"},
        {"label": "diagonal", "constants": {"group_size": 1}},
        {"label": "groups of 4, random", "fixed": {"Theta": "random"}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/beyond_diagonal").report)
