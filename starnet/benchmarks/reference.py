"""The native back end against cvxpylayers and CVXPY."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from starnet.benchmarks.bench import Bench, random_starts
from starnet.experiments.report.page import Row, Section
from starnet.solvers.conic.layers import LayerBackend
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.plain import plain_backend
from starnet.solvers.conic.step import Backend, Step
from starnet.solvers.paper.two_layer import TwoLayer
from starnet.system.physics.allocation import allocation_at

ACCURACY = 1e-6
# Steps given to each solver; the reference solves one after another, so a sample tells its time.
STEP_SAMPLES = {10: {"native": 256, "SCS": 32, "Clarabel": 32}}
BACKWARD_SAMPLES = {"native": 256, "SCS": 16}
COMMON_DRAWS = 32
SMALL_BATCH = 8
PLAIN_DRAWS = 2


def _backend(name: str, differentiable: bool = False) -> Backend:
    if name == "native":
        return NativeBackend(ACCURACY, differentiable)
    return LayerBackend(ACCURACY, "SCS" if name == "SCS" else "Clarabel")


def _forward_and_backward(backend: Backend, step: Step) -> None:
    step = replace(step, vectors=step.vectors.clone().requires_grad_(), coef=step.coef.clone().requires_grad_())
    backend(step).blocks.real.sum().backward()


def steps(bench: Bench) -> Section:
    rows: list[Row] = []
    works = [(f"M = {elements}", elements, samples, False) for elements, samples in STEP_SAMPLES.items()]
    for title, elements, samples, backward in [*works, ("M = 10, forward and backward", 10, BACKWARD_SAMPLES, True)]:
        recorded, seconds = bench.passive_steps(elements), {}
        for name, count in samples.items():
            backend, sample = _backend(name, backward), recorded[: bench.draws(count)]
            work = functools.partial(_forward_and_backward, backend) if backward else backend
            # Builds the layer, outside the timer.
            (LayerBackend(0.1) if name != "native" else work)(sample[0])
            took, _ = bench.timed(functools.partial(work, sample), 5 if name == "native" else 1)
            seconds[name] = took / len(sample)
            row = {"Passive step": title, "Solver": name, "Steps": len(sample), "ms per step": 1e3 * seconds[name]}
            rows.append(row | {"Times native": seconds[name] / seconds["native"]})
    note = "Steps recorded from real runs, solved from a cold start to 1e-6. SCS and Clarabel run through cvxpylayers."
    return Section("steps", "The passive step", rows, [note])


def whole_algorithm(bench: Bench) -> Section:
    problem, start = random_starts(bench.channels(10, COMMON_DRAWS))

    def timed(backend: str | Backend, size: int, count: int) -> tuple[np.ndarray, Tensor]:
        """Seconds for each of the first `count` draws, solved `size` at a time, and their sum rates."""
        seconds, rates = [], []
        for draws in (slice(first, first + size) for first in range(0, min(count, len(problem)), size)):
            work = functools.partial(TwoLayer(backend), problem[draws], start[draws])
            took, outcome = bench.timed(work, 3 if backend == "native" else 1)
            allocation = allocation_at(problem[draws], outcome.point)
            seconds += [took / len(outcome)] * len(outcome)
            rates.append(allocation.sum_rate * allocation.feasible)
        return np.array(seconds), torch.cat(rates)

    timed("native", 1, 1)
    LayerBackend(0.1)(bench.passive_steps(10)[0])
    runs = {
        "cvxpylayers (SCS)": timed("cvxpylayers", 1, COMMON_DRAWS),
        "native, one draw at a time": timed("native", 1, COMMON_DRAWS),
        f"native, batches of {SMALL_BATCH}": timed("native", SMALL_BATCH, COMMON_DRAWS),
        "native, one batch": timed("native", COMMON_DRAWS, COMMON_DRAWS),
        "plain CVXPY loop (Clarabel)": timed(plain_backend, 1, PLAIN_DRAWS),
    }
    reference, rows = runs["cvxpylayers (SCS)"][0], []
    for name, (seconds, rates) in runs.items():
        theirs = reference[: len(seconds)]
        row: Row = {"Back end": name, "Draws": len(seconds), "Sum rate": f"{rates.mean():.3f}"}
        row |= {"Mean ms": 1e3 * float(seconds.mean()), "Median ms": 1e3 * float(np.median(seconds))}
        row |= {"Faster than SCS, by means": float(theirs.mean() / seconds.mean())}
        row |= {"Median ratio": float(np.median(theirs / seconds)), "Least ratio": float((theirs / seconds).min())}
        rows.append(row)
    note = "Ratios are on common draws. The reference back ends solve one draw after another, whatever the batch."
    return Section("algorithm", "The whole of Algorithm 3, M = 10, same starts", rows, [note])
