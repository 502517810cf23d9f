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
from torch import Tensor, nn
from torch.utils.data import DataLoader

from starnet.core.precision import full_precision
from starnet.core.settings import as_tuple
from starnet.errors import InputError
from starnet.files.safe import check_output, load_tensors
from starnet.learn.checkpoint import header, load_network, save_network, wrapped
from starnet.learn.network import BranchedNetwork, Network, NewtonNetwork
from starnet.learn.own import ModelNetwork, OwnModule, OwnNetwork, build, changed_traits
from starnet.system.options import PARTS
from starnet.training.config import TrainingConfig, load_training, with_present_names
from starnet.training.downlink import Downlink
from starnet.training.gains import with_gains
from starnet.training.model import OwnModel
from starnet.training.subject import Subject
from starnet.training.task import WarmStartTask
from starnet.training.trainer import Checkpointer, make_trainer

# These may change between a run and its resumption.
FREE_SETTINGS = {"steps", "keep", "accelerator", "devices", "strategy", "threads"}


@dataclass(frozen=True)
class Trained:
    """The best network of a run, its file, and its scores on the test draws, which docs/training.md lists.

    Of several processes only the first has scores. `summary` gives them in words.
    """

    network: nn.Module
    weights: Path
    scores: dict[str, float]
    summary: str = ""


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

    `objective`, `surface`, `bits` and `access` are as in `solve`. For a model of your own, give `model` and `data` as
    in a sweep, and a module with `forward(data) -> {name: value}`:

        trained = starnet.train(model=secrecy, data=draw, network=Mine(), out="runs/secrecy")
        sm.solve(secrecy, data, start=trained.network)

    Ctrl-C, SIGTERM and SIGUSR1 finish the step and write every file. Ctrl-C then raises KeyboardInterrupt, and the
    others SystemExit(128 + the signal's number).
    """
    out = Path(out or Path("runs", Path(config).stem if isinstance(config, str | Path) else "train"))
    if isinstance(network, type):
        raise InputError(f"network: expected a module, found its class; pass {network.__name__}()")
    settings = _settings(config)
    given = None
    if isinstance(network, nn.Module):
        given = wrapped(network, keys.get("model", settings.get("model")) is not None)
        if isinstance(given, OwnModule) and isinstance(stated := settings.get("network"), dict | str | OwnNetwork):
            # The config says how a plugin would build this module.
            source = TrainingConfig(network=stated).network
            given.source = source if isinstance(source, OwnNetwork) else given.source
        keys["network"] = header(given)["architecture"]
    elif network is not None:
        keys["network"] = network
    config = TrainingConfig(**settings | with_present_names(keys))
    subject: Subject = Downlink(config) if config.model is None else OwnModel(config)
    named = (config.channels, config.initial_weights, *as_tuple(config.data))
    for name in ("weights.pt", "best.ckpt", "last.ckpt"):
        check_output(out / name, *(Path(each) for each in named if isinstance(each, str | Path)))
    with _own_state(config):
        trained = _run(config, subject, given, out, progress)
    if progress and trained.summary:
        print(trained.summary)
    return trained


def _settings(config: Any) -> dict[str, Any]:
    """The keys that are given. They are checked once the keywords have joined them."""
    config = load_training(Path(config)) if isinstance(config, str | Path) else config
    if isinstance(config, TrainingConfig):
        return {key: value for key, value in config if key in config.model_fields_set}
    if not (config is None or isinstance(config, Mapping)):
        raise InputError(f"config: expected a path or a dictionary, found {type(config).__name__}")
    return with_present_names(dict(config or {}))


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


def _run(config: TrainingConfig, subject: Subject, given: nn.Module | None, out: Path, progress: bool) -> Trained:
    best, last = out / "best.ckpt", out / "last.ckpt"
    done, initial = _progress_in(last, config, subject, given) if last.exists() else (0, None)
    network = load_network(last, given) if done else _first_network(config, given)
    task = WarmStartTask(config, subject, network.eval())
    # Before any file is written.
    subject.check(network.cpu())
    network.trained_for = subject.trained_for
    checkpointer = Checkpointer(out, -math.inf)
    trainer = make_trainer(config, out, checkpointer, progress)
    with torch.no_grad():
        task.initial = initial if done else torch.from_numpy(subject.achieved(network))
    if done < config.steps:
        if done and best.exists():
            load_network(best, network)
            checkpointer.best_score = task.scores(subject.validation)["score"]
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
    if not trainer.is_global_zero:
        return Trained(network, out / "weights.pt", {})
    scores, summary = with_gains(task.scores(subject.test), subject, network, task.initial)
    for logger in trainer.loggers:
        logger.log_metrics({f"test/{name}": score for name, score in scores.items()}, max(done, config.steps))
        logger.finalize("success")
    return Trained(network, out / "weights.pt", scores, summary)


def _first_network(config: TrainingConfig, given: nn.Module | None) -> Network | ModelNetwork:
    for_model, source = config.model is not None, config.network
    if given is None and isinstance(source, OwnNetwork):
        given = wrapped(build(source), for_model, source)
    if config.initial_weights is not None:
        given = load_network(None if config.initial_weights == "shipped" else config.initial_weights, given)
    if for_model and (given is None or isinstance(given, Network)):
        raise InputError(
            "network: the built-in network's layers are updates of the built-in downlink; for a model, give a module "
            "of your own, whose forward(data) returns the variables by name"
        )
    if config.new_branch:
        if not isinstance(given, NewtonNetwork):
            raise InputError("new_branch: expected initial_weights of the built-in network, in format 2 or later")
        return BranchedNetwork.grown_from(given)
    if given is not None:
        return wrapped(given, for_model)
    assert not isinstance(source, OwnNetwork)
    return NewtonNetwork(source).float()


def _progress_in(
    last: Path, config: TrainingConfig, subject: Subject, given: nn.Module | None
) -> tuple[int, Tensor | None]:
    """The steps that a run with these settings has done, and what its initial weights achieved."""
    stored = load_tensors(last)
    try:
        before, done = json.loads(stored["starnet"]["config"]), int(stored["global_step"])
        network = before.pop("network")
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{last}: expected a checkpoint to resume from, found no run in it") from None
    # Validation fills in the keys that an older run lacks, but would put the names of a user's parts in lower case.
    named = {key: before[key] for key in before.keys() & PARTS}
    before, now = TrainingConfig(**before).recorded() | named, config.recorded()
    changed = [key for key in now if before[key] != now[key] and key not in FREE_SETTINGS | {"network"}]
    purpose = stored["starnet"].get("trained_for", subject.trained_for)
    changed += [key for key, value in subject.trained_for.items() if purpose.get(key) != value and key not in changed]
    # Sizes that the config leaves out are the run's own, since the defaults differ between formats.
    stated = config.network.model_dump(exclude_unset=not isinstance(config.network, OwnNetwork))
    if network | stated != network or network.keys() != type(config.network).model_fields.keys():
        changed.append("network")
    elif changes := changed_traits(given, stored["starnet"].get("traits")):
        changed.append(f"network ({changes})")
    if stored["starnet"].get("data") != subject.content:
        changed.append("channel file" if config.model is None else "data")
    if changed:
        raise InputError(f"{last.parent} holds a run with a different {', '.join(changed)}; choose another --out")
    return done, stored["starnet"].get("initial")
