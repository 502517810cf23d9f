"""This version against another, each in fresh processes and through the public interface alone."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import starnet
from starnet.benchmarks.bench import LARGE, Bench
from starnet.experiments.report.page import Row, Section
from starnet.files.channels import save_channels

# Not the seed of any draw on which the solvers were tuned.
FRESH_SEED = 2027
# Each line that comes in asks for one timed pass.
SCRIPT = """
import json, sys, time
import torch, starnet
path, size, threads, options = json.loads(sys.argv[1])
torch.set_num_threads(threads)
channels = starnet.load_channels(path)
starnet.solve(starnet.Scenario(elements=2, p_max_dbm=45).draw(1), **options)
print(json.dumps(starnet.__version__), flush=True)
for line in sys.stdin:
    first, began = int(line), time.perf_counter()
    rate = starnet.solve(channels[first : first + size], **options).sum_rate.mean().item()
    seconds = time.perf_counter() - began
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) if sys.platform == "linux" else 0
    print(json.dumps([seconds, rate, peak]), flush=True)
"""


class Work(NamedTuple):
    """`calls` calls of `solve`, each on `draws` of its own, `repeats` times over. The versions take turns."""

    name: str
    scenario: dict[str, Any]
    draws: int
    options: dict[str, Any]
    calls: int = 1
    repeats: int = 3


M10, M30 = {"elements": 10}, {"elements": 30}
DRAFT, ALL_LAYERS = {"method": "learned"}, {"method": "learned", "effort": "high"}
WORKS = (
    Work("fast, M = 10", M10, 1024, {}, repeats=2),
    Work("fast, M = 30", M30, 256, {}, repeats=2),
    Work("fast, M = 10", M10, 1, {}, calls=32, repeats=5),
    Work("paper, M = 10", M10, 256, {"method": "paper"}),
    Work("paper, M = 10", M10, 8, {"method": "paper"}, calls=4, repeats=1),
    Work("paper, M = 30", M30, 32, {"method": "paper"}, repeats=2),
    Work("fast, M = 10, 3 bits", M10, 64, {"bits": 3}, repeats=7),
    Work("fast, M = 10, coupled", M10, 64, {"surface": "coupled"}, repeats=1),
    Work("fast, M = 1,024, N = 16, 8 clusters of 3", LARGE, 8, {}, repeats=1),
    Work("network, draft, M = 10", M10, 1024, DRAFT, repeats=5),
    Work("network, draft, M = 30", M30, 32, DRAFT, repeats=15),
    Work("network, all layers, M = 10", M10, 1024, ALL_LAYERS, repeats=5),
    Work("network, all layers, M = 30", M30, 32, ALL_LAYERS, repeats=15),
)


def against_release(bench: Bench) -> Section:
    assert bench.baseline is not None
    rows: list[Row] = []
    for work in WORKS[:1] if bench.smoke else WORKS:
        channels = bench.scenario(**work.scenario).draw(bench.draws(work.draws * work.calls), FRESH_SEED)
        with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
            save_channels(channels, path := Path(folder, "channels.npz"))
            job = [str(path), work.draws, bench.threads, work.options | {"device": str(bench.device)}]
            roots = (bench.baseline.resolve(), Path(starnet.__file__).parent.parent)
            versions = [stack.enter_context(_started(root, folder, job)) for root in roots]
            name, _ = (_answer(version) for version in versions)
            firsts = [*range(0, len(channels), work.draws)] * work.repeats
            passes = np.array([[_answer(version, first) for version in versions] for first in firsts])
        (before, now), (rate_before, rate) = passes[..., :2].mean(0).T
        row: Row = {"Work": work.name, "Draws": work.draws, "Baseline, ms per draw": 1e3 * before / work.draws}
        row |= {"ms per draw": 1e3 * now / work.draws, "Times faster": before / now}
        row |= {"Median of the turns": float(np.median(passes[:, 0, 0] / passes[:, 1, 0]))}
        row |= {"Share of its rate": f"{rate / rate_before:.2%}"}
        rows.append(
            row | {"Baseline, peak MiB": int(passes[-1, 0, 2] / 1024), "Peak MiB": int(passes[-1, 1, 2] / 1024)}
        )
    return Section("release", f"Against starnet {name}", rows, ["Memory is the whole process's, on Linux only."])


def _started(root: Path, folder: str, job: list[Any]) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": str(job[2])}
    command = [sys.executable, "-c", SCRIPT, json.dumps(job)]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=folder, env=environment, text=True
    )


def _answer(version: subprocess.Popen[str], first: int | None = None) -> Any:
    assert version.stdout is not None
    if first is not None:
        print(first, file=version.stdin, flush=True)
    if not (line := version.stdout.readline()):
        raise OSError("one of the two versions failed; its error is above")
    return json.loads(line)
