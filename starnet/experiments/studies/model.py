"""The study of a user's model: solve a chunk of its data, or score the user's own method on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

import starnet.modelling as sm
from starnet.core import clock
from starnet.core.history import HISTORY, read_history
from starnet.experiments.plan.scheme import Scheme
from starnet.experiments.plan.study import Measures
from starnet.experiments.studies.model_data import ModelDraws
from starnet.modelling.binding import bind
from starnet.modelling.instance import Model
from starnet.modelling.result import TOLERANCE


@dataclass(frozen=True, eq=False)
class ModelStudy:
    """method, start: the user's functions from a batch of data to values of the variables, or their networks

    metrics: the names of the columns that the model's metrics fill
    """

    scheme: Scheme
    model: Model
    method: Callable[[Any], Any] | None
    start: Callable[[Any], Any] | None
    metrics: tuple[str, ...]
    runs_users_code = True

    def measure(self, data: ModelDraws, first: int) -> Measures:
        scheme, began = self.scheme, clock.seconds()
        given: dict[str, Any] = {"constants": data.constants, "fixed": scheme.fixed, "seed": scheme.seed}
        if self.method is None:
            given |= {"effort": scheme.effort, "device": scheme.device, "batch_size": scheme.batch_size}
            start = self.start if isinstance(self.start, nn.Module | None) else _split(self.start(data.copy()))[0]
            result = sm.solve(self.model, data.arrays, start=start, trace=scheme.trace is True, **given)
            seconds, history = clock.seconds() - began, result.history
        elif isinstance(self.method, nn.Module):
            result = torch.no_grad()(sm.score)(self.model, data.arrays, self.method, **given)
            seconds, history = clock.seconds() - began, None
        else:
            variables, history = _split(self.method(data.copy()))
            seconds = clock.seconds() - began
            score = torch.no_grad()(lambda design: sm.score(self.model, data.arrays, design, **given))
            result = score(variables)
            if scheme.trace and history is not None:
                history = read_history(history, len(data), lambda design: score(design).achieved)
        feasible = result.feasible.numpy(force=True)
        # What an infeasible design would give is not achieved, and must not enter a mean.
        metrics = {name: np.where(feasible, column, np.nan) for name, column in metric_columns(result).items()}
        if scheme.trace:
            metrics["history"] = (result.achieved[:, None] if history is None else history).numpy(force=True)
        return metrics | {
            "objective": result.objective.numpy(force=True),
            "feasible": feasible,
            "status": result.status.numpy(force=True),
            "seconds": np.full(len(data), seconds / len(data)),
            "broken": np.full(len(data), "") if feasible.all() else self._broken(data, result),
        }

    def lost(self, data: ModelDraws) -> Measures:
        """The report decides what a lost draw counts as, once it has the other draws."""
        return {name: np.full(len(data), np.nan) for name in ("objective", *self.metrics)}

    def _broken(self, data: ModelDraws, result: sm.Result) -> np.ndarray:
        """[B]: for each infeasible draw, the sets and the constraints that its design breaks."""
        instance = bind(self.model, data.arrays, data.constants, self.scheme.fixed, self.scheme.seed)
        values = {name: result.variables[name][:, None] for name in instance.free}
        found = instance.run(lambda where, value: (value, where.violation(value)), values)
        errors = {f"the variable '{name}' is outside its set": error for name, error in found.notes.items()}
        for name, lesser in found.lesser.items():
            greater = found.greater[name]
            errors[f"the constraint '{name}' is missed"] = (lesser - greater) / lesser.abs().maximum(greater.abs())
        worst = {what: error.reshape(len(data), -1).nan_to_num(0).amax(1).tolist() for what, error in errors.items()}

        def text(draw: int) -> str:
            parts = [f"{what} by a relative {each[draw]:.2g}" for what, each in worst.items() if each[draw] > TOLERANCE]
            return "; ".join(parts) or "a variable, a constraint or the objective is not finite"

        return np.array(["" if feasible else text(draw) for draw, feasible in enumerate(result.feasible.tolist())])


def _split(answer: Any) -> tuple[Any, Any]:
    """What a user's function returned, as its variables and its history."""
    if not isinstance(answer, Mapping):
        return answer, getattr(answer, HISTORY, None)
    return {name: value for name, value in answer.items() if name != HISTORY}, answer.get(HISTORY)


def metric_columns(result: sm.Result) -> Measures:
    """A real column [B] for each entry of each metric: `rate.1`, `rate.2`, or `h.real`, `h.imag`."""
    columns: Measures = {}
    for name, metric in result.metrics.items():
        array = metric.numpy(force=True)
        for index in np.ndindex(array.shape[1:]):
            label, column = name + "".join(f".{each + 1}" for each in index), array[:, *index]
            parts = {".real": column.real, ".imag": column.imag} if np.iscomplexobj(column) else {"": column}
            columns |= {label + suffix: part.astype(float) for suffix, part in parts.items()}
    return columns
