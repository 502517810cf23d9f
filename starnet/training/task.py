"""What Lightning runs: the training step, the optimiser and the scores."""

import logging
import math
from typing import Any

import lightning
import torch
from torch import Tensor

from starnet.learn.checkpoint import header
from starnet.learn.network import Network
from starnet.solvers.paper.unrolled import Unrolled
from starnet.system.physics.allocation import allocation_at, best_of
from starnet.training.config import TrainingConfig
from starnet.training.data import TrainingBatch, TrainingData
from starnet.training.loss import training_loss

WARM_UP_SHARE = 0.02
LARGEST_GRADIENT = 0.2


class WarmStartTask(lightning.LightningModule):
    """Lightning's loaders only count: a batch is made in its step, from the step's number."""

    def __init__(self, config: TrainingConfig, draws: TrainingData, network: Network) -> None:
        super().__init__()
        self.config, self.draws, self.network = config, draws, network
        self.unrolled = Unrolled(config.unrolled_rounds) if config.unrolled_rounds else None
        self.skipped_steps = 0
        self.latest: dict[str, float] = {}

    def training_step(self, *_: Any) -> Tensor:
        index = self.global_step * self.trainer.world_size + self.global_rank
        # Dropout in a user's network then repeats in a resumed run.
        torch.manual_seed(self.config.seed + index)
        loss = self.loss(self.draws.batch(index).to(self.device), index)
        self.log("train/loss", loss, batch_size=self.config.batch_size)
        return loss

    def loss(self, batch: TrainingBatch, seed: int) -> Tensor:
        return training_loss(self.network, batch, self.config.heads, seed, self.unrolled, self.config.penalty)

    def validation_step(self, *_: Any) -> None:
        self.latest = self.scores(self.draws.validation)
        for name, score in self.latest.items():
            self.log(f"validation/{name}", score, batch_size=1)

    @torch.no_grad()
    def scores(self, batches: list[TrainingBatch]) -> dict[str, float]:
        """Means over the draws, before any repair, with an infeasible draw as 0. `score` picks the best weights."""
        parts = []
        for batch in batches:
            problem, surface = batch.problem.to(self.device), batch.surface
            point, draft = (best_of(problem, self.network(problem, surface, draft=quick)) for quick in (False, True))
            last = allocation_at(problem, point) if self.unrolled is None else self.unrolled(problem, point, surface)[1]
            rates = [torch.where(each.feasible, each.sum_rate, 0) for each in (last, allocation_at(problem, draft))]
            parts.append(torch.stack([*rates, last.feasible]))
        rate, draft_rate, feasible = torch.cat(parts, 1).mean(1).tolist()
        # A network of one stage has no draft: without unrolled rounds, that is just its start.
        score = (rate + draft_rate) / 2 if self.network.has_draft else rate
        return {"sum_rate": rate, "feasible": feasible, "draft_sum_rate": draft_rate, "score": score}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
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
        run = {"config": self.config.model_dump_json(), "skipped_steps": self.skipped_steps, "data": self.draws.content}
        checkpoint["starnet"] = header(self.network) | run

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["starnet"]["skipped_steps"]
