"""Train a network for a model of your own, and compare it with the race by value against time.

    python model_network.py [WEIGHTS]

The model is the gallery's secrecy rate. Without WEIGHTS, the network is trained first, in about a minute.
"""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import starnet
import starnet.modelling as sm

STATION, SURFACE, USER, EAVESDROPPER = (0, 0, 10), (20, 40, 5), (26, 34, 0), (16, 33, 0)
BLOCKED = {"exponent": 3.5, "rician_db": -10, "path_loss_at_1m_db": -50}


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
    return sm.maximise(wanted - sm.log_det_rate((d.Ed + (d.Er * theta) @ d.G) @ W, d.noise))


def whitened(X, Y):
    """(I + Y Yᴴ)⁻¹ X. With X = Y, it is the gradient of log det(I + Y Yᴴ)."""
    return torch.linalg.solve(torch.eye(Y.shape[1], device=Y.device) + Y @ Y.mH, X)


def better_beams(H, E, W, ridge):
    """Two half steps towards the stationary point (Eᴴ (I + E W Wᴴ Eᴴ)⁻¹ E + ridge) W ∝ Hᴴ (I + H W Wᴴ Hᴴ)⁻¹ H W."""
    for _ in range(2):
        leak = E.mH @ whitened(E, E @ W) + ridge * torch.eye(E.shape[2], device=E.device)
        target = torch.linalg.solve(leak, H.mH @ whitened(H @ W, H @ W))
        W = W + target / torch.linalg.matrix_norm(target, keepdim=True)
        W = W / torch.linalg.matrix_norm(W, keepdim=True)
    return W


class Unfolded(nn.Module):
    """Each layer updates the beams in closed form, and takes a damped Gauss-Newton step in the phases.

    A perceptron sets each element's damping. Each layer learns its own momentum, step and ridge.
    """

    def __init__(self, layers=32, width=8):
        super().__init__()
        self.perceptron = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 1, bias=False))
        self.bias = nn.Parameter(torch.zeros(layers, 4))

    def forward(self, d):
        # In units in which the budget and the noise are 1.
        Hr, Hd, Er, Ed = ((d.power / d.noise).sqrt() * d[name] for name in ("Hr", "Hd", "Er", "Ed"))
        theta = (Hr[:, 0] * d.G.sum(-1)).sgn().conj()
        W, turn = torch.eye(Hd.shape[2], Hd.shape[1], dtype=Hd.dtype, device=Hd.device) / 2**0.5, 0 * theta.real
        H, E = Hd + (Hr * theta[:, None]) @ d.G, Ed + (Er * theta[:, None]) @ d.G
        W = better_beams(H, E, W, 1)
        for damping, momentum, step, ridge in self.bias:
            incident = theta[..., None] * (d.G @ W)
            wanted, leaked = Hr.mH @ whitened(H @ W, H @ W), Er.mH @ whitened(E @ W, E @ W)
            gradient = ((wanted - leaked) * incident.conj()).sum(-1)
            curvature = (Er.mH @ whitened(Er, E @ W) * (incident.conj() @ incident.mT)).real
            features = torch.stack([gradient.real, gradient.imag.abs(), curvature.diagonal(0, 1, 2)], -1)
            damping = 0.06 * (damping + self.perceptron((20 * features.detach()).asinh())[..., 0]).exp()
            pull = step.exp() * gradient.imag + damping * (momentum + 1).tanh() * turn
            turn = torch.linalg.solve(curvature + damping.diag_embed(), pull)
            theta = theta * torch.exp(1j * turn)
            H, E = Hd + (Hr * theta[:, None]) @ d.G, Ed + (Er * theta[:, None]) @ d.G
            W = better_beams(H, E, W, ridge.exp())
        return {"theta": theta, "W": W * d.power.sqrt()}


class Untrained(nn.Module):
    """Ignores the channels, to show how much of the gain is the polish's own."""

    def forward(self, d):
        return {"theta": torch.ones_like(d.G[..., 0]), "W": torch.eye(4, 2).expand(len(d.G), -1, -1)}


def main(weights=None, steps=150, draws=128, out=Path("runs/model_network")):
    if weights is None:
        keys = {
            "steps": steps,
            "batch_size": 16,
            "learning_rate": 0.03,
            "validate_every": 25,
            "validation_draws": min(draws, 64),
        }
        weights = starnet.train(model=secrecy, data=draw, network=Unfolded(), out=out, **keys).weights
    network = starnet.load_network(weights, Unfolded())
    each = [draw(np.random.default_rng([2024, index])) for index in range(draws)]
    data = {name: np.stack([one[name] for one in each]) if np.ndim(value) else value for name, value in each[0].items()}
    ways = {
        "race": lambda: sm.solve(secrecy, data),
        "race, low effort": lambda: sm.solve(secrecy, data, effort="low"),
        "network alone": lambda: sm.score(secrecy, data, network),
        "network, short polish": lambda: sm.solve(secrecy, data, start=network, effort="low"),
        "network, full polish": lambda: sm.solve(secrecy, data, start=network),
        "no network, short polish": lambda: sm.solve(secrecy, data, start=Untrained(), effort="low"),
    }
    ways["network, short polish"]()  # The first call loads much that the others reuse.
    found, axes = {}, Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for (name, solve), marker in zip(ways.items(), "ssooo^", strict=True):
        began = time.process_time()
        with torch.no_grad():
            value = float(solve().objective.mean())
        found[name] = (1e3 * (time.process_time() - began) / draws, value)
        share = 100 * value / found["race"][1]
        print(f"{name:26}{found[name][0]:8.2f} ms of CPU for each draw, {value:.3f} bit/s/Hz, {share:.1f}% of the race")
        axes.semilogx(found[name][0], share, marker, label=name)
    axes.set(xlabel="CPU time for each draw (ms)", ylabel="Secrecy rate (% of the race's)")
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    axes.set_xlim(left=1)
    axes.legend(fontsize="small")
    axes.grid(alpha=0.3)
    out.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(out / "value_against_time.png", dpi=150)
    return found


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    main(*sys.argv[1:2])
