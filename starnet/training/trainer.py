"""Lightning's trainer, set up so that no step and no better checkpoint is ever lost."""

import os
import signal
import threading
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from starnet.errors import InputError
from starnet.files.safe import load_tensors, written_atomically
from starnet.training.config import TrainingConfig

# Slurm jobs ask for SIGUSR1 as a warning of their time limit. Windows has no such signal.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class SafeFiles(TorchCheckpointIO):
    """Checkpoints that a kill cannot cut in half, and that run no code when loaded.

    Lightning's own writing goes through the temporary folder, and is not atomic if that is on another disk.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with written_atomically(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        stored = load_tensors(Path(path))
        # Older runs stored the state of callbacks, with the paths of their first folder.
        return stored | {"callbacks": {}}


class Checkpointer(lightning.Callback):
    """Writes the checkpoints at each validation. The last step is validated, and so is one at which a signal comes."""

    def __init__(self, out: Path, best_score: float) -> None:
        self.out, self.best_score = out, best_score
        self.signal: int | None = None
        self.handlers: dict[int, Any] = {}

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            self.handlers = {number: signal.signal(number, self._note) for number in STOP_SIGNALS}

    def _note(self, number: int, _: Any) -> None:
        if self.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.signal is not None, all=False):
            self.signal = self.signal or signal.SIGTERM
            trainer.should_stop = True
        trainer.should_stop |= trainer.global_step >= trainer.max_steps

    def on_validation_end(self, trainer: lightning.Trainer, task: Any) -> None:
        score = trainer.strategy.broadcast(task.latest["score"])
        if score >= self.best_score:
            self.best_score = score
            trainer.save_checkpoint(self.out / "best.ckpt")
        trainer.save_checkpoint(self.out / "last.ckpt")

    def on_train_end(self, *_: Any) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class StepBar(lightning.Callback):
    """Counts steps, as there are no epochs."""

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        hidden = not trainer.is_global_zero
        self.bar = tqdm(desc="train", total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden)

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_validation_end(self, _: Any, task: Any) -> None:
        self.bar.set_postfix({name: task.latest[name] for name in ("objective", "feasible")})

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


def make_trainer(config: TrainingConfig, out: Path, checkpointer: Checkpointer, progress: bool) -> lightning.Trainer:
    # Lightning's own "auto" could pick Apple's GPU, which has no complex doubles.
    accelerator = "cpu" if config.accelerator == "auto" and not torch.cuda.is_available() else config.accelerator
    plugins: list[Any] = [SafeFiles(), _cluster_environment(config.devices)]
    try:
        return lightning.Trainer(
            accelerator=accelerator,
            devices=config.devices,
            strategy=config.strategy,
            plugins=plugins,
            # Under Slurm, Lightning resumes from any hpc_ckpt_*.ckpt in its root, so the root is a folder of our own.
            default_root_dir=out / "tensorboard",
            max_steps=config.steps,
            val_check_interval=min(config.validate_every, config.steps),
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            log_every_n_steps=min(10, config.validate_every, config.steps),
            logger=TensorBoardLogger(out, "tensorboard", version="", default_hp_metric=False),
            callbacks=[checkpointer, StepBar()] if progress else [checkpointer],
            use_distributed_sampler=False,
            inference_mode=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(f"accelerator, devices, strategy: {error}") from None


def _cluster_environment(devices: int) -> ClusterEnvironment:
    """Who starts the processes: torchrun, srun, or Lightning. Tasks that a Slurm job only reserves do not count."""
    started = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    if started not in ("1", str(devices)):
        raise InputError(
            f"devices: srun started {started} copies of a run on {devices} device(s), which would overwrite each "
            f"other; use srun --nodes 1 --ntasks-per-node {devices}, or set devices to {started}"
        )
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if started == "1":
        return LightningEnvironment()
    if "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError(f"devices: Lightning cannot use --ntasks; use srun --nodes 1 --ntasks-per-node {devices}")
    # Lightning's requeueing would write a checkpoint of its own and call scontrol. A run resumes from last.ckpt.
    return SLURMEnvironment(auto_requeue=False)
