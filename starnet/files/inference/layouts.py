"""The ways that one array's axes can lie in a file, be it a channel or a part of a design.

`WORDS` says what each letter stands for. C, S and T occur only in designs.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from starnet.errors import InputError
from starnet.files.formats.tree import Shape

CANONICAL = {"F": "BMN", "g": "BKM", "cascade": "BKMN", "direct": "BKN"}
WORDS = {
    "B": "draws",
    "M": "elements",
    "N": "antennas",
    "K": "users",
    "I": "real and imaginary",
    "C": "beams",
    "S": "sides",
    "T": "time slots",
}


@dataclass(frozen=True)
class Layout:
    """One way to read an array. A channel may come in several groups of users.

    axes: the letters that were given or tried
    groups: for each group, the letters of its axes that are longer than 1
    sizes: by letter, with the users of all groups; without B if the channel serves every draw
    exact: there is one letter for each axis of the array, those of length 1 included
    spare: the number of letters that stand for no axis of the array, in its midst and at its end
    """

    axes: str
    groups: tuple[str, ...]
    sizes: dict[str, int]
    exact: bool
    spare: tuple[int, int]


class _Placement(NamedTuple):
    """Letters laid on one array: the lengths above 1 by letter, and the spare letters as in `Layout`."""

    lengths: dict[str, int]
    spare: tuple[int, int]


def long_axes(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def in_words(letters: str) -> str:
    return f"[{', '.join(WORDS[letter] for letter in letters)}]"


def is_in_order(letters: str, order: str) -> bool:
    """Whether the letters that there are follow each other as in `order`."""
    return letters == "".join(letter for letter in order if letter in letters)


def arranged(array: np.ndarray, letters: str, wanted: str) -> np.ndarray:
    """`array`, whose axes longer than 1 are `letters`, with the axes `wanted`; those that it lacks have length 1."""
    array = array.squeeze()
    if "I" in letters:
        real, imaginary = np.moveaxis(array, letters.index("I"), 0)
        array, letters = real + 1j * imaginary.astype(float), letters.replace("I", "")
    letters += "".join(letter for letter in wanted if letter not in letters)
    array = array.reshape(array.shape + (1,) * (len(wanted) - array.ndim))
    return array.transpose([letters.index(letter) for letter in wanted])


def given_layouts(key: str, shapes: Sequence[Shape], axes: str, cell: bool) -> list[Layout]:
    """Each way to lay the user's letters on the arrays. There can be several if their numbers differ."""
    letters, widest = CANONICAL[key], max(shapes, key=len)
    needed = max(len(long_axes(shape)) for shape in shapes)
    if len(set(axes)) != len(axes) or not set(axes) <= {*letters, "I"} or len(axes) < needed:
        raise InputError(f"--axes: expected {needed} letters from {letters}I for {key} {list(widest)}, found '{axes}'")
    found = list(_layouts(letters, shapes, axes, cell))
    if not found and "I" in axes:
        raise InputError(f"--axes: expected the axis I of {key}={axes} to have length 2, found shape {list(widest)}")
    return found


def usual_layouts(letters: str, shapes: Sequence[Shape], by_user: bool) -> list[Layout]:
    """Draws first, last or absent, and the other axes in any order. `by_user` adds users stacked behind their draws."""
    others, rank = letters[1:], max(map(len, shapes))
    orders = ["".join(order) for order in itertools.permutations(others, rank)]
    # Nobody simulates a surface of one element, so no layout with draws leaves the elements out.
    rests = ["".join(order) for order in itertools.permutations(others, rank - 1)] if rank else []
    rests = [rest for rest in rests if "M" in rest or "M" not in others]
    orders += [f"B{rest}" for rest in rests] + [f"{rest}B" for rest in rests if rest]
    orders += [f"{rest[:-1]}BK" for rest in rests if by_user and len(rest) == len(others) and rest.endswith("K")]
    return [layout for axes in orders for layout in _layouts(letters, shapes, axes)]


def all_layouts(letters: str, shapes: Sequence[Shape]) -> list[Layout]:
    """The axes in any order, with the draws anywhere."""
    orders = itertools.permutations(letters, max(map(len, shapes)))
    return [layout for order in orders for layout in _layouts(letters, shapes, "".join(order))]


def _layouts(letters: str, shapes: Sequence[Shape], axes: str, cell: bool = False) -> Iterator[Layout]:
    """The group with the most axes leads; each other one takes the first reading that agrees but for its users."""

    def agreed(placement: _Placement) -> list[int]:
        return [placement.lengths.get(letter, 1) for letter in "BMN"]

    options = [_placements(shape, axes, cell) for shape in shapes]
    widest = max(range(len(shapes)), key=lambda index: len(shapes[index]))
    for lead in options[widest]:
        fitting = [[each for each in option if agreed(each) == agreed(lead)] for option in options]
        if not all(fitting):
            continue
        groups = [(lead if index == widest else fits[0]).lengths for index, fits in enumerate(fitting)]
        sizes = {letter: lead.lengths.get(letter, 1) for letter in letters if letter != "B" or "B" in axes}
        if "K" in sizes:
            sizes["K"] = sum(group.get("K", 1) for group in groups)
        exact = len(shapes[widest]) == len(axes) and not any(lead.spare)
        yield Layout(axes, tuple("".join(group) for group in groups), sizes, exact, lead.spare)


def _placements(shape: Shape, axes: str, cell: bool) -> list[_Placement]:
    """Each way to lay the letters on the axes in their order, those with the fewest spare letters first.

    As many letters as axes name them one by one. Otherwise an axis of length 1 may go without a letter, and a letter
    without an axis: at the end, where MATLAB drops axes of length 1, or anywhere if the array has been squeezed.
    """
    lengths, found = long_axes(shape), []
    ones = _gaps([length != 1 for length in shape])
    # A cell's entries lose their last axes before they are stacked.
    end = len(lengths) - (cell and shape[-1] != 1)
    for letters in itertools.combinations(axes, len(lengths)):
        skipped = _gaps([letter in letters for letter in axes])
        spare = [max(needed - present, 0) for needed, present in zip(skipped, ones, strict=True)]
        at_end, in_midst = spare[end], sum(spare) - spare[end]
        squeezed = len(shape) < len(axes) and ("M" in letters or "M" not in axes)
        if (not in_midst or squeezed) and (not at_end or len(shape) != len(axes) or cell):
            found.append(_Placement(dict(zip(letters, lengths, strict=True)), (in_midst, at_end)))
    found = [each for each in found if "I" not in axes or each.lengths.get("I") == 2]
    return sorted(found, key=lambda each: each.spare)


def _gaps(marks: list[bool]) -> list[int]:
    """The number of false entries before the first true one, between each two, and after the last."""
    places = [-1, *(place for place, mark in enumerate(marks) if mark), len(marks)]
    return [after - before - 1 for before, after in itertools.pairwise(places)]
