"""Any program's design, laid out as the channels demand: w and theta, and whatever else it gives or claims."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from starnet.errors import InputError
from starnet.files.arrays import check_version
from starnet.files.formats.listing import listing
from starnet.files.formats.tree import Shape
from starnet.files.formats.variables import open_variables
from starnet.files.inference.layouts import long_axes

FORMAT_VERSION = 1
ESSENTIAL = ("w", "theta")
SAME_IN_EVERY_DRAW = ("rho", "order", "time_share", "cluster")
COUNTED = ("order", "cluster")


@dataclass(frozen=True)
class _Fit:
    """`axes` says which axis of `shape` each of the file's axes is; axis 0 is the draws."""

    shape: Shape
    axes: tuple[int, ...]

    @property
    def stored(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def effect(self) -> tuple[Shape, tuple[int, ...]]:
        return self.shape, tuple(axis for axis in self.axes if self.shape[axis] > 1)

    @property
    def draws_first(self) -> bool:
        return self.axes[0] == 0

    def arrange(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self.stored).transpose(np.argsort(self.axes))


def read_design(path: Path, shapes: Mapping[str, Shape], spare_draws: bool) -> dict[str, np.ndarray]:
    """Those of the arrays in `shapes` that the file has, in those shapes. With `spare_draws`, it may hold more."""
    with open_variables([path]) as variables:
        by_lower_case = {name.lower(): variable for name, variable in variables.top.items()}
        named = {key: by_lower_case[key] for key in ESSENTIAL if key in by_lower_case} | variables.top
        if missing := [key for key in ESSENTIAL if key not in named]:
            lines = "".join(f"\n  {line}" for line in listing(variables))
            raise InputError(f"missing key '{missing[0]}': expected a design with w and theta, found{lines}")
        keys = [key for key in (*shapes, "format_version") if key in named]
        arrays = dict(zip(keys, variables.load([named[key] for key in keys]), strict=True))
        check_version(arrays, FORMAT_VERSION)
        marked = arrays.pop("format_version", None) is not None
        draws = shapes["w"][0]
        stored = _stored_draws(arrays["w"], shapes["w"]) if spare_draws else draws
        arranged = _arranged(arrays, {key: (stored, *shapes[key][1:]) for key in arrays}, None if marked else path)
    for key in COUNTED:
        if key in arranged and arranged[key].dtype.kind in "iuf" and arranged[key].min() == 1:
            arranged[key] = arranged[key] - 1
    return {key: array[:draws] for key, array in arranged.items()}


def _stored_draws(w: np.ndarray, shape: Shape) -> int:
    return max(shape[0], w.size // (shape[1] * shape[2]))


def _arranged(arrays: dict[str, np.ndarray], shapes: dict[str, Shape], warn_of: Path | None) -> dict[str, np.ndarray]:
    """All arrays are taken to have their draws at the same end, if they can."""
    for key in SAME_IN_EVERY_DRAW:
        if key in arrays and long_axes(arrays[key].shape) == long_axes(shapes[key][1:]):
            arrays[key] = np.broadcast_to(arrays[key].ravel(), shapes[key])
    fits = {key: _fits(key, array.shape, shapes[key]) for key, array in arrays.items()}
    ends = {True, False}.intersection(*({fit.draws_first for fit in fits[key]} for key in ESSENTIAL))
    arranged = {}
    for key, array in arrays.items():
        chosen, *rivals = [fit for fit in fits[key] if fit.draws_first in ends] or fits[key]
        if warn_of and any(rival.effect != chosen.effect for rival in rivals):
            logging.getLogger(__name__).warning(
                "%s: %s %s fits more than one order of axes; it is read with the draws %s and the others in the "
                "order of a solution file",
                warn_of,
                key,
                list(array.shape),
                "first" if chosen.draws_first else "last",
            )
        arranged[key] = chosen.arrange(array)
    return arranged


def _fits(key: str, found: Shape, shape: Shape) -> list[_Fit]:
    """Likeliest first. An axis of length 1 may be anywhere or nowhere, but a fit that has it in place is better."""
    # An ordinary surface has no coefficients for transmission.
    shapes = [shape, (*shape[:-2], shape[-1])] if key == "theta" else [shape]
    fits = [fit for each in shapes for fit in _orders(each) if long_axes(fit.stored) == long_axes(found)]
    if not fits:
        raise InputError(
            f"the design's {key} does not match the channels: expected shape {list(shape)}, "
            f"or that with the draws last, found {list(found)}"
        )
    return [fit for fit in fits if fit.stored == found + (1,) * (len(fit.stored) - len(found))] or fits


def _orders(shape: Shape) -> Iterator[_Fit]:
    others = tuple(range(1, len(shape)))
    for order in (others, others[::-1]):
        yield _Fit(shape, (0, *order))
        yield _Fit(shape, (*order, 0))
