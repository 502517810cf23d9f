"""Each kernel's arithmetic rate, against the core's peak."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch

from starnet.benchmarks.bench import Bench
from starnet.experiments.machine import using_threads
from starnet.experiments.report.page import Row, Section
from starnet.kernels import runtime
from starnet.optim.race import Stage
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.native.newton import Program
from starnet.solvers.fast import kernel_support
from starnet.solvers.fast.population import Population
from starnet.solvers.starts import random_start, rules
from starnet.solvers.starts.kernel_support import by_kernel, update_flops
from starnet.system.objectives import SumRate
from starnet.system.physics.problem import Problem
from starnet.system.surfaces import Surface

STARTS = 32
# Work for a number of iterations, and the operations of one iteration.
Loop = tuple[Callable[[int], object], float]


def _ascent(bench: Bench, elements: int) -> Loop:
    problem = Problem.from_channels(bench.channels(elements, 64))
    population = Population.of(problem, Surface(), SumRate(), random_start(problem, Surface(), STARTS, 0))
    flops = len(problem) * STARTS * kernel_support.flops(population.penalised)
    return lambda iterations: population.maximise(Stage(10 * iterations, 0.1)), 10 * flops


def _heuristic(bench: Bench, elements: int) -> Loop:
    problem = Problem.from_channels(bench.channels(elements, 64))

    def work(iterations: int) -> object:
        return by_kernel(problem, Surface(), STARTS, STARTS, 0, rules.SCHEDULE | {"updates": 10 * iterations})

    return work, 10 * len(problem) * STARTS * update_flops(problem)


def _interior_point(bench: Bench, elements: int) -> Loop:
    steps, backend = bench.passive_steps(elements)[:64], NativeBackend(1e-12)
    used = (steps.coef[..., : steps.vectors.shape[-1]] != 0).any(0).any(0).sum(-1).tolist()
    flops = len(steps) * Program.of(steps).flops(used)
    return lambda iterations: replace(backend, max_iterations=iterations)(steps), flops


def _peak(bench: Bench, dtype: torch.dtype) -> float:
    """FLOP/s of nothing but independent fused multiply-adds in registers."""
    from starnet.kernels.peak import multiply_and_add

    rounds = 10**3 if bench.smoke else 10**7
    work = functools.partial(multiply_and_add, torch.finfo(dtype).bits, rounds)
    work()
    seconds, flops = bench.timed(work, 5)
    return flops / seconds


def shares_of_peak(bench: Bench) -> Section:
    title = "The kernels' arithmetic, on one thread"
    if not runtime.enabled(bench.device):
        return Section("kernels", title, [{"Not measured": "the kernels run only on a CPU, with Numba"}])
    rows: list[Row] = []
    with using_threads(1):
        for name, make, dtype in (
            ("ascent", _ascent, torch.float32),
            ("heuristic start", _heuristic, torch.float32),
            ("interior point", _interior_point, torch.float64),
        ):
            for elements in (10, 30):
                work, flops = make(bench, elements)
                work(1)
                # A machine's speed wanders, and a peak taken at a slow moment would flatter the kernel.
                before = _peak(bench, dtype)
                short, long = (bench.timed(functools.partial(work, count), 9)[0] for count in (2, 8))
                rate, peak = 6 * flops / (long - short), max(before, _peak(bench, dtype))
                row = {"Kernel": name, "M": elements, "GFLOP/s": rate / 1e9, "Peak GFLOP/s": peak / 1e9}
                rows.append(row | {"Share": f"{rate / peak:.0%}"})
    note = (
        "Only products, factorisations and vector passes are counted, over the extra time of a run with more "
        "iterations. The peak is that of a loop of independent multiply-adds in the same precision."
    )
    return Section("kernels", title, rows, [note])
