"""Which axis of each channel is which, told from sizes that must agree."""

import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from starnet.core.limits import MAX_ANTENNAS, MAX_ELEMENTS, MAX_USERS
from starnet.errors import InputError
from starnet.files.formats.tree import Shape
from starnet.files.inference.layouts import (
    CANONICAL,
    WORDS,
    Layout,
    all_layouts,
    arranged,
    given_layouts,
    in_words,
    long_axes,
    usual_layouts,
)

RIVALS_SHOWN = 8
# For each channel, the shape of each of its groups of users.
Shapes = Mapping[str, Sequence[Shape]]


@dataclass(frozen=True)
class Hints:
    """What tells the axes, besides the channels' own shapes.

    given: the user's letters for some channels
    users: their number, if a flag shows it
    per_user: the shapes of arrays that have a value for each user, in one or in every draw
    matlab: MATLAB's users put the draws last as often as first, and others put them first
    marked: the file states that it has starnet's layout, so rivals are not worth a warning
    cells: the channels that are stacked from the entries of a cell
    """

    given: Mapping[str, str] = field(default_factory=dict)
    users: int | None = None
    per_user: Sequence[Shape] = ()
    matlab: bool = False
    marked: bool = False
    cells: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Reading:
    """One way to read all channels, and the sizes that follow."""

    layouts: dict[str, Layout]
    sizes: dict[str, int]

    def arrange(self, key: str, arrays: Sequence[np.ndarray], draws: int) -> np.ndarray:
        """The first draws of a channel, its groups joined and its axes in starnet's order."""
        letters = CANONICAL[key]
        groups = zip(arrays, self.layouts[key].groups, strict=True)
        parts = [arranged(array, axes, letters)[:draws] for array, axes in groups]
        joined = np.concatenate(parts, 1) if len(parts) > 1 else parts[0]
        return np.broadcast_to(joined, [draws, *(self.sizes[letter] for letter in letters[1:])])

    def axes(self, key: str) -> str:
        """Letters that `--axes` can read in this way only."""
        layout = self.layouts[key]
        return layout.axes if layout.exact or len(layout.groups) > 1 else layout.groups[0] or layout.axes

    def flag(self) -> str:
        return "--axes " + ",".join(f"{key}={self.axes(key)}" for key in self.layouts)

    def describe(self) -> str:
        return ", ".join(f"{WORDS[letter]} {self.sizes[letter]}" for letter in "BMNK")

    def shared(self, key: str) -> bool:
        """Whether this channel serves every one of several draws."""
        return self.layouts[key].sizes.get("B", 1) < self.sizes["B"]


def read_axes(shapes: Shapes, hints: Hints) -> Reading:
    """The one reading that fits, the likeliest with a warning that names its rivals, or an error that lists them."""
    readings = fitting_readings(shapes, hints)
    if not readings:
        return _despite_hints(shapes, hints)
    # Habits may settle what the user has left open, but never what the user's own letters mean.
    stated = {tuple(reading.layouts[key].groups for key in hints.given) for reading in readings}
    best = likeliest(readings, hints) if len(stated) == 1 else readings
    if not hints.marked:
        readings = _distinct(readings + _unusual_rivals(shapes, hints, best[0]))
    if len(readings) == 1:
        return readings[0]
    listed = [*best, *(reading for reading in readings if reading not in best)][:RIVALS_SHOWN]
    rivals = "".join(f"\n  {reading.flag()}   ({reading.describe()})" for reading in listed)
    doubt = f"the axes of {_named(shapes)} are ambiguous; settle them with one of{rivals}"
    if len(best) > 1:
        raise InputError(doubt)
    logging.getLogger(__name__).warning("%s\ngoing on with %s", doubt, best[0].flag())
    return best[0]


def _despite_hints(shapes: Shapes, hints: Hints) -> Reading:
    """The reading of the channels alone. A per-user array that does not fit it is refused later, by its own name."""
    readings = likeliest(fitting_readings(shapes, Hints(hints.given, cells=hints.cells)), hints)
    if not readings:
        raise InputError(_mismatch(shapes, hints))
    if hints.users is not None and all(reading.sizes["K"] != hints.users for reading in readings):
        raise InputError(
            f"--cluster-labels or --side: expected one entry for each user, found {hints.users}, but "
            f"{_named(shapes)} have {readings[0].describe()}; if those sizes are wrong, give the order with --axes"
        )
    return readings[0]


def _unusual_rivals(shapes: Shapes, hints: Hints, chosen: Reading) -> list[Reading]:
    """Readings that fit as well, with the draws in the middle or at different ends. They are named, never chosen."""

    def options(key: str) -> list[Layout]:
        if key in hints.given:
            return [chosen.layouts[key]]
        squeezed = len(chosen.layouts[key].axes) < max(map(len, shapes[key]))
        return all_layouts(key, [long_axes(shape) if squeezed else shape for shape in shapes[key]])

    every = (dict(zip(shapes, layouts, strict=True)) for layouts in itertools.product(*map(options, shapes)))
    fitted = (_agreed(layouts, hints.given) for layouts in every if _draws_are_plausible(layouts, hints.given))
    return [
        reading
        for reading in fitted
        if reading is not None
        and reading.sizes["M"] > 1
        and _within_limits(reading)
        and hints.users in (None, reading.sizes["K"])
        and all(_fits(shape, reading, loosely=chosen.sizes["K"] == 1) for shape in hints.per_user)
    ]


def fitting_readings(shapes: Shapes, hints: Hints) -> list[Reading]:
    """Every distinct reading that the sizes and the hints allow."""
    for key in hints.given:
        if key not in shapes:
            raise InputError(f"--axes: expected one of {', '.join(shapes)}, found '{key}'")
    for key, groups in shapes.items():
        for shape in groups:
            if 0 in shape or (key not in hints.given and len(long_axes(shape)) > len(CANONICAL[key])):
                stacked = f"; real and imaginary parts are the letter I, as in --axes {key}={CANONICAL[key]}I"
                stacked *= 2 in shape
                expected = in_words(CANONICAL[key])
                raise InputError(f"{key}: expected shape {expected}, none of them 0, found {list(shape)}{stacked}")
    for squeeze in (False, True):
        found = _consistent(shapes, hints, squeeze)
        found = [each for each in found if hints.users in (None, each.sizes["K"])]
        # A vector has a value for each user, unless only one user with a value for each draw makes sense.
        for loosely in (False, True):
            readings = [each for each in found if all(_fits(shape, each, loosely) for shape in hints.per_user)]
            if any(loosely or each.sizes["M"] > 1 for each in readings):
                return _distinct(_stated(readings, hints))
    return []


def likeliest(readings: list[Reading], hints: Hints) -> list[Reading]:
    """Those that remain when each habit of people's files has had its say, in turn."""
    # An axis as long as the draws is the draws, wherever it can be.
    with_draws = {(each.sizes["B"], each.sizes["M"]) for each in readings if not _overlooks_draws(each)}
    for habit in (
        lambda reading: not hints.matlab and _is_canonical(reading),
        _within_limits,
        lambda reading: reading.sizes["M"] > 1,
        lambda reading: len(_draw_ends(reading.layouts)) <= 1,
        lambda reading: not (_overlooks_draws(reading) and (reading.sizes["B"], reading.sizes["M"]) in with_draws),
        lambda reading: "cascade" in reading.layouts and _in_order(reading.axes("cascade"), CANONICAL["cascade"]),
        lambda reading: reading.sizes["B"] == 1 or bool(_draw_ends(_full(reading.layouts))),
        lambda reading: (
            not hints.matlab and all(_in_order(reading.axes(key), CANONICAL[key]) for key in reading.layouts)
        ),
    ):
        readings = _preferred(readings, habit)
    # MATLAB's usual F(M, N, B) with g(M, K, B) always has a rival, but only one in which F is transposed.
    upright = [reading for reading in readings if "F" in reading.layouts and "MN" in reading.axes("F")]
    if len(upright) == 1 and sum(reading.sizes == upright[0].sizes for reading in readings) == 1:
        return upright
    if all(reading.sizes["N"] == 1 for reading in readings):
        return _preferred(readings, lambda each: _draw_ends(each.layouts) == {"last" if hints.matlab else "first"})
    return readings


def _preferred(readings: list[Reading], habit: Callable[[Reading], bool]) -> list[Reading]:
    return [reading for reading in readings if habit(reading)] or readings


def _consistent(shapes: Shapes, hints: Hints, squeeze: bool) -> list[Reading]:
    def options(key: str) -> list[Layout]:
        if key in hints.given:
            return given_layouts(key, shapes[key], hints.given[key], key in hints.cells)
        extra = max(map(len, shapes[key])) > len(CANONICAL[key])
        groups = [long_axes(shape) for shape in shapes[key]] if squeeze or extra else shapes[key]
        return usual_layouts(key, groups, by_user=bool(hints.cells - {"F"}))

    every = (dict(zip(shapes, layouts, strict=True)) for layouts in itertools.product(*map(options, shapes)))
    fitted = (_agreed(layouts, hints.given) for layouts in every if _is_usual(layouts, hints.given))
    return [reading for reading in fitted if reading is not None]


def _agreed(layouts: dict[str, Layout], given: Mapping[str, str]) -> Reading | None:
    sizes: dict[str, int] = {}
    for key, layout in layouts.items():
        for letter, size in layout.sizes.items():
            serves_every_draw = (letter, size) == ("B", 1) and key in given
            if not serves_every_draw and sizes.setdefault(letter, size) != size:
                return None
    return Reading(layouts, {"B": 1} | sizes)


def _full(layouts: Mapping[str, Layout]) -> dict[str, Layout]:
    return {key: layout for key, layout in layouts.items() if set(layout.axes) >= set(CANONICAL[key])}


def _draw_ends(layouts: Mapping[str, Layout]) -> set[str]:
    axes = [layout.axes.replace("I", "") for layout in layouts.values()]
    return {"first" if each.startswith("B") else "last" for each in axes if "B" in each and len(each) > 1}


def _is_usual(layouts: dict[str, Layout], given: Mapping[str, str]) -> bool:
    """Draws at different ends are more likely a coincidence of sizes."""
    return _draws_are_plausible(layouts, given) and (bool(given) or len(_draw_ends(_full(layouts) or layouts)) <= 1)


def _draws_are_plausible(layouts: dict[str, Layout], given: Mapping[str, str]) -> bool:
    """Among mere matrices, draws in only some are a coincidence of sizes, unless the user says otherwise."""
    drawn = [key for key, layout in layouts.items() if "B" in layout.axes]
    return len(drawn) in (0, len(layouts)) or bool(_full(layouts)) or bool(given.keys() & drawn)


def _fits(shape: Shape, reading: Reading, loosely: bool) -> bool:
    draws, users = reading.sizes["B"], reading.sizes["K"]
    allowed = [(users,), (draws, users)] if loosely or users > 1 else [(users,)]
    return any(sorted(long_axes(shape)) == sorted(long_axes(sizes)) for sizes in allowed)


def _stated(readings: list[Reading], hints: Hints) -> list[Reading]:
    """Those that follow the user's letters and the file's mark most closely. The others are no rivals."""

    def has_its_draws(reading: Reading) -> bool:
        return not any("B" in axes and reading.shared(key) for key, axes in hints.given.items())

    def spare_letters(reading: Reading) -> float:
        """If any array has to be taken as squeezed, nothing tells which of its axes went."""
        in_midst, at_end = (sum(reading.layouts[key].spare[place] for key in hints.given) for place in (0, 1))
        return math.inf if in_midst else at_end

    if hints.given:
        readings = _preferred(readings, has_its_draws)
        fewest = min(map(spare_letters, readings))
        closest = [reading for reading in readings if spare_letters(reading) == fewest]
        # A surface of one element is taken only if the letters allow nothing else.
        readings = [reading for reading in closest if reading.sizes["M"] > 1] or closest + [
            reading for reading in readings if reading.sizes["M"] > 1
        ]
    return _preferred(readings, _is_canonical) if hints.marked else readings


def _is_canonical(reading: Reading) -> bool:
    return all(layout.axes.replace("I", "") == CANONICAL[key] for key, layout in reading.layouts.items())


def _within_limits(reading: Reading) -> bool:
    return reading.sizes["M"] <= MAX_ELEMENTS and reading.sizes["N"] <= MAX_ANTENNAS and reading.sizes["K"] <= MAX_USERS


def _overlooks_draws(reading: Reading) -> bool:
    """Whether a channel that is taken to serve every draw has an axis as long as the draws."""
    for key, layout in reading.layouts.items():
        lengths = [size // len(layout.groups) if letter == "K" else size for letter, size in layout.sizes.items()]
        if reading.shared(key) and reading.sizes["B"] in lengths:
            return True
    return False


def _in_order(letters: str, order: str) -> bool:
    return letters == "".join(letter for letter in order if letter in letters)


def _distinct(readings: list[Reading]) -> list[Reading]:
    """Readings that differ only in axes of length 1 give the same arrays."""
    by_effect: dict[tuple[tuple[str, ...], ...], Reading] = {}
    for reading in readings:
        by_effect.setdefault(tuple(layout.groups for layout in reading.layouts.values()), reading)
    return list(by_effect.values())


def _named(shapes: Shapes) -> str:
    return " and ".join(f"{key} {'+'.join(str(list(shape)) for shape in groups)}" for key, groups in shapes.items())


def _mismatch(shapes: Shapes, hints: Hints) -> str:
    through = {key: groups for key, groups in shapes.items() if key != "direct"}
    given = {key: axes for key, axes in hints.given.items() if key in through}
    agree = _consistent(through, replace(hints, given=given), squeeze=False)
    key = "direct" if agree and "direct" in shapes else list(through)[-1]
    others = _named({other: groups for other, groups in shapes.items() if other != key}) or "in every group"
    advice = "check the order in --axes" if hints.given else "if the axes are in an unusual order, give it with --axes"
    found = _named({key: shapes[key]}).removeprefix(f"{key} ")
    return f"{key}: expected shape {in_words(CANONICAL[key])} to match {others}, found {found}; {advice}"
