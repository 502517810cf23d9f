"""An active surface: the sum rate when each element's gain is capped, and so is the surface's output.

After Zhang, Dai et al., "Active RIS vs. Passive RIS: Which Will Prevail in 6G?", with the cap of Long, Liang, Pei and
Larsson, "Active Reconfigurable Intelligent Surface-Aided Wireless Communications".
"""

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


def draw(rng, max_gain_db=20, power_dbm=20, elements=32, antennas=4, users=3):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "G": sm.rician(rng, STATION, SURFACE, antennas, elements),  # [M, N]
        "hr": sm.rician(rng, SURFACE, places, elements),  # [K, M]
        "hd": sm.rician(rng, STATION, places, antennas, **BLOCKED),  # [K, N]
        "max_amplitude": 10 ** (max_gain_db / 20),
        "surface_power": sm.watts(0),
        "surface_noise": sm.watts(-80),
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def active(d, variable):
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Disc(M, radius=d.max_amplitude))
    W = variable("W", sm.Ball(N, K, power=d.power))
    noise = d.noise + d.surface_noise * sm.power(d.hr * theta, -1)  # the amplifiers' noise reaches the users
    rates = sm.rate(sm.sinr(d.hd + (d.hr * theta) @ d.G, W, noise))
    output = sm.power(theta[:, None] * (d.G @ W)) + d.surface_noise * sm.power(theta)
    return sm.maximise(rates.sum(), output=sm.at_most(output, d.surface_power)).reporting(output=output)


def passive(d, variable):
    """Its base station gets the power that the amplifiers would have put out."""
    (M, N), K = d.G.shape, len(d.hd)
    theta = variable("theta", sm.Phases(M))
    W = variable("W", sm.Ball(N, K, power=d.power + d.surface_power))
    return sm.maximise(sm.rate(sm.sinr(d.hd + (d.hr * theta) @ d.G, W, d.noise)).sum())


experiment = {
    "name": "active",
    "model": active,
    "data": draw,
    "quantity": "Sum rate",
    "unit": "bit/s/Hz",
    "vary": {"max_gain_db": [10, 20, 30, 40, 50]},
    "plot": {"x_label": "Greatest gain of an element (dB)"},
    "schemes": [
        {"label": "active"},
        {"label": "passive", "model": passive},
        {"label": "no surface", "fixed": {"theta": 0}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/active").report)
