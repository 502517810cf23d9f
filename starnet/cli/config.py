"""`starnet config`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from starnet.cli.copying import add_name, list_or_copy
from starnet.core.shipped import CONFIGS


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("config", help="list the shipped configs, or copy one out to edit")
    return add_name(parser, "quick or paper/power")


def run(arguments: Namespace) -> int:
    return list_or_copy(CONFIGS, "example config", arguments.name, arguments.out)
