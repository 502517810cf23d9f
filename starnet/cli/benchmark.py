"""`starnet benchmark`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from starnet.cli.parsing import add_out, positive


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser(
        "benchmark", help="measure speed, optimality, models, robustness or gradients, or check a device"
    )
    add_out(parser)
    suites = ["speed", "optimality", "models", "robustness", "gradients", "device"]
    parser.add_argument(
        "--suite", type=str.lower, choices=suites, default="speed", help="device: check it against the CPU"
    )
    parser.add_argument("--only", metavar="TABLE,...", default="", help="measure just these tables of the suite")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="a checkout of another version, to compare with")
    parser.add_argument("--device", default="auto", metavar="D", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--threads", type=positive, default=1, metavar="N", help="for every contender (default: 1)")
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to check that it runs")
    return parser


def run(arguments: Namespace) -> int:
    from starnet.benchmarks import run_benchmark
    from starnet.benchmarks.bench import Bench
    from starnet.core.device import pick_device

    bench = Bench(pick_device(arguments.device.lower()), arguments.threads, arguments.smoke, arguments.baseline)
    only = [name.strip().lower() for name in arguments.only.split(",") if name.strip()]
    page, failures = run_benchmark(arguments.suite, arguments.out or Path("runs", arguments.suite), bench, only)
    print(f"Wrote {page}")
    return 1 if failures else 0
