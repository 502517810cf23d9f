"""The network's dearest parts by compiled kernels, where no gradient is needed."""

import numpy as np
import torch
from torch import Tensor

from starnet.kernels.language.grids import borrowed, pack, unpack
from starnet.kernels.language.lanes import LANES
from starnet.kernels.network.filters import Answer, Filters, network_filters
from starnet.kernels.network.step import Linearisation, System, Users, network_step
from starnet.kernels.runtime import run_in_slices
from starnet.system.physics.problem import Problem

BITS = 32


def moved(problem: Problem, jitter: float, **parts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the fields [B, H, ...] of a `Linearisation`: the moved beams and coefficients, and the rows' weights."""
    sizes = {"M": problem.elements, "N": problem.antennas, "K": problem.users, "C": problem.clusters}
    sizes |= {"I": parts["target"].shape[-1], "P": 3 * problem.elements + 2 * problem.clusters * problem.antennas}
    draws = pack(Users, BITS, sizes, outgoing=problem.outgoing, side=problem.side)
    heads = pack(Linearisation, BITS, sizes, 2, **parts)

    def work(first: int, last: int) -> None:
        with borrowed((Users, Linearisation, System), BITS, sizes) as records:
            network_step(*records, jitter, draws, heads, first, last)

    run_in_slices(work, len(heads), LANES[BITS], sizes["I"] ** 2 * sizes["P"])
    found = unpack(Linearisation, BITS, sizes, heads.reshape(len(draws), -1, heads.shape[1]), 3)
    return found["beams"], found["theta"], found["target"]


def filters(combined: Tensor, multiplier: Tensor, noise: Tensor, mixes: Tensor | None) -> Tensor:
    """As `Updates.filters`."""
    users, antennas = combined.shape[2:]
    mixes = combined[..., :0] if mixes is None else mixes
    sizes = {"K": users, "N": antennas, "X": mixes.shape[-1], "R": mixes.shape[-1] or users}
    heads = pack(Filters, BITS, sizes, 2, combined=combined, multiplier=multiplier, noise=noise, mixes=mixes)
    out = np.empty((len(heads), 2 * sizes["R"] * antennas), np.float32)

    def work(first: int, last: int) -> None:
        with borrowed((Filters, Answer), BITS, sizes) as records:
            network_filters(*records, heads, out, first, last)

    run_in_slices(work, len(heads), LANES[BITS], 8 * antennas**2 * (users + sizes["R"]))
    return torch.from_numpy(out.view(np.complex64)).view(*combined.shape[:2], -1, antennas)
