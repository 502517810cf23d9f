"""Writes the files in `v1/`. It is run once, by the release that they stand for, and never by a later one:

git worktree add ../release 2fc0f57 && PYTHONPATH=../release python tests/released/make_v1.py
"""

import json
import os
import shutil
from pathlib import Path

import torch

import starnet
from starnet.cli import main

CONFIGS = {
    "scenario.yaml": """\
elements: 4
antennas: 2
p_max_dbm: 40 dBm
cluster_centres: [[0, 25, 0], [0, 35, 0]]
users_per_cluster: [2, 1]
sides: [r, t]
min_rate: [0.1, 0, 0.2]
weights: [1, 0.5]
direct_link: true
""",
    "train.yaml": """\
format_version: 1
scenario: {elements: 4, antennas: 2}
variety: {elements: [4, 6], antennas: [2, 3], p_max_dbm: [30, 40], random_layouts: 0.5}
network: {layers: 2, width: 8, draft_layers: 1}
steps: 4
batch_size: 4
heads: 2
validate_every: 2
validation_draws: 4
""",
    "sweep.yaml": """\
format_version: 1
title: Released sweep
draws: 3
chunk: 2
scenario: {elements: 4, antennas: 2, p_max_dbm: 45}
experiments:
  - name: power
    vary: {p_max_dbm: [45 dBm, 50]}
    schemes:
      - {label: quick, effort: low}
      - learned
      - {effort: low, surface: split, element_factor: 2, access: tdma, rounded: false}
    claims:
      - {text: It rises, test: rises, schemes: "fast, effort low, surface split, element_factor 2, access tdma"}
  - name: traces
    figure: convergence
    schemes: [{method: paper, trace: inner}]
  - name: places
    figure: amplitudes
    vary: {surface_position: [[0, 20, 20]]}
    schemes: [{effort: low, bits: 2, surface: coupled}]
  - name: file
    channels: channels.mat
    read: {min_rate: 0.05, g_conjugated: true, axes: "F=BMN"}
    figure: outage
    vary: {channel_error: [1e-3]}
    schemes: [{method: learned, checkpoint: run/weights.pt, rate_margin: 0.1}]
""",
}
SOLVES = {
    "fast.npz": "--effort low",
    "paper.mat": "--method paper",
    "ts.pt": "--effort low --surface ts",
    "coupled.mat": "--effort low --surface coupled --bits 2",
}


def command(line):
    assert main(line.split()) == 0, line


def with_relative_paths(value):
    if isinstance(value, dict):
        return {with_relative_paths(key): with_relative_paths(part) for key, part in value.items()}
    return "run" + value.rpartition("/run")[2] if isinstance(value, str) and value.startswith("/") else value


def tidy_run(folder):
    """Lightning writes the run's absolute path into its checkpoints."""
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    for path in folder.glob("*.ckpt"):
        stored = torch.load(path)
        torch.save(stored | {"callbacks": with_relative_paths(stored["callbacks"])}, path)


if __name__ == "__main__":
    folder = Path(__file__).with_name("v1")
    folder.mkdir()
    os.chdir(folder)
    for name, text in CONFIGS.items():
        Path(name).write_text(text)
    for suffix in ("npz", "mat", "pt"):
        command(f"channels -o channels.{suffix} --config scenario.yaml --draws 3 --seed 5")
    for name, flags in SOLVES.items():
        command(f"solve channels.npz -o {name} {flags}")
    command("train --config train.yaml --out run")
    command("evaluate --config sweep.yaml --out sweep")
    tidy_run(Path("run"))
    shutil.copy(Path(starnet.__file__).parent / "learn" / "weights.pt", "shipped.pt")
    for path in [*Path("sweep").glob("*.p*"), Path("sweep/index.html"), Path("sweep/store/lock")]:
        path.unlink(missing_ok=True)

    problem = starnet.Problem.from_channels(starnet.load_channels("channels.npz"))
    rates = {}
    for name in ("shipped.pt", "run/weights.pt", "run/best.ckpt", "run/last.ckpt"):
        points = (starnet.load_network(name)(problem, draft=draft).map(lambda x: x[:, 0]) for draft in (True, False))
        rates[name] = [starnet.allocation_at(problem, point).sum_rate.tolist() for point in points]
    Path("rates.json").write_text(json.dumps(rates, indent=1) + "\n")
