"""`starnet inspect`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from starnet.cli.parsing import add_model, add_plugins
from starnet.cli.reading import add_reading, read_channels, read_options
from starnet.errors import InputError


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("inspect", help="list the variables of files, and how they are read as channels")
    add_reading(parser)
    add_plugins(parser)
    add_model(parser)
    return parser


def run(arguments: Namespace) -> int:
    """Files that are not yet readable as channels are no error here, unless the flags given are wrong."""
    from starnet.files.formats.listing import listing
    from starnet.files.formats.variables import open_variables
    from starnet.files.inference.advice import MissingKeys

    flags = read_options(arguments)
    for path in arguments.files:
        with open_variables([path]) as variables:
            print(f"{path} ({variables.files[0].kind})", *listing(variables), sep="\n  ", flush=True)
    try:
        read_channels(arguments)
    except MissingKeys as error:
        if error.misnamed:
            raise
        if error.understood:
            print("The channels", *error.understood, sep="\n  ")
        error.command = error.command.replace("inspect", "solve", 1) + " -o solution.npz"
        print(error.args[0], *error.remedies(), sep="\n")
    except InputError as error:
        if flags:
            raise
        print(error)
    return 0
