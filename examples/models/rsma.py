"""Rate splitting (RSMA) against SDMA: the fairest rate of five users on four antennas.

After Li, Mao, Dizdar and Clerckx, "Rate-Splitting Multiple Access for 6G, Part III: Interplay with Reconfigurable
Intelligent Surfaces" (IEEE Communications Letters, 2022).
"""

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


def draw(rng, power_dbm=30, elements=32, antennas=4, users=5):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "hr": sm.rician(rng, SURFACE, places, elements),  # [K, M]
        "hd": sm.rician(rng, STATION, places, antennas, **BLOCKED),  # [K, N]
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def rsma(d, variable):
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Phases(M))
    W = variable("W", sm.Ball(N, K + 1, power=d.power))  # the last column carries the common stream
    share = variable("share", sm.Simplex(K))  # of the common rate
    h = d.hd + (d.hr * theta) @ d.G
    # Every user decodes the common stream first, with all the private ones as interference.
    common = sm.minimum(sm.rate((h @ W[:, K]).abs() ** 2 / (sm.power(h @ W[:, :K], -1) + d.noise)))
    rates = share * common + sm.rate(sm.sinr(h, W[:, :K], d.noise))
    return sm.maximise(sm.minimum(rates)).reporting(common=common)


def sdma(d, variable):
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Phases(M))
    W = variable("W", sm.Ball(N, K, power=d.power))
    return sm.maximise(sm.minimum(sm.rate(sm.sinr(d.hd + (d.hr * theta) @ d.G, W, d.noise))))


experiment = {
    "name": "rsma",
    "model": rsma,
    "data": draw,
    "quantity": "Least user rate",
    "unit": "bit/s/Hz",
    "vary": {"power_dbm": [10, 20, 30, 40]},
    "plot": {"x_label": "Transmit power (dBm)"},
    "schemes": [
        {"label": "RSMA"},
        {"label": "SDMA", "model": sdma},
        {"label": "RSMA, random phases", "fixed": {"theta": "random"}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/rsma").report)
