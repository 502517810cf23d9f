"""`train`: one loop for the built-in network and for a user's, which can be stopped and resumed."""

import contextlib
import json
import logging
import math
import signal
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from starnet.core.precision import full_precision
from starnet.errors import InputError
from starnet.files.safe import check_output, load_tensors
from starnet.learn.checkpoint import header, load_network, save_network
from starnet.learn.custom import CustomNetwork, as_network, build, changed_traits
from starnet.learn.network import BranchedNetwork, Network, NewtonNetwork
from starnet.learn.own import OwnNetwork
from starnet.training.config import TrainingConfig, load_training
from starnet.training.data import TrainingData
from starnet.training.task import WarmStartTask
from starnet.training.trainer import Checkpointer, make_trainer

# These may change between a run and its resumption.
FREE_SETTINGS = {"steps", "keep", "accelerator", "devices", "strategy", "threads"}


@dataclass(frozen=True)
class Trained:
    """The best network of a run, its file, and its `sum_rate`, `draft_sum_rate` and `feasible` on the test draws.

    Of several processes only the first has scores.
    """

    network: Network
    weights: Path
    scores: dict[str, float]


def train(
    config: str | Path | Mapping[str, Any] | TrainingConfig | None = None,
    out: str | Path | None = None,
    progress: bool = True,
    *,
    network: nn.Module | Mapping[str, Any] | str | None = None,
    **keys: Any,
) -> Trained:
    """Train a warm-start network, or go on from `out/last.ckpt`; the best weights go to `out/weights.pt`.

    `config` is a YAML file or a dictionary, and `keys` add to it; docs/training.md lists them. `network` may be your
    own module, with `forward(problem) -> (beams, theta)`. It is trained in place, and ends with its best weights.

        trained = starnet.train(network=Mine(), scenario={"elements": 16}, steps=2000, out="runs/mine")
        starnet.solve(channels, start=trained.network)

    Ctrl-C, SIGTERM and SIGUSR1 finish the step and write every file. Ctrl-C then raises KeyboardInterrupt, and the
    others SystemExit(128 + the signal's number).
    """
    out = Path(out or Path("runs", Path(config).stem if isinstance(config, str | Path) else "train"))
    if isinstance(network, type):
        raise InputError(f"network: expected a module, found its class; pass {network.__name__}()")
    given = as_network(network) if isinstance(network, nn.Module) else None
    if given is not None:
        keys["network"] = header(given)["architecture"]
    elif network is not None:
        keys["network"] = network
    settings = _settings(config, keys, given)
    inputs = [Path(name) for name in (settings.channels, settings.initial_weights) if name]
    draws = TrainingData(settings)
    for name in ("weights.pt", "best.ckpt", "last.ckpt"):
        check_output(out / name, *inputs)
    with _own_state(settings):
        return _run(settings, draws, given, out, progress)


def _settings(config: Any, keys: dict[str, Any], given: Network | None) -> TrainingConfig:
    if isinstance(config, str | Path):
        config = load_training(Path(config))
    elif config is None or isinstance(config, Mapping):
        config = TrainingConfig(**(config or {}))
    elif not isinstance(config, TrainingConfig):
        raise InputError(f"config: expected a path or a dictionary, found {type(config).__name__}")
    if isinstance(given, CustomNetwork) and isinstance(config.network, OwnNetwork):
        # The config says how a plugin would build this module.
        given.source = keys["network"] = config.network
    return config.replace(**keys)  # type: ignore[no-any-return]


@contextlib.contextmanager
def _own_state(config: TrainingConfig) -> Iterator[None]:
    """Threads, random numbers, gradient mode and Lightning's logging, all as the caller had them afterwards."""
    logger = logging.getLogger("lightning.pytorch")
    with contextlib.ExitStack() as stack:
        for context in (warnings.catch_warnings(), torch.random.fork_rng([]), torch.inference_mode(False)):
            stack.enter_context(context)
        stack.enter_context(full_precision())
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module=r"lightning\.")
        if config.threads:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(config.threads)
        torch.manual_seed(config.seed)
        yield


def _run(config: TrainingConfig, draws: TrainingData, given: Network | None, out: Path, progress: bool) -> Trained:
    best, last = out / "best.ckpt", out / "last.ckpt"
    done = _steps_done(last, config, draws, given) if last.exists() else 0
    network = load_network(last, given) if done else _first_network(config, given)
    task = WarmStartTask(config, draws, network.eval())
    # A trial finds a module's faults before any file is written, and gives lazy layers their sizes.
    trial = draws.validation[0]
    network.cpu().training_outputs(network.in_own_precision(trial.problem[:2]), trial.surface, 1, 0)
    checkpointer = Checkpointer(out, -math.inf)
    trainer = make_trainer(config, out, checkpointer, progress)
    if done < config.steps:
        if done and best.exists():
            load_network(best, network)
            checkpointer.best_score = task.scores(draws.validation)["score"]
        steps, once = (DataLoader(range(count), batch_size=None) for count in (config.steps, 1))  # type: ignore[arg-type, var-annotated]
        try:
            trainer.fit(task.train(), steps, once, ckpt_path=last if done else None)
        except SystemExit as stop:
            # Lightning turns a second Ctrl-C into exit(1), which would end a notebook's or a script's process.
            raise stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop from None
        trainer.strategy.barrier()
    load_network(best if config.keep == "best" and best.exists() else last, network.eval())
    if trainer.is_global_zero:
        save_network(network, out / "weights.pt")
    if checkpointer.signal is not None:
        logging.getLogger(__name__).warning("stopped after step %d; the same command goes on", trainer.global_step)
        raise KeyboardInterrupt if checkpointer.signal == signal.SIGINT else SystemExit(128 + checkpointer.signal)
    scores = task.scores(draws.test) if trainer.is_global_zero else {}
    for logger in trainer.loggers:
        logger.log_metrics({f"test/{name}": score for name, score in scores.items()}, max(done, config.steps))
        logger.finalize("success")
    return Trained(network, out / "weights.pt", scores)


def _first_network(config: TrainingConfig, given: Network | None) -> Network:
    if given is None and isinstance(config.network, OwnNetwork):
        given = build(config.network)
    if config.initial_weights is not None:
        network = load_network(None if config.initial_weights == "shipped" else config.initial_weights, given)
        return BranchedNetwork.grown_from(network) if config.new_branch else network
    if given is not None:
        return given
    assert not isinstance(config.network, OwnNetwork)
    return NewtonNetwork(config.network).float()


def _steps_done(last: Path, config: TrainingConfig, draws: TrainingData, given: Network | None) -> int:
    stored = load_tensors(last)
    try:
        before, done = json.loads(stored["starnet"]["config"]), int(stored["global_step"])
        network = before.pop("network")
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{last}: expected a checkpoint to resume from, found no run in it") from None
    before, now = TrainingConfig(**before).model_dump(), config.model_dump(exclude=FREE_SETTINGS | {"network"})
    changed = [key for key, value in now.items() if before[key] != value]
    # Sizes that the config leaves out are the run's own, since the defaults differ between formats.
    stated = config.network.model_dump(exclude_unset=not isinstance(config.network, OwnNetwork))
    if network | stated != network or network.keys() != type(config.network).model_fields.keys():
        changed.append("network")
    elif changes := changed_traits(given, stored["starnet"].get("traits")):
        changed.append(f"network ({changes})")
    if stored["starnet"].get("data") != draws.content:
        changed.append("channel file")
    if changed:
        raise InputError(f"{last.parent} holds a run with a different {', '.join(changed)}; choose another --out")
    return done
