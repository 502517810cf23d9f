"""Network weights on disk: the shipped file and training checkpoints, read without running any code."""

from pathlib import Path
from typing import Any

import torch

from starnet.errors import InputError
from starnet.files.safe import load_tensors, written_atomically
from starnet.learn.network import Architecture, WarmStartNetwork

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("weights.pt")
PREFIX = "network."


def header(network: WarmStartNetwork) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "architecture": network.architecture.model_dump()}


def save_network(network: WarmStartNetwork, path: Path) -> None:
    """The weights alone, without the optimiser's state."""
    weights = {PREFIX + name: value.cpu() for name, value in network.state_dict().items()}
    with written_atomically(path) as file:
        torch.save({"starnet": header(network), "state_dict": weights}, file)


def load_network(path: str | Path | None = None) -> WarmStartNetwork:
    """The shipped network, or the one in a checkpoint made by `starnet train`."""
    path = Path(path or SHIPPED)
    stored = load_tensors(path)
    found, weights = stored.get("starnet"), stored.get("state_dict")
    if not isinstance(found, dict) or not isinstance(weights, dict) or not isinstance(found.get("architecture"), dict):
        raise InputError(f"{path}: expected a checkpoint from `starnet train`, found the keys {list(stored)[:8]}")
    if found.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path}: expected checkpoint format {FORMAT_VERSION}, found {found.get('format_version')}; upgrade starnet"
        )
    with torch.random.fork_rng([]), torch.device("cpu"):
        network = WarmStartNetwork(Architecture(**found["architecture"]))
    try:
        network.load_state_dict({str(name).removeprefix(PREFIX): value for name, value in weights.items()})
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:160]
        raise InputError(f"{path}: the weights do not fit the architecture that it states: {detail}") from None
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise InputError(f"{path}: expected finite weights, found NaN or infinity")
    return network
