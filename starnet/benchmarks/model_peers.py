"""What a user would pick in place of `starnet.modelling`. Each runs one start, and tells `seen` of every value."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import starnet.modelling as sm
from starnet.modelling.data import Draw
from starnet.modelling.instance import Model, double_precision_on

Start = Callable[[np.random.Generator, Callable[[float], None]], None]
# A start that has all but converged gives way to the next.
SMALLEST_GRADIENT, SMALLEST_GAIN = 1e-3, 1e-6
PHASE_UPDATES = 20


def _on_manifold(where: sm.Set) -> tuple[Any, Callable[[Tensor], Tensor]]:
    """A set's manifold, and the map from its points. These models use their whole budget, so a ball is a sphere."""
    from pymanopt import manifolds

    size = math.prod(where.shape)
    if isinstance(where, sm.Sphere):
        return manifolds.Sphere(2 * size), lambda x: torch.view_as_complex(x.view(*where.shape, 2)) * where.power**0.5
    if isinstance(where, sm.Simplex):
        return manifolds.Sphere(size), lambda x: where.total * x * x
    if isinstance(where, sm.Unitary):
        group = manifolds.UnitaryGroup(where.shape[1], k=where.shape[0])
        # In pymanopt 2.2.1 the inner product is of a complex type, and the projection omits a conjugate.
        group.projection = lambda point, vector: (_adjoint(point) @ vector - _adjoint(vector) @ point) / 2
        group.inner_product = lambda point, first, second: np.vdot(first, second).real
        return group, lambda x: (x.mT @ x).view(where.shape)
    return manifolds.ComplexCircle(size), lambda x: x


def by_pymanopt(model: Model, draw: Mapping[str, Any]) -> Start:
    """pymanopt runs Riemannian conjugate gradients on the model's own function, with PyTorch's gradients."""
    import pymanopt

    data, sets = Draw(draw), dict[str, sm.Set]()

    def declare(name: str, where: sm.Set) -> Tensor:
        sets[name] = where
        return torch.ones(where.shape, dtype=where.dtype, device="cpu")

    with double_precision_on(torch.device("cpu")):
        model(data, declare)
    manifolds, maps = zip(*map(_on_manifold, sets.values()), strict=True)
    product = pymanopt.manifolds.Product(manifolds)

    def start(generator: np.random.Generator, seen: Callable[[float], None]) -> None:
        @pymanopt.function.pytorch(product)
        def cost(first: Tensor, second: Tensor) -> Tensor:
            values = dict(zip(sets, (maps[0](first), maps[1](second)), strict=True))
            objective = model(data, lambda name, where: values[name]).objective
            seen(objective.item())
            return -objective

        # pymanopt draws its points from NumPy's global generator.
        state = np.random.get_state()
        np.random.seed(generator.integers(2**32))
        point = product.random_point()
        np.random.set_state(state)
        optimiser = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=SMALLEST_GRADIENT)
        optimiser.run(pymanopt.Problem(product, cost), initial_point=point)

    return start


class Wmmse:
    """WMMSE alternates closed-form receivers, weights and precoders with majorisation steps on the phases, in NumPy.

    It follows Pan et al., "Multicell MIMO Communications Relying on Intelligent Reflecting Surfaces" (arXiv
    1907.10864), for one cell, with unit noise and unit power.
    """

    def __init__(self, draw: Mapping[str, Any]) -> None:
        gain = math.sqrt(draw["power"] / draw["noise"])
        self.G, self.Hr, self.Hd = draw["G"].numpy(), gain * draw["Hr"].numpy(), gain * draw["Hd"].numpy()
        self.weights, self.streams = draw["weights"].numpy(), draw["streams"]

    def __call__(self, generator: np.random.Generator, seen: Callable[[float], None]) -> None:
        users, _, antennas = self.Hd.shape
        self.theta, before = np.exp(2j * np.pi * generator.random(len(self.G))), 0.0
        W = generator.standard_normal((users, antennas, 2 * self.streams)).view(complex)
        self.W = W / np.linalg.norm(W)
        while True:
            H = self.Hd + (self.Hr * self.theta) @ self.G
            wanted, covariance = H @ self.W, (self.W @ _adjoint(self.W)).sum(0)
            receivers = np.linalg.solve(H @ covariance @ _adjoint(H) + np.eye(H.shape[1]), wanted)
            inverse_errors = np.linalg.inv(np.eye(self.streams) - _adjoint(receivers) @ wanted)
            seen(rate := float(self.weights @ np.linalg.slogdet(inverse_errors)[1]) / math.log(2))
            if rate - before < SMALLEST_GAIN * rate:
                return
            before, linear = rate, receivers @ inverse_errors * self.weights[:, None, None]
            quadratic = linear @ _adjoint(receivers)
            self.W = _precoders((_adjoint(H) @ quadratic @ H).sum(0), _adjoint(H) @ linear)
            self._update_phases(linear, quadratic)

    def _update_phases(self, linear: np.ndarray, quadratic: np.ndarray) -> None:
        """The weighted errors are θᴴ A θ − 2 Re θᴴ b, plus a constant."""
        spread = (self.W @ _adjoint(self.W)).sum(0) @ _adjoint(self.G)
        A = (_adjoint(self.Hr) @ quadratic @ self.Hr).sum(0) * (self.G @ spread).T
        b = (self.Hr.conj() * (linear @ _adjoint(self.G @ self.W) - quadratic @ self.Hd @ spread)).sum((0, 1))
        majorant = np.linalg.eigvalsh(A)[-1] * np.eye(len(A)) - A
        for _ in range(PHASE_UPDATES):
            target = majorant @ self.theta + b
            self.theta = target / abs(target)


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(-1, -2)


def _precoders(gram: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(gram + μ I)⁻¹ targets, with the least μ ≥ 0 that keeps to the budget, by Newton's method on 1 / norm."""
    values, vectors = np.linalg.eigh(gram)
    rotated = _adjoint(vectors) @ targets
    sizes, shifted = (abs(rotated) ** 2).sum((0, 2)), values.clip(1e-12 * values[-1])
    while (power := (sizes / shifted**2).sum()) > 1 + 1e-9:
        shifted = shifted + (power**0.5 - 1) * power / (sizes / shifted**3).sum()
    return vectors @ (rotated / shifted[:, None])
