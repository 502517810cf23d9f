"""Files with the data of a user's model: every numeric variable, under its own name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from starnet.errors import InputError
from starnet.files.formats.tree import Array
from starnet.files.formats.variables import open_variables
from starnet.modelling.data import read_data


def read_data_files(
    paths: list[Path], draw_axis: str, tell: Callable[[str], None]
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays with the draws first, and the values that all draws share: those whose draw axis has length 1."""
    with open_variables(paths) as variables:
        numeric = {
            name: variable
            for name, variable in variables.top.items()
            if isinstance(variable.node, Array) and variable.node.content != "text"
        }
        arrays, shared = {}, {}
        for (name, variable), array in zip(numeric.items(), variables.load(list(numeric.values())), strict=True):
            if array.size == 1:
                shared[name] = array.item()
                continue
            array = np.moveaxis(array, -1, 0) if draw_axis == "last" else array
            # These formats have no vectors, so one number for each draw is a column.
            is_column = variable.kind not in ("NumPy", "PyTorch", "HDF5") and array.shape[1:] == (1,)
            arrays[name] = np.ascontiguousarray(array[:, 0] if is_column else array)
        lengths = {len(array) for array in arrays.values()}
        if len(lengths - {1}) > 1 or 0 in lengths:
            raise InputError(_disagreement({name: each.array().shape for name, each in numeric.items()}, draw_axis))
        if lengths != {1}:
            shared |= {name: arrays.pop(name)[0] for name in list(arrays) if len(arrays[name]) == 1}
        read_data(arrays, shared)
        skipped = [name for name in variables.top if name not in numeric]
    each = ", ".join(f"{name} {list(array.shape[1:])}" for name, array in arrays.items())
    line = f"{', '.join(path.name for path in paths)}: {max(lengths, default=0)} draws, each with {each or 'nothing'}"
    line += f"; shared by all: {', '.join(shared)}" * bool(shared)
    tell(line + f"; not read, as they are no plain numeric arrays: {', '.join(skipped)}" * bool(skipped))
    return arrays, shared


def _disagreement(shapes: dict[str, tuple[int, ...]], draw_axis: str) -> str:
    found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
    other = "last" if draw_axis == "first" else "first"
    advice = f"if the draws come {other}, set 'draw_axis: {other}'"
    if {"F", "g", "cluster"} <= shapes.keys():
        advice = "starnet's own channel files go under 'channels'"
    return (
        f"expected the {draw_axis} axis of every array to count the draws, or to have length 1 if all draws share "
        f"the array, found {found}; {advice}"
    )
