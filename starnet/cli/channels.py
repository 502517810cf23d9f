"""`starnet channels`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from starnet.cli.parsing import given, positive
from starnet.core.shipped import find_config


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("channels", help="draw channels from a scenario")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=".npz, .mat or .pt")
    parser.add_argument("--draws", type=positive, default=32, metavar="B", help="default: 32")
    parser.add_argument("--elements", metavar="M", help="default: 10")
    parser.add_argument("--antennas", metavar="N", help="default: 4")
    parser.add_argument("--p-max-dbm", metavar="P", help="default: 35")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument("--config", type=Path, metavar="YAML", help="scenario keys; flags take their place")
    return parser


def run(arguments: Namespace) -> int:
    from starnet.files.arrays import check_suffix
    from starnet.files.channels import save_channels
    from starnet.files.config import load_config
    from starnet.files.safe import check_output
    from starnet.system.channels.scenario import Scenario

    check_suffix(arguments.output)
    check_output(arguments.output, arguments.config)
    scenario = load_config(find_config(arguments.config), Scenario) if arguments.config else Scenario()
    drawn = scenario.replace(**given(arguments, Scenario.model_fields)).draw(arguments.draws, arguments.seed)
    save_channels(drawn, arguments.output)
    print(f"Wrote {arguments.output}: {drawn}")
    return 0
