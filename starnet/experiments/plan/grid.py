"""The keys that `vary` and a scheme can set: those of a scenario, or one coordinate of a position."""

from typing import Any

from starnet.errors import InputError, suggestion
from starnet.system.channels.scenario import Scenario

COORDINATES = "xyz"
FILE_KEYS = ("p_max_dbm", "noise_dbm", "min_rate")


def scenario_keys(scenario: Scenario) -> list[str]:
    """Clusters are counted from 1, as in `cluster_centres.2.x`."""
    centres = (f"cluster_centres.{index + 1}" for index in range(len(scenario.cluster_centres)))
    places = ("base_station", "surface_position", *centres)
    return [*Scenario.model_fields, *(f"{place}.{axis}" for place in places for axis in COORDINATES)]


def changed(scenario: Scenario, changes: dict[str, Any]) -> Scenario:
    """Whole keys are set first, and then coordinates."""
    scenario = scenario.replace(**{key: value for key, value in changes.items() if "." not in key})
    for key in (key for key in changes if "." in key):
        if key not in (known := scenario_keys(scenario)):
            raise InputError(f"unknown key '{key}'; {suggestion(key, known)}")
        name, path = _path(key)
        scenario = scenario.replace(**{name: _with(getattr(scenario, name), path, changes[key])})
    return scenario


def value_of(settings: Any, key: str) -> Any:
    """The value as it was understood; a list of one is that one."""
    name, path = _path(key)
    value = getattr(settings, name)
    for index in path:
        value = value[index]
    return value[0] if isinstance(value, tuple) and len(value) == 1 else value


def _path(key: str) -> tuple[str, list[int]]:
    name, *steps = key.split(".")
    return name, [int(step) - 1 if step.isdecimal() else COORDINATES.index(step) for step in steps]


def _with(nested: Any, path: list[int], value: Any) -> Any:
    if not path:
        return value
    return [_with(part, path[1:], value) if index == path[0] else part for index, part in enumerate(nested)]
