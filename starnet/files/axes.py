"""Which axis of F and g is which. Letters: B draws, M elements, N antennas, K users."""

import itertools
import logging
from dataclasses import dataclass

import numpy as np

from starnet.errors import InputError

CANONICAL = {"F": "BMN", "g": "BKM", "direct": "BKN"}
WORDS = {"B": "draws", "M": "elements", "N": "antennas", "K": "users"}


@dataclass(frozen=True)
class Reading:
    """One way to read the arrays: the axes of each, and the sizes that follow."""

    axes: dict[str, str]
    sizes: dict[str, int]

    def arrange(self, name: str, array: np.ndarray) -> np.ndarray:
        """The array with its axes in the canonical order; one without a draw axis serves every draw."""
        axes = self.axes[name]
        axes += "".join(letter for letter in CANONICAL[name] if letter not in axes)
        array = array.reshape(array.shape + (1,) * (3 - array.ndim))
        array = array.transpose([axes.index(letter) for letter in CANONICAL[name]])
        return np.broadcast_to(array, [self.sizes[letter] for letter in CANONICAL[name]])

    def flag(self) -> str:
        return "--axes " + ",".join(f"{name}={axes}" for name, axes in self.axes.items())

    def describe(self) -> str:
        return ", ".join(f"{WORDS[letter]} {self.sizes[letter]}" for letter in "BMNK")


def read_axes(
    shapes: dict[str, tuple[int, ...]],
    given: dict[str, str],
    per_user: dict[str, tuple[int, ...]],
    native: bool,
    marked: bool,
) -> Reading:
    """The one reading that fits all shapes, or an error that lists the rivals.

    per_user: the shapes of `cluster` and `side`, which tell the number of users
    native: starnet's own layout is the likeliest, and wins wherever it fits
    marked: the file states that it has that layout, so rivals are not worth a warning
    """
    for name, axes in given.items():
        if name not in shapes:
            raise InputError(f"--axes: expected one of {', '.join(shapes)}, found '{name}'")
        letters, rank = CANONICAL[name], len(shapes[name])
        if len(set(axes)) != len(axes) or not set(axes) <= set(letters) or not rank <= len(axes):
            raise InputError(
                f"--axes: expected {rank} letters from {letters} for {name} {list(shapes[name])}, found '{axes}'"
            )
    for name, shape in shapes.items():
        if len(shape) > 3 or 0 in shape:
            words = ", ".join(WORDS[letter] for letter in CANONICAL[name])
            raise InputError(f"{name}: expected shape [{words}], none of them 0, found {list(shape)}")
    options = [[given[name]] if name in given else _layouts(name, len(shape)) for name, shape in shapes.items()]
    layouts = (axes for axes in itertools.product(*options) if given or _draws_at_one_end(axes))
    every = (_fit(shapes, dict(zip(shapes, axes, strict=True))) for axes in layouts)
    consistent = [reading for reading in every if reading is not None]
    readings = [reading for reading in consistent if all(_fits_users(shape, reading) for shape in per_user.values())]
    if not consistent:
        raise InputError(_mismatch(shapes))
    canonical = [
        reading for reading in consistent if all(CANONICAL[name] == axes for name, axes in reading.axes.items())
    ]
    if canonical and (not readings or (marked and canonical[0] in readings)):
        return canonical[0]
    # With no fit to the per-user arrays, any reading will do: their own check then names the cause.
    readings = _distinct(readings) or consistent[:1]
    if len(readings) == 1:
        return readings[0]
    found = " and ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
    rivals = "".join(f"\n  {reading.flag()}   ({reading.describe()})" for reading in readings[:8])
    doubt = f"the axes of {found} are ambiguous; settle them with one of{rivals}"
    # MATLAB's usual F(M, N, B) with g(M, K, B) always has a rival, but only one in which F is transposed.
    upright = [reading for reading in readings if "MN" in reading.axes["F"]]
    if native and canonical and canonical[0] in readings:
        likeliest = canonical[0]
    elif len(upright) == 1 and sum(reading.sizes == upright[0].sizes for reading in readings) == 1:
        likeliest = upright[0]
    else:
        raise InputError(doubt)
    logging.getLogger(__name__).warning("%s\ngoing on with %s", doubt, likeliest.flag())
    return likeliest


def _layouts(name: str, rank: int) -> list[str]:
    """Draws first, last or absent, and the other two either way round."""
    pair = CANONICAL[name][1:]
    pairs = [pair, pair[::-1]]
    if rank == 3:
        return [f"B{each}" for each in pairs] + [f"{each}B" for each in pairs]
    return {2: pairs, 1: list(pair), 0: [""]}[rank]


def _draws_at_one_end(layouts: tuple[str, ...]) -> bool:
    """A fit with draws first in one array and last in another is more likely a coincidence of wrong sizes."""
    return len({layout.index("B") for layout in layouts if "B" in layout}) <= 1


def _fit(shapes: dict[str, tuple[int, ...]], axes: dict[str, str]) -> Reading | None:
    sizes: dict[str, int] = {}
    for name, shape in shapes.items():
        found = dict.fromkeys(CANONICAL[name][1:], 1) | dict(zip(axes[name], (*shape, 1, 1, 1), strict=False))
        if any(sizes.setdefault(letter, size) != size for letter, size in found.items()):
            return None
    return Reading(axes, {"B": 1} | sizes)


def _fits_users(shape: tuple[int, ...], reading: Reading) -> bool:
    long = sorted(size for size in shape if size != 1)
    draws, users = reading.sizes["B"], reading.sizes["K"]
    return any(long == sorted(size for size in sizes if size != 1) for sizes in ([users], [draws, users]))


def _distinct(readings: list[Reading]) -> list[Reading]:
    """Readings that differ only in axes of length 1 give the same arrays."""
    by_effect: dict[tuple[str, ...], Reading] = {}
    for reading in readings:
        effect = tuple(
            "".join(letter for letter in axes if reading.sizes[letter] > 1) for axes in reading.axes.values()
        )
        by_effect.setdefault(effect, reading)
    return list(by_effect.values())


def _mismatch(shapes: dict[str, tuple[int, ...]]) -> str:
    pair = {name: shapes[name] for name in ("F", "g")}
    layouts = itertools.product(*(_layouts(name, len(shape)) for name, shape in pair.items()))
    agree = any(_fit(pair, dict(zip(pair, axes, strict=True))) for axes in layouts if _draws_at_one_end(axes))
    name = "direct" if agree and "direct" in shapes else "g"
    words = ", ".join(WORDS[letter] for letter in CANONICAL[name])
    others = " and ".join(f"{other} {list(shape)}" for other, shape in shapes.items() if other != name)
    return (
        f"{name}: expected shape [{words}] to match {others}, found {list(shapes[name])}; "
        "if the axes are in an unusual order, give it with --axes"
    )
