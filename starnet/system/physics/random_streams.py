"""Random numbers that depend on the seed and on the draw, never on the device or on a draw's place in its batch."""

import numpy as np
import torch
from torch import Tensor

from starnet.system.physics.problem import Problem

# Any factor this large makes a Rician phase uniform.
SCRAMBLE = 37


def gaussian(seed: int, shape: tuple[int, ...], problem: Problem) -> Tensor:
    """Complex normal numbers that all draws share. A longer first axis keeps the earlier numbers."""
    pairs = np.random.default_rng(seed).standard_normal((*shape, 2))
    return torch.as_tensor(pairs.view(complex)[..., 0], dtype=problem.incoming.dtype, device=problem.device)


def scrambled(channel: Tensor) -> Tensor:
    """Uniform turns taken from a draw's own channel, whatever its scale."""
    return torch.exp(1j * SCRAMBLE * channel.detach().angle())
