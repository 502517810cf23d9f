"""Training for the built-in downlink, with any objective, surface and access scheme."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.api import solve_with
from starnet.core.status import Status
from starnet.errors import InputError
from starnet.learn.custom import CustomNetwork
from starnet.learn.designs import as_posed, best_design
from starnet.learn.network import Network
from starnet.learn.serving import purpose_of, require_built_in_layers
from starnet.solvers.paper.unrolled import Unrolled
from starnet.system.objectives import SumRate
from starnet.system.options import SolveOptions
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Problem
from starnet.training.config import TrainingConfig
from starnet.training.data import TrainingBatch, TrainingData
from starnet.training.loss import training_loss


class Downlink(TrainingData):
    """See `Subject`."""

    solver = "fast at low effort"

    def __init__(self, config: TrainingConfig) -> None:
        super().__init__(config)
        formulation = config.formulation()
        self.objective, self.unit = formulation.objective, formulation.objective.unit
        self.trained_for: dict[str, Any] = purpose_of(formulation)
        varieties = [config.variety, *(stage.variety for stage in config.curriculum)]
        if any(variety.surfaces for variety in varieties):
            names = {name for each in varieties for name in each.surfaces or [formulation.surface.name]}
            self.trained_for["surface"] = sorted(names)
        self.unrolled = Unrolled(config.unrolled_rounds) if config.unrolled_rounds else None
        if self.unrolled and not (isinstance(self.objective, SumRate) and self.test[0].surface.ideal):
            raise InputError(
                "unrolled_rounds: the paper's convex steps serve only the sum rate, on the surfaces 'es', 'reflect' "
                "and 'split' with continuous phases"
            )
        if "penalty" in config.model_fields_set and not isinstance(self.objective, SumRate):
            raise InputError(f"penalty has no effect on the objective '{self.objective.name}', which sets its own")

    def check(self, network: Network) -> None:
        batch = self.validation[0]
        if not isinstance(network, CustomNetwork):
            require_built_in_layers(batch.formulation)
        posed = as_posed(batch.problem[:2], batch.surface, self.objective)
        network.training_outputs(network.in_own_precision(posed), batch.surface, 1, 0)

    def loss(self, network: Network, index: int, device: torch.device) -> Tensor:
        batch = self.batch(index).to(device)
        return training_loss(network, batch, self.config.heads, index, self.unrolled, self.config.penalty)

    def scores(self, network: Network, draws: list[TrainingBatch], device: torch.device) -> dict[str, float]:
        """Before any repair. An infeasible draw has no rate, and the objective's `infeasible_value`."""
        last, draft = (
            torch.cat([self._measure(network, batch.to(device), quick) for batch in draws], 1).mean(1).tolist()
            for quick in (False, True)
        )
        # A network of one stage has no draft: without unrolled rounds, that is just its start.
        score = self.objective.sign * ((last[0] + draft[0]) / 2 if network.has_draft else last[0])
        named = dict(zip(("objective", "sum_rate", "feasible"), last, strict=True))
        return named | {"draft_sum_rate": draft[1], "score": score}

    def _measure(self, network: Network, batch: TrainingBatch, draft: bool) -> Tensor:
        """[3, B]: the objective, the sum rate and feasibility."""
        problem, surface, objective, access = batch.whole, batch.surface, self.objective, batch.formulation.access

        def optimise(piece: Problem) -> Outcome:
            point = best_design(piece, surface, objective, functools.partial(network, surface=surface, draft=draft))
            if self.unrolled and not draft:
                return Outcome.of(*self.unrolled(piece, point, surface))
            return Outcome.of(point, objective.allocate(piece, point))

        outcome = access.solve(problem, optimise)
        feasible = outcome.status != Status.INFEASIBLE
        delivered = access.deliver(problem, surface, outcome.point, outcome.order, outcome.shares)
        value = objective.value(problem, delivered.rates, problem.in_watts(delivered.spent))
        rate = (delivered.rates * problem.user_weight).sum(-1)
        return torch.stack([value.where(feasible, objective.infeasible_value(problem)), rate * feasible, feasible])

    def achieved(self, network: Network | None) -> np.ndarray:
        method = {"effort": "low"} if network is None else {"method": "learned", "start": network, "effort": "high"}
        values = []
        for batch in self.test:
            options = SolveOptions(**dict(batch.formulation.options), **method, device=self.config.solving_device)
            solution = solve_with(batch.channels, options)
            assert solution.objective is not None
            values.append(solution.objective.where(solution.feasible, self.objective.infeasible_value(batch.whole)))
        return self.objective.sign * torch.cat(values).numpy(force=True)
