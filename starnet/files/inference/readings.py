"""The ways to read all channels of a file together: layouts whose sizes agree with each other and with the hints."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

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

# For each channel, the shape of each of its groups of users.
Shapes = Mapping[str, Sequence[Shape]]


@dataclass(frozen=True)
class Hints:
    """What tells the axes, besides the channels' own shapes.

    given: the user's letters for some channels
    users: their number, if a flag shows it
    per_user: the shapes of arrays that have a value for each user, in one or in every draw
    matlab: the file is from MATLAB or Octave, whose users put the draws last as often as first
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
    """One way to read all channels: a layout for each, and the sizes that follow, by letter."""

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

    def complete_keys(self) -> list[str]:
        """The channels that are stored with all of their axes."""
        return [key for key, layout in self.layouts.items() if set(layout.axes) >= set(CANONICAL[key])]

    def draw_ends(self, keys: Iterable[str]) -> set[str]:
        """Where these channels have their draw axis: "first", "last", both or nowhere."""
        orders = [self.layouts[key].axes.replace("I", "") for key in keys]
        return {"first" if order.startswith("B") else "last" for order in orders if "B" in order and len(order) > 1}

    def is_canonical(self) -> bool:
        """Whether every channel is stored as starnet stores it."""
        return all(layout.axes.replace("I", "") == CANONICAL[key] for key, layout in self.layouts.items())

    def is_within_limits(self) -> bool:
        return self.sizes["M"] <= MAX_ELEMENTS and self.sizes["N"] <= MAX_ANTENNAS and self.sizes["K"] <= MAX_USERS


def fitting_readings(shapes: Shapes, hints: Hints) -> list[Reading]:
    """Every distinct reading that the sizes and the hints allow, with the draws first, last or absent."""
    _check_shapes(shapes, hints)
    # The axes of length 1 are set aside only if nothing fits with them.
    for squeeze in (False, True):
        found = usual_readings(shapes, hints, squeeze)
        # A vector has a value for each user, unless only one user with a value for each draw makes sense.
        for per_draw in (False, True):
            readings = [reading for reading in found if _fits_users(reading, hints, per_draw)]
            if any(per_draw or reading.sizes["M"] > 1 for reading in readings):
                readings = _closest_to_letters(readings, hints.given) if hints.given else readings
                return distinct(preferred(readings, Reading.is_canonical) if hints.marked else readings)
    return []


def usual_readings(shapes: Shapes, hints: Hints, squeeze: bool) -> list[Reading]:
    """Those in which the channels agree with each other, and have the layouts that people use or the user gives."""

    def layouts(key: str) -> list[Layout]:
        if key in hints.given:
            return given_layouts(key, shapes[key], hints.given[key], key in hints.cells)
        extra = max(map(len, shapes[key])) > len(CANONICAL[key])
        groups = [long_axes(shape) for shape in shapes[key]] if squeeze or extra else shapes[key]
        return usual_layouts(CANONICAL[key], groups, by_user=bool(hints.cells - {"F"}))

    # Draws at different ends are more likely a coincidence of sizes.
    return [
        reading
        for reading in _combinations({key: layouts(key) for key in shapes}, hints.given)
        if hints.given or len(reading.draw_ends(reading.complete_keys() or reading.layouts)) <= 1
    ]


def unusual_rivals(shapes: Shapes, hints: Hints, chosen: Reading) -> list[Reading]:
    """Readings that fit as well as `chosen`, with the draws anywhere. They are named, but never chosen."""

    def layouts(key: str) -> list[Layout]:
        if key in hints.given:
            return [chosen.layouts[key]]
        squeezed = len(chosen.layouts[key].axes) < max(map(len, shapes[key]))
        return all_layouts(CANONICAL[key], [long_axes(shape) if squeezed else shape for shape in shapes[key]])

    return [
        reading
        for reading in _combinations({key: layouts(key) for key in shapes}, hints.given)
        if reading.sizes["M"] > 1
        and reading.is_within_limits()
        and _fits_users(reading, hints, per_draw=chosen.sizes["K"] == 1)
    ]


def preferred(readings: list[Reading], condition: Callable[[Reading], bool]) -> list[Reading]:
    """Those that meet the condition, or all if none does."""
    return [reading for reading in readings if condition(reading)] or readings


def distinct(readings: list[Reading]) -> list[Reading]:
    """Readings that differ only in axes of length 1 give the same arrays, so the first of them stands for all."""
    by_effect: dict[tuple[tuple[str, ...], ...], Reading] = {}
    for reading in readings:
        by_effect.setdefault(tuple(layout.groups for layout in reading.layouts.values()), reading)
    return list(by_effect.values())


def _check_shapes(shapes: Shapes, hints: Hints) -> None:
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


def _combinations(options: Mapping[str, list[Layout]], given: Mapping[str, str]) -> Iterator[Reading]:
    """Each choice of one layout for each channel in which every letter has one size."""
    for choice in itertools.product(*options.values()):
        layouts = dict(zip(options, choice, strict=True))
        if (sizes := _common_sizes(layouts, given)) is None:
            continue
        reading, with_draws = Reading(layouts, sizes), [key for key in layouts if "B" in layouts[key].axes]
        # Among mere matrices, draws in only some are a coincidence of sizes, unless the user says otherwise.
        if len(with_draws) in (0, len(layouts)) or reading.complete_keys() or given.keys() & with_draws:
            yield reading


def _common_sizes(layouts: Mapping[str, Layout], given: Mapping[str, str]) -> dict[str, int] | None:
    sizes: dict[str, int] = {}
    for key, layout in layouts.items():
        for letter, size in layout.sizes.items():
            serves_every_draw = (letter, size) == ("B", 1) and key in given
            if not serves_every_draw and sizes.setdefault(letter, size) != size:
                return None
    return {"B": 1} | sizes


def _fits_users(reading: Reading, hints: Hints, per_draw: bool) -> bool:
    """Whether the flags and the per-user arrays have the reading's number of users."""
    draws, users = reading.sizes["B"], reading.sizes["K"]
    allowed = [(users,), (draws, users)] if per_draw or users > 1 else [(users,)]
    lengths = [sorted(long_axes(shape)) for shape in allowed]
    return hints.users in (None, users) and all(sorted(long_axes(shape)) in lengths for shape in hints.per_user)


def _closest_to_letters(readings: list[Reading], given: Mapping[str, str]) -> list[Reading]:
    """Those that follow the user's letters most closely. If several remain, the letters are ambiguous."""

    def has_its_draws(reading: Reading) -> bool:
        return not any("B" in axes and reading.shared(key) for key, axes in given.items())

    def spare_letters(reading: Reading) -> float:
        """If any array has to be taken as squeezed, nothing tells which of its axes went."""
        in_midst, at_end = (sum(reading.layouts[key].spare[place] for key in given) for place in (0, 1))
        return math.inf if in_midst else at_end

    readings = preferred(readings, has_its_draws)
    fewest = min(map(spare_letters, readings))
    closest = [reading for reading in readings if spare_letters(reading) == fewest]
    # A surface of one element is taken only if the letters allow nothing else.
    several_elements = [reading for reading in readings if reading.sizes["M"] > 1]
    return [reading for reading in closest if reading in several_elements] or closest + several_elements
