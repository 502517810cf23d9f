"""The command line's grammar and exit statuses. Nothing heavy is imported until a command runs."""

import argparse
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from starnet import __version__
from starnet.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could turn ambiguous when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # argparse would take -90dBm and -9e1 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of 1 or more, found '{text}'")
    return int(text)


def _choice(parser: Any, flag: str, choices: str, help: str) -> None:
    parser.add_argument(flag, type=str.lower, choices=choices.split(), help=help)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the channel file (a flag takes the place of the file's value)")
    group.add_argument("--map", metavar="F=G,g=Hr", help="the file's own names for the keys")
    group.add_argument("--axes", metavar="F=MNB,g=MKB", help="axis order: B draws, M elements, N antennas, K users")
    group.add_argument("--g-conjugated", action="store_true", help="g and direct are stored already conjugated")
    group.add_argument("--clusters", metavar="C", help="group the users into C clusters by correlation and side")
    group.add_argument("--side", metavar="rrt", help="r or t for each user, or one letter for all")
    group.add_argument("--p-max-dbm", metavar="P", help="power budget")
    group.add_argument("--noise-dbm", metavar="P", help="noise power")
    group.add_argument("--min-rate", metavar="R", help="every user's minimum rate, bit/s/Hz")


def _add_surface(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--surface", metavar="es|ms|ts|coupled|reflect|split", help=f"the hardware (default: {default})"
    )
    parser.add_argument("--bits", metavar="B", help="limit phases to 2^B values")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="starnet", description="Maximise the sum rate of STAR-RIS-assisted NOMA downlinks.")
    parser.add_argument("--version", action="version", version=f"starnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    channels = commands.add_parser("channels", help="draw channels from a scenario")
    channels.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=".npz, .mat or .pt")
    channels.add_argument("--draws", type=_positive, default=32, metavar="B", help="default: 32")
    channels.add_argument("--elements", metavar="M", help="default: 10")
    channels.add_argument("--antennas", metavar="N", help="default: 4")
    channels.add_argument("--p-max-dbm", metavar="P", help="default: 35")
    channels.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    channels.add_argument("--config", type=Path, metavar="YAML", help="scenario keys; flags take their place")

    solve = commands.add_parser("solve", help="solve every draw of a channel file")
    solve.add_argument("file", type=Path, help=".npz, .mat or .pt")
    solve.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=".npz, .mat or .pt")
    _choice(solve, "--method", "fast paper learned", "default: fast")
    _choice(solve, "--backend", "native cvxpylayers", "for the method paper (default: native)")
    _choice(solve, "--start", "random heuristic learned", "default: heuristic for fast, random for paper")
    _choice(solve, "--effort", "low normal high", "for fast; with learned, high runs all layers (default: normal)")
    _add_surface(solve, "es")
    solve.add_argument("--rate-margin", metavar="R", help="design for minimum rates this much higher, bit/s/Hz")
    solve.add_argument("--checkpoint", metavar="FILE", help="your own weights for the learned method or start")
    solve.add_argument("--seed", metavar="S", help="default: 0")
    solve.add_argument("--device", metavar="D", help="auto, cpu, cuda or cuda:N (default: auto, CUDA if present)")
    solve.add_argument("--batch-size", metavar="B", help="draws solved at once (default: by memory)")
    _add_reading(solve)

    verify = commands.add_parser("verify", help="recompute a solution's rates and constraints; status 1 on a fault")
    verify.add_argument("file", type=Path, help="the channels")
    verify.add_argument("solution", type=Path)
    _add_surface(verify, "the solution's own")
    _add_reading(verify)

    train = commands.add_parser("train", help="train the warm-start network, or resume")
    evaluate = commands.add_parser("evaluate", help="run or resume sweeps, and write a report")
    benchmark = commands.add_parser("benchmark", help="measure speed, memory or robustness, and write a report")
    for command in (train, evaluate):
        command.add_argument("--config", type=Path, required=True, metavar="YAML")
    for command in (train, evaluate, benchmark):
        command.add_argument("--out", type=Path, metavar="DIR", help="default: a folder under runs/")
    evaluate.add_argument("--draws", type=_positive, metavar="B", help="for every scheme that sets none of its own")
    where = evaluate.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_positive, metavar="N", help="local Dask worker processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    benchmark.add_argument("--suite", type=str.lower, choices=["speed", "robustness"], default="speed")
    benchmark.add_argument("--device", default="auto", metavar="D", help="auto, cpu, cuda or cuda:N")
    benchmark.add_argument("--threads", type=_positive, default=1, metavar="N", help="for every contender (default: 1)")
    benchmark.add_argument("--smoke", action="store_true", help="tiny sizes, to check that it runs")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """0: done, even with infeasible draws. 1: a fault found, or the system failed. 2: bad input. 130: interrupted."""
    parsed = build_parser().parse_args(arguments)
    logging.basicConfig(format="starnet: warning: %(message)s")
    try:
        from starnet import commands

        return commands.run(parsed)
    except InputError as error:
        print(f"starnet: error: {error}", file=sys.stderr)
        return 2
    except (OSError, MemoryError) as error:
        print(f"starnet: error: {str(error) or 'out of memory'}; what was already saved is intact", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resumable = parsed.command in ("train", "evaluate")
        print("starnet: interrupted" + ("; the same command goes on from here" if resumable else ""), file=sys.stderr)
        return 130
