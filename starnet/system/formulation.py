"""What a design is judged by: the surface, the access scheme and the objective."""

import contextlib
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from starnet.core.registry import Part, Registry, describe, field_names, is_built_in, with_values
from starnet.errors import InputError
from starnet.system.access import ACCESS, Access
from starnet.system.channels import Channels
from starnet.system.objectives import OBJECTIVES, FunctionObjective, Objective
from starnet.system.options import PARTS, Constants, FormulationOptions
from starnet.system.physics.problem import Problem
from starnet.system.surfaces import SURFACES, Surface

# What a part's name or the options bring back.
NAMED = {"name", "label", *FormulationOptions.model_fields}
PLAIN = (bool, int, float, str)


@dataclass(frozen=True, eq=False)
class Formulation:
    surface: Surface
    access: Access
    objective: Objective
    options: FormulationOptions

    @staticmethod
    def of(options: FormulationOptions, recorded: Mapping[str, Any] | None = None) -> "Formulation":
        """`recorded` are a solution's settings, which bring back the attributes of a user's own parts."""
        values = dict(options)

        def make(registry: Registry[Part], adapt: Callable[[Any], Part | None] | None = None) -> Part:
            given = getattr(options, registry.kind)
            own = _recorded_attributes(registry, given, recorded or {})
            part = registry.make(given, own | values, adapt)
            return with_values(
                part, **{name: own[name] for name in own if isinstance(getattr(part, name, None), PLAIN)}
            )

        objective = make(OBJECTIVES, lambda given: FunctionObjective(given) if callable(given) else None)
        (surface := make(SURFACES)).check_bits()
        return Formulation(surface, make(ACCESS), objective, options)

    def problem(self, channels: Channels) -> Problem:
        return self.surface.prepare(Problem.from_channels(self.access.regroup(channels).double_precision()))

    def check(self, channels: Channels) -> Problem:
        """The channels' problem; what cannot work is refused."""
        if not isinstance(channels, Channels):
            raise InputError(f"channels: expected Channels, found {type(channels).__name__}; see starnet.load_channels")
        if len(channels) == 0:
            raise InputError("channels: expected at least one draw, found none")
        problem = self.problem(channels)
        self.access.check(problem, self.objective)
        self.surface.check(self.access.regroup(channels))
        self.objective.check(problem)
        return problem

    def refuse_idle_constants(self) -> None:
        for name in Constants.model_fields.keys() - self._constants().keys():
            if getattr(self.options, name) is not None:
                owners = [
                    f"{registry.kind} '{key}'"
                    for registry in (SURFACES, OBJECTIVES)
                    for key, part in registry.items()
                    if name in field_names(part)
                ]
                raise InputError(f"{name} has no effect here; it belongs to the {' or '.join(owners)}")

    def settings(self) -> dict[str, Any]:
        """What a solution records: the options by name, with the constants that were in force."""
        given = {key: value for key, value in self.options.described().items() if key not in Constants.model_fields}
        own = {f"{kind}_attributes": _own_attributes(getattr(self, kind)) for kind in ("surface", "objective")}
        return given | self._constants() | {"surface": self.surface.name} | {key: own[key] for key in own if own[key]}

    def parts(self) -> dict[str, Any]:
        """The parts that were given as objects, which no name could bring back."""
        given = {key: getattr(self.options, key) for key in PARTS if key in FormulationOptions.model_fields}
        return _Parts({key: getattr(self, key) for key, value in given.items() if not isinstance(value, str)})

    def _constants(self) -> dict[str, Any]:
        parts, known = (self.surface, self.objective), FormulationOptions.model_fields
        return {name: getattr(part, name) for part in parts for name in field_names(part) if name in known}


def _own_attributes(part: Any) -> dict[str, Any]:
    """Those that no option sets, and that JSON can hold."""
    own = {name: value.item() if isinstance(value, np.generic) else value for name, value in vars(part).items()}
    return {name: value for name, value in own.items() if isinstance(value, PLAIN) and name not in NAMED}


def _recorded_attributes(registry: Registry[Any], given: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Empty for a part other than the recorded one, whose attributes may merely share their names."""
    own = settings.get(f"{registry.kind}_attributes")
    if not (isinstance(own, dict) and isinstance(given, str)) or is_built_in(kind := registry.find(given)):
        return {}
    return own if str(settings.get(registry.kind)).lower() in (given.lower(), describe(kind).lower()) else {}


class _Parts(dict[str, Any]):
    """A lambda cannot be pickled, and must not keep a solution from being so."""

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {}
        for key, part in self.items():
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                pickle.dumps(part)
                kept[key] = part
        return _Parts, (kept,)
