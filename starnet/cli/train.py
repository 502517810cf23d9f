"""`starnet train`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from starnet.cli.parsing import add_config, add_out, add_plugins


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("train", help="train a warm-start network, or resume")
    add_config(parser)
    add_out(parser)
    add_plugins(parser)
    return parser


def run(arguments: Namespace) -> int:
    from starnet.training.run import train

    trained = train(arguments.config, arguments.out)
    if trained.scores:
        print(f"Wrote {trained.weights}; curves: tensorboard --logdir {trained.weights.parent}")
    return 0
