"""Network weights on disk: the shipped file and training checkpoints, read without running any code."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch import nn

from starnet.errors import InputError
from starnet.files.safe import load_tensors, written_atomically
from starnet.learn.custom import CustomNetwork
from starnet.learn.network import Architecture, BranchedNetwork, GradientNetwork, Network, NewtonNetwork
from starnet.learn.own import ModelNetwork, OwnModule, OwnNetwork, build, changed_traits

# The built-in network of each checkpoint format. A user's network is stored in the latest.
FORMATS: dict[int, type[GradientNetwork | NewtonNetwork]] = {1: GradientNetwork, 2: NewtonNetwork, 3: BranchedNetwork}
SHIPPED = Path(__file__).with_name("weights.pt")
PREFIX = "network."


def header(network: nn.Module) -> dict[str, Any]:
    purpose = {"trained_for": network.trained_for} if network.trained_for else {}
    if isinstance(network, OwnModule):
        own = {"architecture": network.source.model_dump(), "traits": network.lasting_traits()}
        return {"format_version": max(FORMATS)} | own | purpose
    version = max(version for version, kind in FORMATS.items() if isinstance(network, kind))
    return {"format_version": version, "architecture": network.architecture.model_dump()} | purpose  # type: ignore[operator, union-attr]


def save_network(network: nn.Module, path: Path) -> None:
    """The weights alone, without the optimiser's state."""
    weights = {PREFIX + name: value.cpu() for name, value in network.state_dict().items()}
    with written_atomically(path) as file:
        torch.save({"starnet": header(network), "state_dict": weights}, file)


def load_network(path: str | Path | None = None, module: nn.Module | None = None) -> Network | ModelNetwork:
    """The shipped network, or the one in a checkpoint made by `starnet train`.

    A checkpoint of your own network holds its weights and only the name of its class. Give the `module` to fill.
    """
    path = Path(path or SHIPPED)
    stored = load_tensors(path)
    found, weights = stored.get("starnet"), stored.get("state_dict")
    if not isinstance(found, dict) or not isinstance(weights, dict) or not isinstance(found.get("architecture"), dict):
        raise InputError(f"{path}: expected a checkpoint from `starnet train`, found the keys {list(stored)[:8]}")
    if found.get("format_version") not in list(FORMATS):
        known = f"{min(FORMATS)} to {max(FORMATS)}"
        raise InputError(
            f"{path}: expected checkpoint format {known}, found {found.get('format_version')}; upgrade starnet"
        )
    if not all(weight.isfinite().all() for weight in weights.values() if isinstance(weight, torch.Tensor)):
        raise InputError(f"{path}: expected finite weights, found NaN or infinity")
    purpose = found.get("trained_for") or {}
    if not isinstance(purpose, dict):
        raise InputError(f"{path}: expected trained_for to be a dictionary, found {type(purpose).__name__}")
    try:
        network = _blank(found, "model" in purpose) if module is None else wrapped(module, "model" in purpose)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    try:
        network.load_state_dict({str(name).removeprefix(PREFIX): value for name, value in weights.items()})
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:160]
        target = "the architecture that it states" if module is None else "the given module"
        raise InputError(f"{path}: the weights do not fit {target}: {detail}") from None
    if changes := changed_traits(network, found.get("traits")):
        advice = "build it as for training; for --plugin, state `network: {module, arguments}` in the training config"
        logging.getLogger(__name__).warning("%s was trained with another module: %s; %s", path, changes, advice)
    if purpose:
        network.trained_for = purpose
    return network


def wrapped(module: nn.Module, for_model: bool, source: OwnNetwork | None = None) -> Network | ModelNetwork:
    """A user's module behind the interface of its purpose, or a network that has one already."""
    if not isinstance(module, Network | ModelNetwork):
        return (ModelNetwork if for_model else CustomNetwork)(module, source)
    if for_model != isinstance(module, ModelNetwork):
        kinds = ["the built-in downlink", "a model of your own"]
        raise InputError(f"expected a network for {kinds[for_model]}, found one for {kinds[not for_model]}")
    return module


def _blank(found: dict[str, Any], for_model: bool) -> Network | ModelNetwork:
    stated = {str(key): value for key, value in found["architecture"].items()}
    with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
        if "module" in stated:
            return wrapped(build(source := OwnNetwork(**stated)), for_model, source).eval()
        return FORMATS[found["format_version"]](Architecture(**stated)).float()
