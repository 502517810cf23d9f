"""The grammar that the commands share."""

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could turn ambiguous when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # argparse would take -90dBm and -9e1 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of 1 or more, found '{text}'")
    return int(text)


def add_choice(parser: Any, flag: str, choices: str, help: str) -> None:
    parser.add_argument(flag, type=str.lower, choices=choices.split(), help=help)


def add_config(parser: argparse.ArgumentParser) -> None:
    help = "a file, or the name of a config that `starnet config` lists"
    parser.add_argument("--config", type=Path, required=True, metavar="YAML", help=help)


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a folder under runs/")


def add_model(parser: argparse.ArgumentParser) -> None:
    """The flags of `FormulationOptions`. The registries check the names, since a plugin may add to them."""
    group = parser.add_argument_group("the problem")
    surfaces = "es (default), ms, ts, coupled, reflect, split, practical, active, active-reflect, none or random"
    for flag, metavar, help in (
        ("--surface", "NAME", f"the hardware: {surfaces}"),
        ("--bits", "B", "limit phases to 2^B values"),
        ("--access", "NAME", "noma (default), sdma, tdma or tdma-equal"),
        ("--objective", "NAME", "sum-rate (default), min-power, max-min or energy-efficiency"),
        ("--surface-power-dbm", "P", "an active surface's output limit (default: 10)"),
        ("--surface-noise-dbm", "P", "the noise of each active element (default: -90)"),
        ("--min-amplitude", "A", "the practical surface's least amplitude (default: 0.2)"),
        ("--phase-offset", "RADIANS", "the phase offset of its amplitude law (default: 0.43 pi)"),
        ("--steepness", "S", "the exponent of its amplitude law (default: 1.6)"),
        ("--amplifier-efficiency", "E", "for energy efficiency (default: 0.5)"),
        ("--static-power-watts", "W", "for energy efficiency (default: 1)"),
        ("--element-power-watts", "W", "for energy efficiency (default: 0.01)"),
    ):
        group.add_argument(flag, metavar=metavar, help=help)


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among `names` that were given."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def add_plugins(parser: argparse.ArgumentParser) -> None:
    """`main` loads them before the command runs."""
    help = "a Python file of yours; what it defines can then be named as FILE.NAME (repeat for more files)"
    parser.add_argument("--plugin", type=Path, action="append", default=[], metavar="FILE.py", help=help)
