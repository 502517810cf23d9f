"""The flags that say how to read channel files."""

import shlex
from argparse import Action, ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starnet.cli.parsing import Parser, given

if TYPE_CHECKING:
    from starnet.system.channels import Channels


class _Joined(Action):
    """A repeated flag adds to its list."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, value: Any, flag: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, value if earlier is None else f"{earlier},{value}")


def add_reading(parser: ArgumentParser) -> None:
    """The channel files, and the flags for them."""
    kinds = "the channels: .npz, .npy, .mat, .pt, HDF5 or CSV; the variables of several files are pooled"
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=kinds)
    _add_flags(parser)


def _add_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the channels (a flag takes the place of the file's value)")
    for flag, example, meaning in (
        ("--map", "F=G,g=Hr", "the file's own names for the keys; also chan.G, run/G, A{2}, and h_r+h_t for groups"),
        ("--axes", "F=MNB,g=MKB", "axis order: B draws, M elements, N antennas, K users, I real and imaginary parts"),
        ("--conjugate", "F,g,direct", "conjugate these after reading; the equation that results is printed"),
    ):
        group.add_argument(flag, action=_Joined, metavar=example, help=meaning)
    group.add_argument("--g-conjugated", action="store_true", help="the same as --conjugate g,direct")
    group.add_argument("--clusters", metavar="C", help="group the users into C clusters by correlation and side")
    group.add_argument("--cluster-labels", metavar="1,1,2,2", help="each user's cluster, counted from 0 or 1")
    group.add_argument("--side", metavar="rrt", help="r or t for each user, or one letter for all")
    group.add_argument("--p-max-dbm", metavar="P", help="power budget")
    group.add_argument("--p-max-watts", metavar="P", help="the same in watts")
    group.add_argument("--noise-dbm", metavar="P", help="noise power")
    group.add_argument("--noise-watts", metavar="P", help="the same in watts")
    group.add_argument(
        "--min-rate", metavar="R", help="every user's minimum rate, bit/s/Hz (default: the file's, or 0)"
    )
    group.add_argument("--draws", metavar="B", help="take only the first B draws")


def channel_files(arguments: Namespace) -> list[Path]:
    return list(arguments.files)


def read_options(arguments: Namespace) -> dict[str, Any]:
    """The reading flags that were given, as a solution records them."""
    from starnet.files.inference.options import ReadOptions

    return ReadOptions(**given(arguments, ReadOptions.model_fields)).model_dump(exclude_defaults=True, mode="json")


def read_channels(arguments: Namespace, **formulation: Any) -> "Channels":
    """`formulation` holds an access scheme and a surface to assume where no flag names them."""
    from starnet.files.channels import load_channels
    from starnet.files.inference.advice import MissingKeys

    notes: list[str] = []
    formulation |= given(arguments, ("access", "surface"))
    try:
        loaded = load_channels(arguments.files, tell=notes.append, **formulation, **read_options(arguments))
    except MissingKeys as error:
        error.command = _without_reading_flags(arguments.words)
        raise
    print(f"Read {', '.join(map(str, arguments.files))}", *notes, sep="\n  ", flush=True)
    return loaded


def _without_reading_flags(words: list[str]) -> str:
    """The command as it was typed, ready for other reading flags to be added."""
    _add_flags(reading := Parser(add_help=False))
    return shlex.join(["starnet", *reading.parse_known_args(words)[1]])
