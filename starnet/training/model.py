"""Training for a user's model. The loss is the model's own objective, with a penalty on its constraints."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

import starnet.modelling as sm
from starnet.core.plugins import from_plugin
from starnet.core.registry import describe
from starnet.errors import InputError, suggestion
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.scheme import Scheme
from starnet.experiments.studies.model_cells import try_out
from starnet.experiments.studies.model_data import ModelDraws, ModelSource, model_sources
from starnet.learn.own import ModelNetwork
from starnet.modelling.binding import bind
from starnet.modelling.checks import check_gradients, naming_mistakes
from starnet.modelling.instance import Instance
from starnet.modelling.lagrangian import Lagrangian, Population, Round
from starnet.modelling.networks import outputs
from starnet.modelling.sets import TINY, Ball, Box, Disc, Set, Simplex
from starnet.run.fingerprint import fingerprint
from starnet.training.config import TrainingConfig
from starnet.training.subject import held_out_count

# Of the penalty on a rescaled constraint, and of the model's minima.
PENALTY_SMOOTHING, MINIMUM_SMOOTHING = 0.03, 0.1
# Outside these sets a projection has no gradient that leads back in, so the loss draws the outputs towards them.
CONVEX, PROXIMAL_WEIGHT = (Ball, Box, Disc, Simplex), 0.01


class OwnModel:
    """See `Subject`. The data are read as a sweep reads them."""

    solver, unit = "sm.solve at low effort", ""

    def __init__(self, config: TrainingConfig) -> None:
        self.config = config
        self.model = from_plugin(config.model.strip()) if isinstance(config.model, str) else config.model
        if not callable(self.model):
            raise InputError(f"model: expected a function of (d, variable), found {type(self.model).__name__}")
        self.trained_for: dict[str, Any] = {"model": describe(self.model)}
        keys = {"data", "draw_axis", "constants", "scenario", "channels", "read"} & config.model_fields_set
        given: dict[str, Any] = {"name": "train", "model": self.model, "schemes": [{}]}
        given |= {key: getattr(config, key) for key in keys}

        def source(seed: int) -> ModelSource:
            experiment = Experiment(**given, seed=seed)
            return model_sources(experiment, experiment.schemes[0], print)({})

        self.source = source(config.seed)
        self.stored: ModelDraws | None = None
        if self.source.available is None:
            seeds = (config.validation_seed, config.test_seed)
            self.validation, self.test = (source(seed).draw(0, config.validation_draws) for seed in seeds)
        else:
            held, draws = held_out_count(self.source.available, config), self.source.draw(0, self.source.available)
            self.stored, self.validation, self.test = draws[: -2 * held], draws[-2 * held : -held], draws[-held:]
        read = try_out(self.model, self.validation[:1], Scheme(model=self.model, fixed=config.fixed)).read
        for key in sorted(self.source.constants.keys() - read):
            hint = suggestion(key, [*self.source.keys, *sorted(read)])
            logging.getLogger(__name__).warning("constants: neither the data nor the model use '%s'; %s", key, hint)
        known = self.stored or self.validation
        self.content: str | None = fingerprint([known.arrays, known.constants, config.fixed])

    def _bound(self, draws: ModelDraws) -> Instance:
        return bind(self.model, draws.arrays, draws.constants, self.config.fixed, 0)

    def check(self, network: ModelNetwork) -> None:
        instance = self._bound(self.validation[:2])
        if not instance.free:
            raise InputError("fixed: every variable of the model is fixed, so there is nothing to learn")
        check_gradients(instance)
        name, values = network.source.module, outputs(network, instance)
        if missing := [key for key in instance.free if key not in values]:
            raise InputError(f"{name}: expected forward to return {missing} too, unless they are `fixed`")
        if not any(value.requires_grad for value in values.values()):
            raise InputError(f"{name}: its output depends on no trainable weight")

    def loss(self, network: ModelNetwork, index: int, device: torch.device) -> Tensor:
        """−f + p τ Σ softplus(c / τ), with the objective f and the constraints c ≤ 0 rescaled as in `sm.solve`."""
        size = self.config.batch_size
        if self.stored is None:
            draws = self.source.draw(index * size, (index + 1) * size)
        else:
            chosen = np.random.default_rng([self.config.seed, index]).integers(len(self.stored), size=size)
            draws = replace(self.stored, arrays={key: each[chosen] for key, each in self.stored.arrays.items()})
        instance = self._bound(draws).to(device)
        values = outputs(network, instance)
        with naming_mistakes():
            with torch.no_grad():
                here = Population.at(instance, instance.position(values), 1.0)
                lagrangian = Lagrangian(here, Round(0, MINIMUM_SMOOTHING, projected=True))
            found = instance.run(_placed, values, lagrangian.smoothing)
        loss = PROXIMAL_WEIGHT * sum(found.notes.values()) - lagrangian.scales.objective(found)
        excess = PENALTY_SMOOTHING * softplus(lagrangian.scales.constraints(found) / PENALTY_SMOOTHING).sum(-1)
        return (loss + self.config.penalty * excess).mean()  # type: ignore[no-any-return]

    def scores(self, network: ModelNetwork, draws: ModelDraws, device: torch.device) -> dict[str, float]:
        """`objective` is over the feasible draws. In `score`, the others count as no better than a random design."""
        given: dict[str, Any] = {"constants": draws.constants, "fixed": self.config.fixed}
        result = sm.score(self.model, draws.arrays, network, **given)
        given["fixed"] = dict.fromkeys(result.variables, "random") | self.config.fixed
        value, random = (_signed(each) for each in (result, sm.score(self.model, draws.arrays, {}, **given)))
        return {
            "objective": float(result.objective[result.feasible].mean()),
            "feasible": float(result.feasible.double().mean()),
            "score": float(value.where(result.feasible, value.fmin(random)).nan_to_num(-torch.inf).mean()),
        }

    def achieved(self, network: ModelNetwork | None) -> np.ndarray:
        given: dict[str, Any] = {"constants": self.test.constants, "fixed": self.config.fixed}
        if network is None:
            result = sm.solve(self.model, self.test.arrays, effort="low", device=self.config.solving_device, **given)
        else:
            result = sm.score(self.model, self.test.arrays, network, **given)
        return _signed(result).where(result.feasible, torch.nan).numpy(force=True)


def _signed(result: sm.Result) -> Tensor:
    return result.objective if result.maximised else -result.objective


def _placed(where: Set, output: Tensor) -> tuple[Tensor, Tensor]:
    """The projection of a network's output and, for a convex set, the log of its relative distance from the set."""
    # The polar factor's gradient is undefined at a unitary matrix, so an output that is one already is left alone.
    kept = (where.violation(output.detach()) < 1e-4) & isinstance(where, sm.Unitary)
    value = output.where(kept, where.project(output.detach().where(kept, output)))
    if where.discrete:
        # Rounding has no gradient, so that of the relaxed set stands in for it (the straight-through estimator).
        relaxed = where.relax(output)
        value = value.detach() + (relaxed - relaxed.detach())
    size = sm.power(value.detach()) + 0.01 * sm.power(output.detach()) + TINY
    return value, (sm.power(output - value.detach()) / size).log1p() * isinstance(where, CONVEX)
