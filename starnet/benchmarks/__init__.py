"""`starnet benchmark`: every speed figure is a ratio within one run, at equal threads."""

from collections.abc import Sequence
from pathlib import Path

import threadpoolctl

from starnet.benchmarks import (
    arithmetic,
    device,
    gradients,
    methods,
    models,
    operators,
    optimality,
    peer,
    reference,
    release,
    robustness,
    scaling,
)
from starnet.benchmarks.bench import Bench
from starnet.errors import InputError, suggestion
from starnet.experiments.machine import using_threads
from starnet.experiments.report.page import as_text, write_report
from starnet.files.safe import make_directory

SUITES = {
    "speed": {
        "release": release.against_release,
        "methods": methods.against_paper,
        "problems": methods.against_sum_rate,
        "peer": peer.against_pymanopt,
        "batch": scaling.against_batch,
        "elements": scaling.against_elements,
        "threads": scaling.against_threads,
        "memory": scaling.peak_memory,
        "kernels": arithmetic.shares_of_peak,
        "operators": operators.counts,
        "steps": reference.steps,
        "algorithm": reference.whole_algorithm,
    },
    "optimality": {"exact": optimality.against_exact_answers, "varied": optimality.against_longer_runs},
    "models": {"peers": models.against_peers, "draws": models.against_draws},
    "robustness": {"robustness": robustness.statuses},
    "gradients": {"envelope": gradients.of_the_optimum, "gradients": gradients.against_differences},
    "device": {"device": device.against_cpu, "break-even": device.break_even},
}


def run_benchmark(suite: str, out: Path, bench: Bench, only: Sequence[str] = ()) -> tuple[Path, int]:
    """The report's path, and how many checks failed."""
    tables = SUITES[suite]
    for name in set(only) - tables.keys():
        raise InputError(f"--only: the suite '{suite}' has no table '{name}'; {suggestion(name, tables)}")
    if "release" in only and bench.baseline is None:
        raise InputError("the table 'release' needs --baseline, a folder with another version of starnet")
    make_directory(out)
    settings = f"starnet benchmark --suite {suite} --device {bench.device} --threads {bench.threads}"
    settings += " --smoke" * bench.smoke + (f" --only {','.join(only)}" if only else "")
    sections = []
    with using_threads(bench.threads), threadpoolctl.threadpool_limits(bench.threads):
        for name in only or [name for name in tables if name != "release" or bench.baseline]:
            sections.append(tables[name](bench))
            print(sections[-1].title)
            for row in sections[-1].rows:
                print("  " + "; ".join(f"{key}: {as_text(value)}" for key, value in row.items()), flush=True)
            page = write_report(out, f"starnet benchmark: {suite}", sections, settings)
    return page, sum(row.get("Result") == device.FAILED for section in sections for row in section.rows)
