"""Every method, surface and backward pass on a device, against the CPU."""

import functools
import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from starnet.api import solve
from starnet.benchmarks.bench import SEED, Bench
from starnet.experiments.machine import describe_machine
from starnet.experiments.report.page import Row, Section
from starnet.kernels import runtime
from starnet.learn.checkpoint import load_network
from starnet.run.device import BREAK_EVEN_VARIABLE
from starnet.solvers.paper.unrolled import Unrolled
from starnet.system.channels import Channels
from starnet.system.physics.allocation import allocation_at
from starnet.system.physics.problem import Problem
from starnet.system.results.scoring import verify
from starnet.system.surfaces import SURFACES

PASSED, FAILED = "ok", "FAILED"
# Rounding sends a few draws to other local optima, so it is means that must agree.
TOLERANCE = 0.03
DRAWS = 16
# Sizes are tried in turn, until the device takes less than this share of the CPU's time.
BREAK_EVEN_SIZES, CLEAR_WIN = (16, 64, 256, 1024, 4096, 16384), 0.7
Check = Callable[[Channels], Tensor]
SOLVES: list[dict[str, Any]] = [
    *({"start": start} for start in ("heuristic", "random", "learned")),
    *({"surface": name} for name, kind in SURFACES.items() if kind.__module__.startswith("starnet.") and name != "es"),
    {"bits": 2},
    *({"objective": name} for name in ("min-power", "max-min", "energy-efficiency")),
    *({"access": name} for name in ("sdma", "tdma", "tdma-equal")),
    *({"method": "learned", "effort": effort} for effort in ("normal", "high")),
    {"method": "paper"},
    {"method": "paper", "beams": "zf"},
    {"method": "paper", "order": "combined"},
]


def _solved(channels: Channels, **options: Any) -> Tensor:
    options.setdefault("effort", "low")
    solution = solve(channels, device=channels.F.device, **options)
    if faults := verify(channels.to("cpu"), solution.to("cpu")).faults:
        raise AssertionError(faults[0])
    assert solution.objective is not None
    return solution.objective


def _derivative(value: Check, channels: Channels) -> Tensor:
    """[B]: of a value in the log of the channels' size."""
    size = torch.ones_like(channels.p_max_dbm, requires_grad=True)
    return torch.autograd.grad(value(replace(channels, g=channels.g * size[:, None, None])).sum(), size)[0]


def _network(channels: Channels, through: Unrolled | None = None) -> Tensor:
    problem = Problem.from_channels(channels)
    point = load_network().to(problem.device)(problem, draft=True).map(lambda value: value[:, 0])
    return (
        allocation_at(problem, point).loss
        if through is None
        else through(problem, point.map(Tensor.detach))[1].sum_rate
    )


CHECKS: dict[str, Check] = {
    **{
        ", ".join(f"{key} {value}" for key, value in each.items()): functools.partial(_solved, **each)
        for each in SOLVES
    },
    "own objective": functools.partial(_solved, objective=lambda rates, watts: rates.sqrt().sum(-1)),
    "backward: optimum": functools.partial(_derivative, functools.partial(_solved, differentiable=True)),
    "backward: network": functools.partial(_derivative, _network),
    "backward: Unrolled": functools.partial(_derivative, lambda channels: _network(channels, Unrolled(1))),
    "backward: Unrolled, cvxpylayers": functools.partial(
        _derivative, lambda channels: _network(channels[:1], Unrolled(1, 1, (), "cvxpylayers"))
    ),
}


def _compare(bench: Bench, name: str, channels: Channels) -> Row:
    row: Row = {"Check": name, "Result": FAILED}
    try:
        expected = float(CHECKS[name](channels).mean())
        with runtime.choosing(False):
            seconds, values = bench.timed(functools.partial(CHECKS[name], channels.to(bench.device)))
    except Exception as error:
        frames = [
            frame for frame in traceback.extract_tb(error.__traceback__) if "starnet" in Path(frame.filename).parts
        ]
        return row | {"Detail": f"{error!r:.300} at {Path(frames[-1].filename).name}:{frames[-1].lineno}"}
    found = float(values.mean())
    agrees = abs(found - expected) <= TOLERANCE * abs(expected) and values.device.type == bench.device.type
    return row | {
        "Result": PASSED if agrees else FAILED,
        "Detail": f"{found:.4f} against {expected:.4f}, {seconds:.2f} s",
    }


def against_cpu(bench: Bench) -> Section:
    """On a CPU, the PyTorch path is checked against the kernels."""
    channels = (
        bench.scenario(8).replace(direct_link=True, direct_blockage_db=20, min_rate=0.02).draw(bench.draws(DRAWS), SEED)
    )
    names = [name for name in CHECKS if not bench.smoke or name.startswith(("start h", "backward: optimum"))]
    rows = [_compare(bench, name, channels) for name in names]
    failed = [f"{row['Check']}: {row['Detail']}" for row in rows if row["Result"] == FAILED]
    facts = describe_machine() | {"Device": str(bench.device), "CUDA": str(torch.version.cuda)}
    facts |= {"Checks": f"{len(rows) - len(failed)} of {len(rows)} passed"}
    lines = [*(f"{key}: {value}" for key, value in facts.items()), *failed]
    print("---- paste this into a bug report ----", *lines, "----", sep="\n")
    return Section("device", f"The PyTorch path on {bench.device} against the CPU's default", rows, lines)


def crossing(sizes: Sequence[int], ratios: Sequence[float]) -> float | None:
    """The size past which the device's time over the CPU's stays below 1, interpolated in logarithms; else None."""
    if ratios[-1] >= 1:
        return None
    last = max((index for index, ratio in enumerate(ratios) if ratio >= 1), default=None)
    if last is None:
        return sizes[0]
    share = math.log(ratios[last]) / math.log(ratios[last] / ratios[last + 1])
    return sizes[last] * (sizes[last + 1] / sizes[last]) ** share


def break_even(bench: Bench) -> Section:
    """From which batch on the device beats the CPU's kernels, for `device="auto"`."""
    title = f"The break-even size of {bench.device} against {bench.threads} CPU thread(s), M = 10"
    if not runtime.is_accelerator(bench.device):
        return Section("break-even", title, [{"Not measured": "this needs a GPU; give --device cuda"}])
    rows: list[Row] = []
    cpu = replace(bench, device=torch.device("cpu"))
    for method in ("fast",) if bench.smoke else ("fast", "paper"):
        sizes, ratios = [], []
        for size in BREAK_EVEN_SIZES[: 1 if bench.smoke else None]:
            channels = cpu.channels(10, size)
            with runtime.on_host():
                theirs = cpu.timed_solve(channels, 1, method=method)[0]
            sizes.append(len(channels))
            ratios.append(bench.timed_solve(channels, 1, method=method)[0] / theirs)
            if ratios[-1] < CLEAR_WIN:
                break
        found = crossing(sizes, ratios)
        times = ", ".join(f"{ratio:.2g} at {size}" for size, ratio in zip(sizes, ratios, strict=True))
        setting = f"{BREAK_EVEN_VARIABLE}={'inf' if found is None else math.ceil(found / bench.threads)}"
        rows.append({"Method": method, "Device's time over the CPU's": times, "Set in the environment": setting})
    return Section("break-even", title, rows, ["Take the setting of the method that you use most."])
