"""Timers and workloads that the benchmarks share."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from starnet.api import solve
from starnet.errors import InputError
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.step import Step, StepResult
from starnet.solvers.paper.beamforming import STEP_ACCURACY
from starnet.solvers.paper.two_layer import TwoLayer
from starnet.solvers.starts import random_start
from starnet.system.channels import Channels
from starnet.system.channels.scenario import Scenario
from starnet.system.physics.allocation import best_of
from starnet.system.physics.problem import Point, Problem
from starnet.system.results.solution import Solution
from starnet.system.surfaces import Surface

Result = TypeVar("Result")
SEED = 7
SMOKE_SCENARIO = Scenario(
    elements=3, antennas=2, users_per_cluster=(1,), cluster_centres=((0, 25, 0), (0, 35, 0)), sides=(0, 1)
)
_RING = [(12 * math.cos(turn), 30 + 12 * math.sin(turn), 0) for turn in (math.pi * (i + 0.5) / 4 for i in range(8))]
LARGE: dict[str, Any] = {"elements": 1024, "antennas": 16, "cluster_centres": _RING, "sides": [1] * 4 + [0] * 4}


@dataclass(frozen=True)
class Bench:
    """With `smoke`, every workload shrinks to a tiny system, whatever its label says."""

    device: torch.device
    threads: int
    smoke: bool
    baseline: Path | None = None

    def __post_init__(self) -> None:
        if self.baseline is not None and not (self.baseline / "starnet" / "__init__.py").is_file():
            raise InputError(f"--baseline: expected a folder that holds starnet/, found {self.baseline}")

    def draws(self, count: int) -> int:
        return min(count, 2) if self.smoke else count

    def scenario(self, elements: int, **changes: Any) -> Scenario:
        if self.smoke:
            return SMOKE_SCENARIO
        return Scenario(elements=elements, **changes)

    def channels(self, elements: int, draws: int) -> Channels:
        return self.scenario(elements).draw(self.draws(draws), SEED).to(self.device)

    def solve(self, channels: Channels, **options: Any) -> Solution:
        return solve(channels, device=str(self.device), **options)

    def timed(self, work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
        """The median seconds, waiting for the device on both sides, and the last result."""
        seconds = []
        for _ in range(1 if self.smoke else repeats):
            self._wait()
            began = time.perf_counter()
            result = work()
            self._wait()
            seconds.append(time.perf_counter() - began)
        return statistics.median(seconds), result

    def timed_solve(self, channels: Channels, repeats: int, **options: Any) -> tuple[float, Solution]:
        """After a first draw, which loads or compiles whatever the options need."""
        self.solve(channels[:1], **options)
        return self.timed(functools.partial(self.solve, channels, **options), repeats)

    def _wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    @functools.cache  # noqa: B019 (one bench lives as long as its process)
    def passive_steps(self, elements: int) -> Step:
        """The passive steps of real runs of Algorithm 3, shuffled."""
        return record_passive_steps(self.channels(elements, 8 if elements <= 30 else 1))


def random_starts(channels: Channels) -> tuple[Problem, Point]:
    problem = Problem.from_channels(channels)
    return problem, best_of(problem, random_start(problem, Surface(), 1, 0))


def record_passive_steps(channels: Channels) -> Step:
    """They come without their hints, so that every solver starts cold."""
    recorded = []

    def recording(step: Step) -> StepResult:
        if step.soft:
            recorded.append(replace(step, hint=None))
        return NativeBackend(STEP_ACCURACY)(step)

    TwoLayer(recording)(*random_starts(channels))
    steps = Step.concatenate(recorded)
    return steps[torch.randperm(len(steps), generator=torch.Generator().manual_seed(SEED)).to(steps.coef.device)]
