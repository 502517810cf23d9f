"""What Lightning runs: the training step, the optimiser and the scores."""

import json
import logging
import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from starnet.learn.checkpoint import header
from starnet.learn.own import evaluating
from starnet.training.config import TrainingConfig
from starnet.training.subject import Subject

WARM_UP_SHARE = 0.02
LARGEST_GRADIENT = 0.2


class WarmStartTask(lightning.LightningModule):
    """Lightning's loaders only count: a batch is made in its step, from the step's number."""

    def __init__(self, config: TrainingConfig, subject: Subject, network: nn.Module) -> None:
        super().__init__()
        self.config, self.subject, self.network = config, subject, network
        self.skipped_steps = 0
        self.latest: dict[str, float] = {}
        # What the initial weights achieved in each test draw. Older runs have no record of it.
        self.initial: Tensor | None = None

    def training_step(self, *_: Any) -> Tensor:
        index = self.global_step * self.trainer.world_size + self.global_rank
        # Dropout in a user's network then repeats in a resumed run.
        torch.manual_seed(self.config.seed + index)
        loss = self.loss(index)
        self.log("train/loss", loss, batch_size=self.config.batch_size)
        if self.trainer.world_size > 1:
            # Processes wait for the gradient of every weight, even of a branch that none of their draws took.
            loss = loss + 0 * sum(weight.sum().real for weight in self.parameters())
        return loss

    def loss(self, index: int) -> Tensor:
        return self.subject.loss(self.network, index, self.device)

    def on_train_start(self) -> None:
        if self.global_step == 0:
            self.validation_step()

    def validation_step(self, *_: Any) -> None:
        self.latest = self.scores(self.subject.validation)
        for logger in self.loggers:
            logger.log_metrics({f"validation/{name}": score for name, score in self.latest.items()}, self.global_step)

    @torch.no_grad()
    def scores(self, draws: Any) -> dict[str, float]:
        with evaluating(self.network):
            return self.subject.scores(self.network, draws, self.device)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.config.new_branch:
            # Rounding may send a draw at the branch's threshold through the main layers, which must not change.
            for name, weight in self.network.named_parameters():
                weight.grad = weight.grad if name.startswith("branch.") else None
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), LARGEST_GRADIENT)
        if norm.isfinite():
            self.log("train/gradient_norm", norm)
        else:
            # Adam leaves a weight without a gradient, and its moments, untouched.
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
            logging.getLogger(__name__).warning("step %d skipped: its gradient is not finite", self.global_step)
        self.log("train/skipped_steps", float(self.skipped_steps))

    def configure_optimizers(self) -> Any:
        def factor(step: int) -> float:
            warm_up = min((step + 1) / (WARM_UP_SHARE * self.config.steps), 1)
            return warm_up * (0.505 + 0.495 * math.cos(math.pi * min(step / self.config.steps, 1)))

        optimizer = torch.optim.Adam(self.parameters(), self.config.learning_rate, betas=(0.9, 0.99), foreach=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        run = {"config": json.dumps(self.config.recorded()), "data": self.subject.content, "initial": self.initial}
        checkpoint["starnet"] = header(self.network) | run | {"skipped_steps": self.skipped_steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["starnet"]["skipped_steps"]
