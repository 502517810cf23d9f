"""Random numbers that depend on the seed and on the draw, never on the device or on a draw's place in its batch."""

import numpy as np
import torch
from torch import Tensor

from starnet.system.physics.problem import Problem

# Any factor this large makes a Rician phase uniform.
SCRAMBLE = 37


def gaussian(seed: int, shape: tuple[int, ...], problem: Problem) -> Tensor:
    """Complex normal numbers that all draws share. A longer first axis keeps the earlier numbers."""
    return complex_normal(seed, shape).to(problem.incoming)


def complex_normal(seed: int, shape: tuple[int, ...]) -> Tensor:
    """In double precision, on the CPU."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0])


def scrambled(channel: Tensor) -> Tensor:
    """Uniform turns taken from a draw's own channel, whatever its scale."""
    return torch.exp(1j * SCRAMBLE * channel.detach().angle())
