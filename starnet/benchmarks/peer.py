"""`fast` against a general-purpose optimiser, on the weighted sum rate with an ordinary RIS."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from starnet.benchmarks.bench import SEED, Bench
from starnet.experiments.report.page import Row, Section
from starnet.system.channels import Channels, watts
from starnet.system.physics.problem import Problem
from starnet.system.results.scoring import score

SCENARIO: dict[str, Any] = {
    "cluster_centres": [(0, 25, 0), (0, 35, 0), (5, 30, 0), (-5, 30, 0)],
    "users_per_cluster": 1,
    "sides": 0,
    "min_rate": 0,
    "weights": [0.4, 0.3, 0.2, 0.1],
    "direct_link": True,
    "p_max_dbm": 25,
}
DRAWS = 32
STARTS = (1, 4)


class _WeightedSumRate:
    """One draw's cost and its gradient, written out in NumPy, which is pymanopt's fastest back end at this size."""

    def __init__(self, problem: Problem) -> None:
        assert problem.direct is not None
        parts = (problem.incoming, problem.outgoing, problem.direct, problem.weight)
        self.incoming, self.outgoing, self.direct, self.weight = (part[0].numpy(force=True) for part in parts)

    def beams(self, pairs: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(pairs).view(complex).reshape(len(self.weight), -1)

    def _receive(self, pairs: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        combined = (self.outgoing * theta) @ self.incoming + self.direct
        received = combined @ self.beams(pairs).T
        powers = received.real**2 + received.imag**2
        total = powers.sum(1) + 1
        return combined, received, total, total - powers.diagonal()

    def cost(self, pairs: np.ndarray, theta: np.ndarray) -> float:
        _, _, total, interference = self._receive(pairs, theta)
        return -float(self.weight @ np.log2(total / interference))

    def gradient(self, pairs: np.ndarray, theta: np.ndarray) -> list[np.ndarray]:
        combined, received, total, interference = self._receive(pairs, theta)
        gradient = 1 / total[:, None] - (1 - np.eye(len(total))) / interference[:, None]
        gradient = -2 / math.log(2) * self.weight[:, None] * gradient * received
        through = gradient @ (self.beams(pairs) @ self.incoming.T).conj()
        return [(gradient.T @ combined.conj()).ravel().view(float), (through * self.outgoing.conj()).sum(0)]


def _two_arguments(method: Callable[..., Any]) -> Callable[..., Any]:
    """pymanopt counts a function's parameters, and would count `self`."""
    return lambda pairs, theta: method(pairs, theta)


def _by_pymanopt(channels: Channels, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Riemannian conjugate gradients at their default settings, on a sphere of beams and a torus of phases."""
    import pymanopt

    problem, random, found = Problem.from_channels(channels), np.random.default_rng(SEED), []
    size, elements = 2 * problem.users * problem.antennas, problem.elements
    manifold = pymanopt.manifolds.Product([pymanopt.manifolds.Sphere(size), pymanopt.manifolds.ComplexCircle(elements)])
    for draw in range(len(problem)):
        rate, wrap, results = _WeightedSumRate(problem[draw]), pymanopt.function.numpy(manifold), []
        cost, gradient = (wrap(_two_arguments(each)) for each in (rate.cost, rate.gradient))
        task = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        for _ in range(starts):
            pairs = random.standard_normal(size)
            start = [pairs / np.linalg.norm(pairs), np.exp(2j * math.pi * random.random(elements))]
            results.append(pymanopt.optimizers.ConjugateGradient(verbosity=0).run(task, initial_point=start))
        pairs, theta = min(results, key=lambda result: result.cost).point
        found.append((rate.beams(pairs) * math.sqrt(watts(float(channels.p_max_dbm[draw]))), theta))
    return np.stack([w for w, _ in found]), np.stack([theta for _, theta in found])


def against_pymanopt(bench: Bench) -> Section:
    title = "fast against pymanopt: weighted sum rate, an ordinary RIS of 100 elements, 4 antennas and 4 users"
    try:
        import pymanopt  # noqa: F401
    except ImportError:
        return Section("peer", title, [{"Not measured": "pip install pymanopt"}])
    scenario = bench.scenario(100, **SCENARIO).replace(sides=0, direct_link=True, min_rate=0)
    channels, runs = scenario.draw(bench.draws(DRAWS), SEED, warn=False), {}
    for effort in ("normal", "low"):
        runs[f"fast, {effort}"] = bench.timed_solve(channels, 5, surface="reflect", effort=effort)
    for starts in STARTS[:1] if bench.smoke else STARTS:
        seconds, design = bench.timed(functools.partial(_by_pymanopt, channels, starts))
        runs[f"pymanopt, {starts} random start(s)"] = seconds, score(channels, *design, surface="reflect")
    rows: list[Row] = [
        {"Solver": name, "Draws": len(channels), "Sum rate": f"{solution.sum_rate.mean():.4f}"}
        | {"ms per draw": 1e3 * seconds / len(channels), "Times fast's": seconds / runs["fast, normal"][0]}
        for name, (seconds, solution) in runs.items()
    ]
    return Section("peer", title, rows, [str(_by_pymanopt.__doc__)])
