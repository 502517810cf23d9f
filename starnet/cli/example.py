"""`starnet example`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from starnet.cli.copying import add_name, list_or_copy
from starnet.core.shipped import EXAMPLES


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("example", help="list the example scripts, or copy one out to run and edit")
    return add_name(parser, "own_algorithm, or a whole folder such as matlab")


def run(arguments: Namespace) -> int:
    return list_or_copy(EXAMPLES, "example", arguments.name, arguments.out)
