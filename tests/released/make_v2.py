"""Writes the files in `v2/`. It is run once, by the release that they stand for, and never by a later one:

git worktree add ../release 645a2f7 && PYTHONPATH=../release python tests/released/make_v2.py

`v2/` starts with its hand-written inputs alone: the YAML files, `theirs.py` and `from_python.py`.
"""

import json
import os
import runpy
import shutil
from pathlib import Path

from make_v1 import command, tidy_run

import starnet

SOLVES = {
    "active.npz": "--surface active --surface-power-dbm 15",
    "practical.mat": "--surface practical --min-amplitude 0.4",
    "power.pt": "--objective min-power",
    "efficiency.npz": "--objective energy-efficiency --static-power-watts 2",
    "tdma.mat": "--access tdma",
    "sdma.npz": "--access sdma --objective max-min --surface random",
    "own.npz": "--plugin theirs.py --surface theirs.Even --objective theirs.Fair",
}

if __name__ == "__main__":
    os.chdir(Path(__file__).with_name("v2"))
    for suffix in ("npz", "mat", "pt"):
        command(f"channels -o channels.{suffix} --config scenario.yaml --draws 3 --seed 5")
    for name, flags in SOLVES.items():
        command(f"solve channels.npz -o {name} --effort low {flags}")
    command("solve channels.npz -o design.npz --effort low")
    command("train --config train.yaml --out run")
    command("train --config own_train.yaml --out own/run --plugin theirs.py")
    command("evaluate --config sweep.yaml --out sweep --plugin theirs.py")
    runpy.run_path("from_python.py", run_name="__main__")

    tidy_run(Path("run"))
    Path("own/run/weights.pt").rename("own_weights.pt")
    shutil.rmtree("own")
    shutil.copy(Path(starnet.__file__).parent / "learn" / "weights.pt", "shipped.pt")
    for out in (Path("sweep"), Path("python")):
        for path in [*out.glob("*.p*"), out / "index.html", out / "store/lock"]:
            path.unlink(missing_ok=True)

    problem = starnet.Problem.from_channels(starnet.load_channels("channels.npz"))
    rates = {}
    for name in ("shipped.pt", "own_weights.pt", "run/weights.pt", "run/best.ckpt", "run/last.ckpt"):
        points = (starnet.load_network(name)(problem, draft=draft).map(lambda x: x[:, 0]) for draft in (True, False))
        rates[name] = [starnet.allocation_at(problem, point).sum_rate.tolist() for point in points]
    Path("rates.json").write_text(json.dumps(rates, indent=1) + "\n")
