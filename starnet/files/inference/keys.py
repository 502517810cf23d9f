"""Where each key of a channel file comes from: a flag, some variables, or a default."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from starnet.core.limits import check_bytes
from starnet.errors import InputError
from starnet.files.formats.tree import Shape
from starnet.files.formats.variables import Variable, Variables
from starnet.files.inference.layouts import CANONICAL
from starnet.files.inference.options import IN_WATTS, KEYS, ReadOptions
from starnet.files.inference.readings import Hints
from starnet.system.channels.scenario import SIDE_NAMES

JOINABLE = ("g", "cascade", "direct", "min_rate", "weight")


@dataclass(frozen=True)
class Needs:
    """What the solve to come needs from the file.

    clusters: users share beams, so the file must group them
    sides: the surface can transmit, so the file must say where each user is
    """

    clusters: bool
    sides: bool


@dataclass
class Sources:
    """What was found, before any channel is loaded.

    variables: for each key that the files hold, its variable, or one for each group of users
    values: every key but the channels, from flags and files
    missing: the keys that nothing gives
    marked: the files are starnet's own
    """

    variables: dict[str, list[Variable]] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    marked: bool = False

    @property
    def links(self) -> dict[str, list[Variable]]:
        return {key: self.variables[key] for key in CANONICAL if key in self.variables}

    def shapes(self) -> dict[str, list[Shape]]:
        return {key: [variable.array().shape for variable in groups] for key, groups in self.links.items()}


def find_sources(variables: Variables, options: ReadOptions, needs: Needs) -> Sources:
    sources = Sources(values=_from_flags(options), marked="format_version" in variables.top)
    for key in _keys_to_find(variables, options, sources.values):
        groups = _find(variables, key, options.map.get(key, key))
        if groups is None or (key not in options.map and _is_optional(key, options, needs) and _is_empty(groups)):
            if key in options.map or not _is_optional(key, options, needs):
                sources.missing.append(key)
            continue
        sources.variables[key] = groups
        if key not in CANONICAL:
            arrays = variables.load(groups)
            sources.values[key] = arrays[0] if len(arrays) == 1 else np.concatenate([each.ravel() for each in arrays])
        elif any(variable.array().content == "text" for variable in groups):
            raise InputError(f"{key}: expected numbers, found text")
    check_bytes("its arrays", sum(each.array().bytes for groups in sources.links.values() for each in groups))
    if "side" in sources.missing and "side" not in options.map and _has_two_groups(sources, options):
        sources.missing.remove("side")
    if "side" in sources.values and sources.values["side"].dtype.kind in "US":
        sources.values["side"] = _sides_from_text(sources.values["side"])
    return sources


def hints_from(sources: Sources, options: ReadOptions, needs: Needs) -> Hints:
    values, users = sources.values, None
    alone = not needs.clusters and "cluster" not in values
    keys = ["side", "min_rate", *["weight"] * alone]
    per_user = [values[key].shape for key in keys if key in values and values[key].size > 1]
    if "cluster" in values and options.clusters is None:
        per_user.append(values["cluster"].shape)
    if options.cluster_labels:
        users = len(options.cluster_labels)
    elif options.side and values["side"].size > 1:
        users = values["side"].size
    given = {key: axes.upper() for key, axes in options.axes.items()}
    return with_containers(Hints(given, users, per_user, marked=sources.marked), sources.links)


def with_containers(hints: Hints, links: Mapping[str, Sequence[Variable]]) -> Hints:
    """With what the channels' containers tell."""
    matlab = any(variable.kind in ("MATLAB", "Octave") for groups in links.values() for variable in groups)
    cells = frozenset(key for key, groups in links.items() if any(variable.array().stacked for variable in groups))
    return replace(hints, matlab=matlab, cells=cells)


def _from_flags(options: ReadOptions) -> dict[str, np.ndarray]:
    given = {key: getattr(options, key, None) for key in KEYS} | {"cluster": options.cluster_labels}
    return {key: np.asarray(value) for key, value in given.items() if value is not None}


def _keys_to_find(variables: Variables, options: ReadOptions, given: dict[str, np.ndarray]) -> list[str]:
    """Of two keys for one thing, a mapped one comes first, and then the usual one."""

    def stands_in(other: str, *usual: str) -> bool:
        absent = not any(key in options.map or variables.find(key) for key in usual)
        return other in options.map or (absent and variables.find(other) is not None)

    keys = ["cascade"] if stands_in("cascade", "F", "g") else ["F", "g"]
    keys += ["cluster", "side"]
    keys += [
        watts if stands_in(watts, dbm) else dbm for dbm, watts in IN_WATTS.items() if not given.keys() & {dbm, watts}
    ]
    return [key for key in (*keys, "min_rate", "direct", "weight") if key not in given]


def _is_optional(key: str, options: ReadOptions, needs: Needs) -> bool:
    unneeded = {"cluster": options.clusters is not None or not needs.clusters, "side": not needs.sides}
    return unneeded.get(key, key in ("min_rate", "direct", "weight"))


def _is_empty(groups: list[Variable]) -> bool:
    return all(math.prod(variable.array().shape) == 0 for variable in groups)


def _has_two_groups(sources: Sources, options: ReadOptions) -> bool:
    unfound = [options.map[key] for key in ("g", "cascade") if key in sources.missing and key in options.map]
    found = [len(groups) for key, groups in sources.links.items() if key != "direct"]
    return 2 in found or any(name.count("+") == 1 for name in unfound)


def _find(variables: Variables, key: str, name: str) -> list[Variable] | None:
    if "+" not in name or name in variables.top:
        names = [name]
    elif key in JOINABLE:
        names = [part.strip() for part in name.split("+")]
    else:
        raise InputError(f"--map: only {', '.join(JOINABLE)} can join groups of users, found {key}={name}")
    found = [variable for part in names if (variable := variables.find(part)) is not None]
    return found if len(found) == len(names) else None


def _sides_from_text(text: np.ndarray) -> np.ndarray:
    """Sides given as ["r", "t"], "rtt", "r,t,t" or as words."""

    def parse(entry: str) -> list[int]:
        words = entry.lower().replace(",", " ").split()
        words = list(words[0]) if len(words) == 1 and words[0] not in SIDE_NAMES else words
        if not words or not set(words) <= SIDE_NAMES.keys():
            raise InputError(f"side: expected 'r' or 't' for each user, found '{entry:.40}'")
        return [SIDE_NAMES[word] for word in words]

    text = np.char.decode(text, "latin-1") if text.dtype.kind == "S" else text
    parsed = [parse(str(entry)) for entry in text.flat]
    if len({len(row) for row in parsed}) != 1:
        raise InputError("side: expected the same number of users in every row")
    return np.array(parsed).reshape(*text.shape, -1).squeeze()
