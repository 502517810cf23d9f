"""Any program's design, laid out as the channels demand: w and theta, and whatever else it gives or claims."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from starnet.errors import InputError
from starnet.files.arrays import check_version
from starnet.files.formats.listing import listing
from starnet.files.formats.tree import Shape
from starnet.files.formats.variables import open_variables
from starnet.files.inference.layouts import Layout, all_layouts, arranged, in_words, is_in_order, long_axes

FORMAT_VERSION = 1
ESSENTIAL = ("w", "theta")
SAME_IN_EVERY_DRAW = ("rho", "order", "time_share", "cluster")
COUNTED = ("order", "cluster")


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
        design = _in_order(arrays, {key: (stored, *shapes[key][1:]) for key in arrays}, None if marked else path)
    for key in COUNTED:
        if key in design and design[key].dtype.kind in "iuf" and design[key].min() == 1:
            design[key] = design[key] - 1
    return {key: array[:draws] for key, array in design.items()}


def _stored_draws(w: np.ndarray, shape: Shape) -> int:
    return max(shape[0], w.size // (shape[1] * shape[2]))


def _in_order(arrays: dict[str, np.ndarray], shapes: dict[str, Shape], warn_of: Path | None) -> dict[str, np.ndarray]:
    """Each array with the axes of a solution file. All have their draws at the same end, if they can."""
    sizes = {key: _sizes_by_letter(key, shapes[key]) for key in arrays}
    fitting = {key: _fitting_layouts(key, array.shape, sizes[key]) for key, array in arrays.items()}
    ends = set.intersection(*(set.union(*map(_draw_ends, fitting[key])) for key in ESSENTIAL))
    design = {}
    for key, array in arrays.items():
        chosen, *rivals = [each for each in fitting[key] if _draw_ends(each) & ends] or fitting[key]
        if warn_of and any(rival.groups != chosen.groups for rival in rivals):
            message = "%s: %s %s fits more than one order of axes; it is read as %s"
            logging.getLogger(__name__).warning(message, warn_of, key, list(array.shape), in_words(chosen.axes))
        kept = {letter: size for letter, size in sizes[key].items() if letter != "S" or "S" in chosen.axes}
        design[key] = np.broadcast_to(arranged(array, chosen.groups[0], "".join(kept)), list(kept.values()))
    return design


def _sizes_by_letter(key: str, shape: Shape) -> dict[str, int]:
    """Under TDMA, theta has an axis of users too."""
    letters = {"w": "BCN", "theta": "BKSM" if len(shape) == 4 else "BSM", "time_share": "BT"}.get(key, "BK")
    return dict(zip(letters, shape, strict=False))


def _fitting_layouts(key: str, found: Shape, sizes: dict[str, int]) -> list[Layout]:
    """Those with the draws at either end and the other axes in order or reversed, a solution file's order first."""
    letters = "".join(sizes)
    # An ordinary surface has no coefficients for transmission, and some values may serve every draw.
    optional = "S" if key == "theta" else "B" if key in SAME_IN_EVERY_DRAW else ""
    choices = [letters, letters.replace(optional, "")] if optional else [letters]

    def fitting(axes: str, shape: Shape) -> list[Layout]:
        others = axes.replace("B", "")
        orders = [order for rest in (others, others[::-1]) for order in (f"B{rest}", f"{rest}B")]
        layouts = [each for each in all_layouts(axes, [shape]) if all(each.sizes.get(x, 1) == sizes[x] for x in axes)]
        return [each for order in orders for each in layouts if is_in_order(each.axes, order)]

    # MATLAB drops axes of length 1 at the end. Only if that does not explain the shape may they be anywhere or nowhere.
    at_end = [layout for axes in choices for layout in fitting(axes, found + (1,) * (len(axes) - len(found)))]
    if layouts := at_end or [layout for axes in choices for layout in fitting(axes, long_axes(found))]:
        return layouts
    raise InputError(
        f"the design's {key} does not match the channels: expected shape {list(sizes.values())}, "
        f"or that with the draws last, found {list(found)}"
    )


def _draw_ends(layout: Layout) -> set[str]:
    """The ends at which the draws can be said to be: both, if they are the only axis or have none."""
    if "B" not in layout.axes or len(layout.axes) == 1:
        return {"first", "last"}
    return {"first" if layout.axes.startswith("B") else "last"}
