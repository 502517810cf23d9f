"""What to tell someone whose files lack keys: all of them at once, and flags that would do."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from starnet.errors import InputError
from starnet.files.formats.listing import leaves, listing
from starnet.files.formats.tree import Array
from starnet.files.formats.variables import Variable, Variables
from starnet.files.inference.keys import Sources, with_containers
from starnet.files.inference.layouts import CANONICAL
from starnet.files.inference.links import LinkVariables, describe_links
from starnet.files.inference.options import IN_WATTS, ReadOptions, as_flags, flag_of
from starnet.files.inference.readings import Hints, Reading, fitting_readings
from starnet.files.inference.rules import likeliest

# Past this many candidates, shapes allow too many assignments to be of help.
MAX_CANDIDATES = 6
PROPOSALS_SHOWN = 4
EXAMPLE_DBM = {"p_max_dbm": 30, "noise_dbm": -80}
OTHER_WAYS = {
    "F": " (base station to surface)",
    "g": " (surface to users), or name cascade in place of F and g",
    "cluster": ", or give --cluster-labels 1,1,2,2 or --clusters C; --access sdma needs none",
    "side": ", or give --side rrtt; --surface reflect needs none",
    **{dbm: f" or {watts}=NAME, or give {flag_of(dbm)} or {flag_of(watts)}" for dbm, watts in IN_WATTS.items()},
}


@dataclass(frozen=True)
class Proposal:
    """Reading options that would do. Those named in `examples` are made up, as the files do not give them."""

    options: dict[str, Any]
    examples: list[str]
    sizes: str


class MissingKeys(InputError):
    """Its message names every missing key, lists the variables and proposes flags.

    understood: lines on how the channels are read, if they are not among the missing
    misnamed: a name in `map` was not found
    command: what to put before the flags, to make a line to paste
    """

    def __init__(
        self, lacking: str, listing: list[str], proposals: list[Proposal], understood: list[str], misnamed: bool
    ) -> None:
        super().__init__(lacking)
        self.listing, self.proposals, self.understood, self.misnamed = listing, proposals, understood, misnamed
        self.command = ""

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, (str(self),)

    def __str__(self) -> str:
        return "\n".join([self.args[0], "found:", *(f"  {line}" for line in self.listing), *self.remedies()])

    def remedies(self) -> list[str]:
        if not self.proposals:
            return []
        shown, count = self.proposals[:PROPOSALS_SHOWN], len(self.proposals)
        lines = [
            "the likeliest reading of the shapes:"
            if count == 1
            else f"{count} readings of the shapes are about as likely; the likelier come first:"
        ]
        for proposal in shown:
            lines += [f"  # {proposal.sizes}", "  " + f"{self.command} {as_flags(proposal.options)}".strip()]
        if examples := shown[0].examples:
            lines.append(f"the values of {', '.join(map(flag_of, examples))} are only examples: put in your own")
        return lines


def missing_keys(variables: Variables, sources: Sources, options: ReadOptions, hints: Hints) -> MissingKeys:
    lines = [
        f"missing key '{options.map[key]}': nothing has the name that --map gives for {key}"
        if key in options.map
        else f"missing key '{key}': name its variable with --map {key}=NAME{OTHER_WAYS[key]}"
        for key in sources.missing
    ]
    if len(lines) > 1:
        lines = [f"{len(lines)} keys are missing", *(f"  {line}" for line in lines)]
    found = [(links, reading) for links in _assignments(variables, sources) for reading in _readings(links, hints)]
    # An assignment that leaves a channel unused is the less likely.
    most = max((_count(links) for links, _ in found), default=0)
    found = [(links, reading) for links, reading in found if _count(links) == most]
    places = {variable.name: place for place, variable in enumerate(leaves(variables))}
    found.sort(key=lambda pair: _oddness(pair[0], pair[1], places))
    proposals = [_proposal(links, reading, sources, options) for links, reading in found]
    settled = len(found) == 1 and found[0][0] == sources.links
    understood = describe_links(*found[0], options.conjugated) if settled else []
    misnamed = any(key in options.map for key in sources.missing)
    return MissingKeys("\n".join(lines), listing(variables), proposals, understood, misnamed)


def _oddness(links: LinkVariables, reading: Reading, places: Mapping[str, int]) -> tuple[Any, ...]:
    """Sorts first: variables named as their keys, many elements, and F stored before g."""
    renamed = sum(re.split(r"[./]", groups[0].name)[-1] != key for key, groups in links.items())
    order = [places.get(variable.name, 0) for groups in links.values() for variable in groups]
    return renamed, -reading.sizes["M"], order, reading.sizes["N"]


def _count(links: LinkVariables) -> int:
    return sum(map(len, links.values()))


def _assignments(variables: Variables, sources: Sources) -> Iterator[LinkVariables]:
    """Each way to give the missing channels some of the unused arrays."""
    known, lacking = sources.links, [key for key in CANONICAL if key in sources.missing]
    if not lacking:
        yield known
        return
    free = _candidates(variables, sources)
    plans = [lacking, *([["cascade"]] if lacking == ["F", "g"] and len(free) == 1 else [])]
    plans += [[*plan, "direct"] for plan in plans if "direct" not in known and "direct" not in plan]
    for plan in plans:
        for chosen in itertools.permutations(free, len(plan)):
            yield _in_order(known | {key: [variable] for key, variable in zip(plan, chosen, strict=True)})
    if "g" in lacking:
        others = [key for key in lacking if key != "g"]
        for pair in itertools.combinations(free, 2):
            for chosen in itertools.permutations([each for each in free if each not in pair], len(others)):
                yield _in_order(
                    known | {"g": list(pair)} | {key: [each] for key, each in zip(others, chosen, strict=True)}
                )


def _in_order(links: dict[str, list[Variable]]) -> LinkVariables:
    return {key: links[key] for key in CANONICAL if key in links}


def _candidates(variables: Variables, sources: Sources) -> list[Variable]:
    """The unused complex arrays. A cell counts either stacked or entry by entry."""
    used = {variable.name for groups in sources.variables.values() for variable in groups}
    arrays = [
        variable
        for variable in leaves(variables)
        if isinstance(node := variable.node, Array) and node.content == "complex" and math.prod(node.shape) > 1
    ]
    free = [variable for variable in arrays if variable.name not in used]
    whole = [each for each in free if not any(each.name.startswith(f"{other.name}{{") for other in arrays)]
    entries = [each for each in free if not any(other.name.startswith(f"{each.name}{{") for other in arrays)]
    chosen = whole if len(whole) + len(sources.links) > 1 else entries
    return chosen if len(chosen) <= MAX_CANDIDATES else []


def _readings(links: LinkVariables, hints: Hints) -> list[Reading]:
    shapes = {key: [variable.array().shape for variable in groups] for key, groups in links.items()}
    hints = with_containers(hints, links)
    try:
        readings = fitting_readings(shapes, hints)
    except InputError:
        return []
    return likeliest(readings, hints) if readings else []


def _proposal(links: LinkVariables, reading: Reading, sources: Sources, options: ReadOptions) -> Proposal:
    names = {key: "+".join(variable.name for variable in groups) for key, groups in links.items()}
    kept = {key: name for key, name in options.map.items() if key not in sources.missing}
    mapped = {key: name for key, name in names.items() if name != key} | kept
    users, weights = reading.sizes["K"], sources.values.get("weight")
    clusters = min(users, reading.sizes["N"] if weights is None else weights.size)
    examples: dict[str, dict[str, Any]] = {
        "cluster": {"cluster_labels": [1 + user * clusters // users for user in range(users)]},
        "side": {} if len(links.get("g", ())) == 2 else {"side": "r" * (users - users // 2) + "t" * (users // 2)},
    }
    for dbm, watts in IN_WATTS.items():
        examples[dbm] = examples[watts] = {dbm: EXAMPLE_DBM[dbm]}
    made_up = {name: value for key in sources.missing for name, value in examples.get(key, {}).items()}
    chosen = {"map": mapped, "axes": {key: reading.axes(key) for key in links}}
    rest = options.model_dump(exclude_defaults=True, exclude=set(chosen))
    return Proposal(
        {key: value for key, value in chosen.items() if value} | rest | made_up, list(made_up), reading.describe()
    )
