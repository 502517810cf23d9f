"""Array responses and scattering. Geometry may be NumPy arrays or, to carry gradients, tensors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

# A NumPy array or a tensor. Without tensors all is NumPy, whose rounding does not depend on the batch.
Numbers = Any


def like(constant: np.ndarray, other: Numbers) -> Numbers:
    return torch.as_tensor(constant, device=other.device) if isinstance(other, torch.Tensor) else constant


def as_array(numbers: Numbers) -> np.ndarray:
    return numbers.numpy(force=True) if isinstance(numbers, torch.Tensor) else np.asarray(numbers)


def distance(hop: Numbers) -> Numbers:
    """[..., 3] → [..., 1]. The path-loss model holds from its reference distance of 1 m."""
    return (hop * hop).sum(-1)[..., None].clip(min=1) ** 0.5


def gaussian(generator: np.random.Generator, *shape: int) -> np.ndarray:
    """Complex, with unit variance."""
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def faded(loss: Numbers, factor: Numbers, line_of_sight: Numbers, scatter: np.ndarray) -> Numbers:
    """A Rician link: √(loss / (1 + K)) (√K · line of sight + scatter), with the Rician factor K."""
    root = factor.sqrt() if isinstance(factor, torch.Tensor) else math.sqrt(factor)
    return (loss / (1 + factor)) ** 0.5 * (root * line_of_sight + like(scatter, line_of_sight))


@dataclass(frozen=True)
class PlanarArray:
    """A grid spaced half a wavelength, with columns along x and rows along z. The default is a user's one antenna."""

    count: int = 1
    rows: int = 1
    correlation: float = 0.0

    def steering(self, direction: Numbers) -> Numbers:
        """The response [..., count] to plane waves along unit directions [..., 3]."""
        row, column = (like(index, direction) for index in np.divmod(np.arange(self.count), self.count // self.rows))
        turn = 1j * math.pi * (direction[..., :1] * column + direction[..., 2:] * row)
        return turn.exp() if isinstance(turn, torch.Tensor) else np.exp(turn)

    def correlated(self, scatter: np.ndarray, axis: int) -> np.ndarray:
        """Independent entries along `axis` → entries i columns and j rows apart correlate by `correlation`^(i + j)."""
        if not self.correlation:
            return scatter
        moved = np.moveaxis(scatter, axis, 0)
        grid = moved.reshape(self.rows, -1, *moved.shape[1:]).copy()
        for lines in (grid, grid.swapaxes(0, 1)):
            for index in range(1, len(lines)):
                lines[index] = self.correlation * lines[index - 1] + math.sqrt(1 - self.correlation**2) * lines[index]
        return np.moveaxis(grid.reshape(moved.shape), 0, axis)


@dataclass(frozen=True)
class RandomStreams:
    """The random numbers of some draws of a seed. Each draw and stream has a generator of its own."""

    seed: int
    draws: range

    def gaussian(self, stream: int, *shape: int) -> np.ndarray:
        """[B, *shape], complex with unit variance."""
        generators = (np.random.default_rng([self.seed, index, stream]) for index in self.draws)
        return np.stack([gaussian(generator, *shape) for generator in generators])

    def disc(self, stream: int, count: int, radius: Numbers) -> Numbers:
        """[B, count, 3], uniform on a horizontal disc."""
        spot = self.gaussian(stream, count)
        # 1 − exp(−|z|²) is uniform.
        reach, size = like(np.sqrt(-np.expm1(-(abs(spot) ** 2)))[..., None], radius), abs(spot)[..., None]
        flat = np.stack([spot.real, spot.imag, 0 * spot.real], -1)
        return radius * reach * like(flat, radius) * like(1 / size, radius)

    def waves(self, stream: int, links: int, paths: int, receiver: PlanarArray, sender: PlanarArray) -> np.ndarray:
        """[B, links, receiver, sender]: sums of plane waves with Gaussian gains, from directions uniform in space."""
        numbers = self.gaussian(stream, paths, links, 4)
        ends = (numbers[..., 1:].real, numbers[..., 1:].imag)
        arrival, departure = (end / np.linalg.norm(end, axis=-1, keepdims=True) for end in ends)
        gain = numbers[..., 0] / math.sqrt(paths)
        return np.einsum("bpl,bplr,bpls->blrs", gain, receiver.steering(arrival), sender.steering(departure))
