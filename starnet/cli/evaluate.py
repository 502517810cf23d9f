"""`starnet evaluate`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import Any

from starnet.cli.parsing import add_config, add_out, add_plugins, positive


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("evaluate", help="run or resume sweeps, and write a report")
    add_config(parser)
    add_out(parser)
    add_plugins(parser)
    parser.add_argument("--draws", type=positive, metavar="B", help="for every scheme that sets none of its own")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=positive, metavar="N", help="local Dask worker processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    where.add_argument(
        "--export-channels",
        nargs="?",
        const="mat",
        type=str.lower,
        choices=("mat", "npz", "pt"),
        help="solve nothing; write each point's channels to DIR/channels, for another program (default: mat)",
    )
    return parser


def run(arguments: Namespace) -> int:
    from starnet.experiments.evaluation import output_folder, run_evaluation
    from starnet.experiments.plan.loading import load_evaluation
    from starnet.experiments.studies.exchange import export_channels

    config, out = load_evaluation(arguments.config, arguments.draws), output_folder(arguments.config, arguments.out)
    if arguments.export_channels:
        for path in export_channels(config, out / "channels", arguments.export_channels, print):
            print(f"Wrote {path}")
    else:
        results = run_evaluation(config, out, arguments.workers, arguments.scheduler)
        print(f"\n{_for_the_console(str(results))}\n\nWrote {results.report}")
    return 0


def _for_the_console(text: str) -> str:
    """A console that lacks a letter must not make a finished sweep fail."""
    encoding = sys.stdout.encoding or "utf-8"
    text = text if "±".encode(encoding, "ignore") else text.replace(" ± ", "+/-")
    return text.encode(encoding, "replace").decode(encoding)
