"""Uplink NOMA against TDMA: the sum rate of users that each have a power budget and a minimum rate.

After Zeng, Li, Li, Hao and Dobre, "Sum Rate Maximization for IRS-Assisted Uplink NOMA" (IEEE Communications Letters,
2021).
"""

import starnet
import starnet.modelling as sm

STATION, SURFACE = (0, 0, 10), (20, 40, 5)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


def draw(rng, power_dbm=30, elements=32, users=3):
    places = rng.uniform((15, 30, 0), (30, 38, 0), (users, 3))
    return {
        "hd": sm.rician(rng, STATION, places, **BLOCKED)[:, 0],  # [K]
        "cascade": sm.rician(rng, SURFACE, places, elements) * sm.rician(rng, SURFACE, STATION, elements),  # [K, M]
        "min_rate": 0.1,
        "power": sm.watts(power_dbm),
        "noise": sm.watts(-80),
    }


def snrs(d, variable):
    K, M = d.cascade.shape
    theta = variable("theta", sm.Phases(M))
    p = variable("p", sm.Box(K, low=0, high=d.power))
    return p * (d.hd + d.cascade @ theta).abs() ** 2 / d.noise


def noma(d, variable):
    snr = snrs(d, variable).sort().values
    # The strongest user is decoded first, with all the weaker ones as interference.
    rates = sm.rate(snr / (snr.cumsum(0) - snr + 1))
    return sm.maximise(rates.sum(), rate=sm.at_least(rates, d.min_rate))


def tdma(d, variable):
    rates = variable("time", sm.Simplex(len(d.hd))) * sm.rate(snrs(d, variable))
    return sm.maximise(rates.sum(), rate=sm.at_least(rates, d.min_rate))


experiment = {
    "name": "uplink_noma",
    "model": noma,
    "data": draw,
    "quantity": "Sum rate",
    "unit": "bit/s/Hz",
    "vary": {"power_dbm": [30, 35, 40, 45]},
    "plot": {"x_label": "Power budget of each user (dBm)"},
    "schemes": [
        {"label": "NOMA"},
        {"label": "TDMA", "model": tdma},
        {"label": "NOMA, random phases", "fixed": {"theta": "random"}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/uplink_noma").report)
