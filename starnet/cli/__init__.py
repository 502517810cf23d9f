"""The command line. Each command is a module with `add_to` and `run`, and imports nothing heavy until it runs."""

import argparse
import importlib
import logging
import pkgutil
import sys
from collections.abc import Sequence

from starnet import __version__
from starnet.cli.parsing import Parser
from starnet.core.plugins import load_plugin
from starnet.errors import InputError


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="starnet", description="Design the beams and the surface of RIS-assisted downlinks.")
    parser.add_argument("--version", action="version", version=f"starnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for found in pkgutil.iter_modules(__path__):
        if hasattr(command := importlib.import_module(f"{__name__}.{found.name}"), "add_to"):
            command.add_to(commands).set_defaults(run=command.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """0: done, even with infeasible draws. 1: a fault found, or the system failed. 2: bad input. 130: interrupted."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    parsed = build_parser().parse_args(words, argparse.Namespace(words=words))
    logging.basicConfig(format="starnet: warning: %(message)s")
    try:
        return _run(parsed)
    except InputError as error:
        print(f"starnet: error: {error}", file=sys.stderr)
        return 2
    except (OSError, MemoryError) as error:
        print(f"starnet: error: {str(error) or 'out of memory'}; what was already saved is intact", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resumable = parsed.command in ("solve", "train", "evaluate")
        print("starnet: interrupted" + ("; the same command goes on from here" if resumable else ""), file=sys.stderr)
        return 130


def _run(parsed: argparse.Namespace) -> int:
    import torch

    for path in getattr(parsed, "plugin", ()):
        load_plugin(path)
    try:
        return parsed.run(parsed)
    except torch.OutOfMemoryError:
        raise MemoryError("the device ran out of memory; lower the batch size") from None
