"""Which of several readings is the likeliest, by how people usually store their channels.

Each rule says whether one reading is usual in some respect. docs/layouts.md lists the rules in the same order.
"""

from functools import partial
from typing import NamedTuple

from starnet.files.inference.layouts import CANONICAL, is_in_order
from starnet.files.inference.readings import Hints, Reading, preferred


class Context(NamedTuple):
    """What a rule may know besides its reading: the kind of file, all readings that fit, and those still in play."""

    matlab: bool
    fitting: list[Reading]
    remaining: list[Reading]


def likeliest(readings: list[Reading], hints: Hints) -> list[Reading]:
    """Each rule in turn drops the readings that break it, unless they all do."""
    remaining = readings
    for rule in (
        is_starnets_own_layout,
        is_within_limits,
        has_several_elements,
        has_its_draws_at_one_end,
        overlooks_no_draw_axis,
        keeps_the_order_of_cascade,
        takes_matrices_as_one_draw,
        keeps_starnets_order,
        is_the_only_one_with_f_untransposed,
        has_the_usual_end_for_one_antenna,
    ):
        remaining = preferred(remaining, partial(rule, context=Context(hints.matlab, readings, remaining)))
    return remaining


def is_starnets_own_layout(reading: Reading, context: Context) -> bool:
    """Outside MATLAB, F [B, M, N] with g [B, K, M] is taken at its word."""
    return not context.matlab and reading.is_canonical()


def is_within_limits(reading: Reading, context: Context) -> bool:
    """An axis that is too long to be the antennas or the users is something else."""
    return reading.is_within_limits()


def has_several_elements(reading: Reading, context: Context) -> bool:
    """Nobody simulates a surface of one element."""
    return reading.sizes["M"] > 1


def has_its_draws_at_one_end(reading: Reading, context: Context) -> bool:
    """The draw axis is first in every array, or last in every array."""
    return len(reading.draw_ends(reading.layouts)) <= 1


def overlooks_no_draw_axis(reading: Reading, context: Context) -> bool:
    """An axis whose length equals the number of draws is taken as the draw axis, wherever it can be.

    So F [B, M] beside g [B, K, M] has one antenna, and is not one matrix for B antennas that serves every draw.
    """
    rivals = [other for other in context.fitting if all(other.sizes[axis] == reading.sizes[axis] for axis in "BM")]
    return not _overlooks_draws(reading) or all(map(_overlooks_draws, rivals))


def keeps_the_order_of_cascade(reading: Reading, context: Context) -> bool:
    """No other channel tells the axes of a cascade apart, so those that it has are in the order B, K, M, N."""
    return "cascade" in reading.layouts and is_in_order(reading.axes("cascade"), CANONICAL["cascade"])


def takes_matrices_as_one_draw(reading: Reading, context: Context) -> bool:
    """Several draws need an array with all its axes: two matrices are F [M, N] and g [K, M], not [B, M] twice."""
    return reading.sizes["B"] == 1 or bool(reading.draw_ends(reading.complete_keys()))


def keeps_starnets_order(reading: Reading, context: Context) -> bool:
    """Outside MATLAB, the axes that an array has are in starnet's order."""
    return not context.matlab and all(is_in_order(reading.axes(key), CANONICAL[key]) for key in reading.layouts)


def is_the_only_one_with_f_untransposed(reading: Reading, context: Context) -> bool:
    """F is M × N in this reading alone, and every rival has other sizes.

    MATLAB's usual F(M, N, B) with g(M, K, B) always has a rival, but only one in which F is N × M.
    """
    untransposed = [other for other in context.remaining if "F" in other.layouts and "MN" in other.axes("F")]
    same_sizes = [other for other in context.remaining if other.sizes == reading.sizes]
    return untransposed == same_sizes == [reading]


def has_the_usual_end_for_one_antenna(reading: Reading, context: Context) -> bool:
    """With one antenna F has no order to go by, so the draws are last in MATLAB's files and first in others."""
    one_antenna = all(other.sizes["N"] == 1 for other in context.remaining)
    return one_antenna and reading.draw_ends(reading.layouts) == {"last" if context.matlab else "first"}


def _overlooks_draws(reading: Reading) -> bool:
    """Whether a channel that is taken to serve every draw has an axis as long as the draws."""
    for key, layout in reading.layouts.items():
        lengths = [size // len(layout.groups) if letter == "K" else size for letter, size in layout.sizes.items()]
        if reading.shared(key) and reading.sizes["B"] in lengths:
            return True
    return False
