"""STAR-RIS NOMA with imperfect SIC: a share of each cancelled signal remains as interference.

The system is that of Zuo, Liu, Ding, Song and Poor, "Joint Design for Simultaneously Transmitting And Reflecting
(STAR) RIS Assisted NOMA Systems" (arXiv 2106.03001), which has perfect SIC.
"""

import torch

import starnet
import starnet.modelling as sm


def draw(rng, residual=0.01, elements=10, surface="es"):
    channels = starnet.Scenario(elements=elements).draw(1, seed=int(rng.integers(2**63)))
    return {
        "F": channels.F[0],  # [M, N]
        "g": channels.g[0].reshape(3, 3, elements),  # [C, K, M]: three clusters of three users
        "side": channels.side[0].reshape(3, 3),
        "surface": surface,
        "residual": residual,
        "min_rate": 0.1,
        "power": sm.watts(35),
        "noise": sm.watts(-90),
    }


def noma(d, variable):
    (C, K, M), N = d.g.shape, d.F.shape[1]
    theta = variable("theta", sm.OnSurface(d.surface, M))
    W = variable("W", sm.Ball(N, C, power=d.power))
    shares = torch.stack([variable(f"shares {c}", sm.Simplex(K)) for c in range(C)])  # [C, K], in decoding order
    h = (d.g.conj() * theta[d.side]) @ d.F  # [C, K, N]
    # Users are decoded in order of rising gain, so whoever must cancel a signal can also decode it.
    gain = sm.sinr(h.transpose(0, 1), W, d.noise).T.sort().values
    earlier, later = shares.cumsum(-1) - shares, 1 - shares.cumsum(-1)
    rates = sm.rate(gain * shares / (gain * (later + d.residual * earlier) + 1))
    return sm.maximise(rates.sum(), rate=sm.at_least(rates, d.min_rate))


experiment = {
    "name": "imperfect_sic",
    "model": noma,
    "data": draw,
    "quantity": "Sum rate",
    "unit": "bit/s/Hz",
    "vary": {"residual": [0.0, 0.03, 0.1, 0.3]},
    "plot": {"x_label": "Share of a cancelled signal that remains"},
    "schemes": [
        {"label": "STAR-RIS"},
        {"label": "two ordinary surfaces", "constants": {"surface": "split"}},
        {"label": "random coefficients", "fixed": {"theta": "random"}},
    ],
}

if __name__ == "__main__":
    print(starnet.evaluate({"draws": 16, "experiments": [experiment]}, out="runs/imperfect_sic").report)
