"""The data of a user's model at each point: from their draw function, a file, memory, or the scenario's channels."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from starnet.core.plugins import from_plugin
from starnet.core.registry import describe
from starnet.errors import InputError
from starnet.experiments.plan.cells import at_point
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.grid import FILE_KEYS, scenario_keys
from starnet.experiments.plan.scheme import Scheme, with_numbers
from starnet.experiments.studies.channels import channel_sources, digest_of_files
from starnet.experiments.studies.data_files import read_data_files
from starnet.experiments.studies.draw_function import DrawFunction
from starnet.learn.own import NamedData
from starnet.modelling.data import read_data
from starnet.run.fingerprint import fingerprint


@dataclass(frozen=True, eq=False)
class ModelDraws:
    """`arrays` have the draws first, and all draws share the `constants`. Both keep the types that the user gave."""

    arrays: dict[str, Any]
    constants: dict[str, Any]
    count: int

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, draws: slice) -> Self:
        # A slice of a tensor would be pickled with all that it is a view of.
        arrays = {name: array[draws] for name, array in self.arrays.items()}
        arrays = {name: each.clone() if torch.is_tensor(each) else each for name, each in arrays.items()}
        return replace(self, arrays=arrays, count=len(range(self.count)[draws]))

    def copy(self) -> NamedData:
        """Whatever a method does to this, its design is scored on the true data."""
        return NamedData(copy.deepcopy(self.arrays | self.constants))


# Draws `first` to `last - 1`, as the arrays with the draws first and the values that all share.
Reader = Callable[[int, int], tuple[dict[str, Any], dict[str, Any]]]


@dataclass(frozen=True, eq=False)
class ModelSource:
    """constants: the config's values that go straight to the model, in place of any data of the same names

    point: the varied keys' values as they were understood
    identity: what the data depend on, but for the seed and the constants
    keys: the other keys that a config may set
    available: the number of draws, if it is limited
    """

    read: Reader
    constants: dict[str, Any]
    point: dict[str, Any]
    identity: dict[str, Any]
    keys: list[str]
    available: int | None = None
    warnings: tuple[str, ...] = ()

    def draw(self, first: int, last: int) -> ModelDraws:
        arrays, shared = self.read(first, last)
        arrays = {name: array for name, array in arrays.items() if name not in self.constants}
        if not arrays:
            raise InputError(f"data: expected an array that differs between draws, found only {list(shared)}")
        return ModelDraws(arrays, shared | self.constants, last - first)


SourceAt = Callable[[dict[str, Any]], ModelSource]


def model_sources(experiment: Experiment, scheme: Scheme, tell: Callable[[str], None]) -> SourceAt:
    """A function from the varied keys' values to the scheme's data at that point."""
    data = from_plugin(experiment.data) if isinstance(experiment.data, str) else experiment.data
    if data is None:
        return _from_channels(experiment, scheme, tell)

    def values_at(point: dict[str, Any]) -> dict[str, Any]:
        return experiment.constants | point | with_numbers(scheme.scenario) | scheme.constants

    if callable(data):
        return _from_function(data, experiment.seed or 0, values_at)
    if isinstance(experiment.data, tuple):
        identity = {"sha256": digest_of_files(data), "draw_axis": experiment.draw_axis}
        return _from_arrays(read_data_files([*map(Path, data)], experiment.draw_axis, tell), identity, values_at)
    if not isinstance(data, Mapping):
        raise InputError(f"data: expected a function or a mapping of arrays, found {type(data).__name__}")
    per_draw, shared = read_data(data, None)
    given = {
        name: data[name] if isinstance(data[name], np.ndarray) else each.detach().cpu()
        for name, each in per_draw.items()
    }
    split = given, {name: data[name] for name in shared}
    return _from_arrays(split, {"sha256": fingerprint(split)}, values_at)


def identity_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """Plain values stand for themselves, and anything else for its digest."""
    plain = (bool, int, float, str, type(None))
    return {key: value if type(value) in plain else {"sha256": fingerprint(value)} for key, value in values.items()}


def _from_function(function: Callable[..., Any], seed: int, values_at: Callable[[Any], dict[str, Any]]) -> SourceAt:
    code, signature = fingerprint(function), inspect.signature(function)
    parameters = list(signature.parameters.values())[1:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    keys = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]

    def source_at(typed: dict[str, Any]) -> ModelSource:
        point = with_numbers(typed)
        values = values_at(point)
        keywords = {key: value for key, value in values.items() if takes_any or key in keys}
        constants = {key: value for key, value in values.items() if key not in keywords}
        try:
            signature.bind(None, **keywords)
        except TypeError as error:
            unknown = "".join(f"; it takes no '{key}'" for key in constants)
            raise InputError(
                f"data: cannot call {describe(function)}(rng, ...): {error}{unknown}; "
                "its keywords come from vary and constants"
            ) from None
        read = DrawFunction.checked(function, keywords, seed, f"{describe(function)}{at_point(point)}")
        return ModelSource(read, constants, point, {"function": code, "keywords": identity_of(keywords)}, keys)

    return source_at


def _from_arrays(
    split: tuple[dict[str, Any], dict[str, Any]], identity: dict[str, Any], values_at: Callable[[Any], dict[str, Any]]
) -> SourceAt:
    whole = ModelDraws(*split, count=len(next(iter(split[0].values()), [None])))

    def read(first: int, last: int) -> tuple[dict[str, Any], dict[str, Any]]:
        return whole[first:last].arrays, whole.constants

    def source_at(typed: dict[str, Any]) -> ModelSource:
        point = with_numbers(typed)
        return ModelSource(read, values_at(point), point, identity, [], len(whole))

    return source_at


def _from_channels(experiment: Experiment, scheme: Scheme, tell: Callable[[str], None]) -> SourceAt:
    keys = list(FILE_KEYS) if experiment.channels else scenario_keys(experiment.scenario)
    for key in sorted((experiment.constants | scheme.constants).keys() & set(keys)):
        raise InputError(
            f"constants: '{key}' belongs to the channels; set it under {'read' if experiment.channels else 'scenario'}"
        )
    channels_at = channel_sources(experiment, scheme, tell)

    def source_at(typed: dict[str, Any]) -> ModelSource:
        others = with_numbers({key: value for key, value in typed.items() if key not in keys})
        source = channels_at({key: value for key, value in typed.items() if key in keys})
        return ModelSource(
            lambda first, last: read_data(source.draw(first, last).channels, None),
            constants=experiment.constants | others | scheme.constants,
            point={key: (others | source.point)[key] for key in typed},
            identity={"channels": source.identity},
            keys=keys,
            available=source.available,
            warnings=source.warnings,
        )

    return source_at
