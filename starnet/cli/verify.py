"""`starnet verify`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from starnet.cli.parsing import add_model, add_plugins, given
from starnet.cli.reading import add_reading, read_channels


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser(
        "verify",
        help="recompute the rates and constraints of any program's design; status 1 on a fault",
        epilog="A solution that records its problem is judged by that, except where a flag differs.",
    )
    add_reading(parser)
    parser.add_argument("solution", type=Path, help="a solution file, or any file with w and theta")
    add_plugins(parser)
    add_model(parser)
    return parser


def run(arguments: Namespace) -> int:
    from starnet.files.designs.solutions import load_settings
    from starnet.files.designs.verification import formulation_for, verify_file
    from starnet.system.options import FormulationOptions

    settings = load_settings(arguments.solution)
    if read := settings.get("read"):
        print(f"{arguments.solution} was solved from channels read with {read}")
    formulation = formulation_for(settings, given(arguments, FormulationOptions.model_fields))
    channels = read_channels(arguments, access=formulation.access, surface=formulation.surface)
    found = verify_file(arguments.solution, channels, formulation, spare_draws=arguments.draws is not None)
    print(found)
    return 1 if found.faults else 0
