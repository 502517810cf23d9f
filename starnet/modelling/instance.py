"""A model bound to its data, and run on many draws and starts at once."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from starnet.core.batch import Batch
from starnet.errors import InputError
from starnet.modelling import goals
from starnet.modelling.data import Arrays, Draw
from starnet.modelling.goals import Goal
from starnet.modelling.sets import Set

Model = Callable[[Any, Callable[[str, Set], Tensor]], Goal]
# Given a variable's set and its input, a rule returns the variable's value, and whatever else it wants back.
Rule = Callable[[Set, Any], tuple[Tensor, Any]]
_default_dtype = threading.RLock()


class Declared(NamedTuple):
    """A variable's shape and type, the shape of its set's parameters, and the set's attributes of the same names."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    parameters: tuple[int, ...]
    discrete: bool
    elements: int


class Evaluation(NamedTuple):
    """Every tensor has the axes [B, S] first. `minima` holds the entries of each call of `minimum`."""

    values: dict[str, Tensor]
    notes: dict[str, Any]
    objective: Tensor
    lesser: dict[str, Tensor]
    greater: dict[str, Tensor]
    bound: dict[str, Tensor]
    metrics: dict[str, Tensor]
    minima: list[Tensor]

    def sides(self) -> tuple[Tensor, Tensor]:
        """The lesser and the greater sides [B, S, C] of all the constraints."""
        return flat(self.lesser.values(), self.objective), flat(self.greater.values(), self.objective)


def flat(parts: Any, like: Tensor) -> Tensor:
    """Tensors [B, S, ...], side by side in [B, S, n]. There may be none."""
    rows = [part.reshape(*like.shape[:2], math.prod(part.shape[2:])) for part in parts]
    return rows[0] if len(rows) == 1 else torch.cat(rows, -1) if rows else like.new_zeros(*like.shape[:2], 0)


@contextlib.contextmanager
def double_precision_on(device: torch.device) -> Iterator[None]:
    """So that a model's own torch.eye(n) or torch.arange(n) / n matches its data. The default type is global."""
    with _default_dtype, torch.device(device) if device != torch.get_default_device() else contextlib.nullcontext():
        before = torch.get_default_dtype()
        try:
            torch.set_default_dtype(torch.float64)
            yield
        finally:
            torch.set_default_dtype(before)


def call_model(
    model: Model, values: Mapping[str, Any], choose: Callable[[str, Set], Tensor], smooth: Any = lambda x: x.amin(-1)
) -> Goal:
    """One draw's goal. The model gets copies, since `h += ...` would otherwise change the caller's data."""
    copies = {name: value.clone() if isinstance(value, Tensor) else value for name, value in values.items()}
    token = goals.smoothing.set(smooth)
    try:
        goal = model(Draw(copies), choose)
    finally:
        goals.smoothing.reset(token)
    if not isinstance(goal, Goal):
        raise InputError(
            f"expected the model to return sm.maximise(...) or sm.minimise(...), found {type(goal).__name__}"
        )
    return goal


@dataclass(frozen=True, eq=False)
class Instance(Batch):
    """index: [B], each draw's place in the caller's batch. sign: 1 to maximise, −1 to minimise.
    rows: how many starts, of all draws together, fit in memory at once.

    A position [B, S, D] holds the parameters of all the variables that are not fixed, in the order of `free`.
    """

    index: Tensor
    arrays: Arrays
    fixed: Arrays
    constants: dict[str, Any]
    model: Model
    declared: dict[str, Declared]
    sign: int
    rows: int = 1024

    @property
    def free(self) -> dict[str, Declared]:
        return {name: each for name, each in self.declared.items() if name not in self.fixed.named}

    @property
    def sizes(self) -> list[int]:
        return [math.prod(each.parameters) for each in self.free.values()]

    def run(
        self, rule: Rule, inputs: dict[str, Any], smoothing: list[tuple[Tensor, Tensor]] | None = None
    ) -> Evaluation:
        """Run the model with `rule` choosing each free variable from its input [B, S, ...].

        `smoothing` has log-weights w and a temperature τ for each minimum, which becomes −τ log Σ exp(w − x / τ).
        """
        device, structure = self.index.device, {}
        constants = {
            name: each.to(device) if isinstance(each, Tensor) else each for name, each in self.constants.items()
        }

        def one(arrays: dict[str, Tensor], fixed: dict[str, Tensor], inputs: dict[str, Any], soft: list[Any]) -> Any:
            values, notes, minima = {}, {}, list[Tensor]()

            def choose(name: str, where: Set) -> Tensor:
                if name in fixed:
                    values[name] = fixed[name]
                else:
                    values[name], notes[name] = rule(where, inputs[name])
                return values[name].clone()

            def smooth(entries: Tensor) -> Tensor:
                minima.append(entries)
                if not soft:
                    return entries.amin(-1)
                weights, temperature = soft[len(minima) - 1]
                return -temperature * (weights - entries / temperature[..., None]).logsumexp(-1)

            goal = call_model(self.model, arrays | constants, choose, smooth)
            lesser, greater, bound = (
                {name: getattr(each, side) for name, each in goal.constraints.items()}
                for side in ("lesser", "greater", "bound")
            )
            # vmap walks through a nested result several times, which would cost more than the model does.
            leaves, structure["of result"] = tree_flatten(
                Evaluation(values, notes, goal.objective, lesser, greater, bound, goal.metrics, minima)
            )
            return tuple(leaves)

        # vmap needs an axis to map even when every variable is fixed.
        inputs = inputs or {"": self.index[:, None]}
        with double_precision_on(device):
            over_starts = torch.vmap(one, in_dims=(None, None, 0, 0))
            over_draws = torch.vmap(over_starts, chunk_size=self.rows if len(self) > self.rows else None)
            leaves = over_draws(self.arrays.named, self.fixed.named, inputs, smoothing or [])
        return tree_unflatten(leaves, structure["of result"])

    def split(self, position: Tensor) -> dict[str, Tensor]:
        """Each free variable's parameters."""
        parts = zip(self.free.items(), position.split(self.sizes, -1), strict=True)
        return {name: part.reshape(*position.shape[:2], *each.parameters) for (name, each), part in parts}

    def join(self, parameters: Mapping[str, Tensor]) -> Tensor:
        parts = [parameters[name] for name in self.free]
        return flat(parts, parts[0])

    def variables(self, position: Tensor) -> dict[str, Tensor]:
        """Any position → values [B, S, ...] that lie in their sets."""
        return self.run(lambda where, free: (on_set(where, free), ()), self.split(position)).values

    def position(self, variables: Mapping[str, Tensor]) -> Tensor:
        """The position of values [B, S, ...], which are first projected on their sets."""
        found = self.run(lambda where, value: (near := where.project(value), where.parameters(near)), dict(variables))
        return self.join(found.notes)

    def starts(self, seed: int, count: int) -> Tensor:
        """Random positions [B, count, D]."""
        normal = self.normal(seed, count)
        return self.join(self.run(lambda where, each: (where.place(free := where.start(each)), free), normal).notes)

    def normal(self, seed: int, count: int) -> dict[str, Tensor]:
        """Standard normal numbers [B, count, ...] like each free variable. All draws share them."""
        found = {}
        for order, (name, each) in enumerate(self.free.items()):
            numbers = normal_like(each, np.random.default_rng([seed, order]), count)
            found[name] = numbers.to(self.index.device).expand(len(self), *numbers.shape)
        return found


def on_set(where: Set, parameters: Tensor) -> Tensor:
    return where.project(where.place(parameters)) if where.discrete else where.place(parameters)


def normal_like(variable: Declared | Set, generator: np.random.Generator, *count: int) -> Tensor:
    pairs = torch.from_numpy(generator.standard_normal((*count, *variable.shape, 2)))
    return torch.view_as_complex(pairs) if variable.dtype.is_complex else pairs[..., 0]
