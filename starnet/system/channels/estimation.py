"""Imperfect channel knowledge."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import power
from starnet.errors import InputError, check_whole
from starnet.system.channels.base import Channels


def estimate(channels: Channels, error: float, seed: int = 0, first: int = 0) -> Channels:
    """What the base station believes: each link plus independent Gaussian error, of `error` times its mean power.

    `error` is the normalised mean squared error. F counts as one link, and each user's g and direct as one each.
    The error of a draw depends on the seed and on its index, counted from `first`, alone.
    """
    check_whole(seed=seed, first=first)
    if not 0 <= error < math.inf:
        raise InputError(f"channel error: expected a finite value of 0 or more, found {error}")

    def noisy(link: Tensor, stream: int, dims: tuple[int, ...]) -> Tensor:
        generators = (np.random.default_rng([seed, first + draw, stream]) for draw in range(len(link)))
        pairs = np.stack([generator.standard_normal((*link.shape[1:], 2)) for generator in generators])
        noise = torch.view_as_complex(torch.from_numpy(pairs)).to(link.device)
        return link + noise * (error / 2 * power(link).mean(dims, keepdim=True)).sqrt()

    # The streams follow those that the scenario uses, so one seed can serve both.
    direct = None if channels.direct is None else noisy(channels.direct, 6, (2,))
    return replace(channels, F=noisy(channels.F, 4, (1, 2)), g=noisy(channels.g, 5, (2,)), direct=direct)
