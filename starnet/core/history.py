"""A curve of the objective by iteration, as a user's algorithm hands it in."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.errors import InputError

HISTORY = "history"


def read_history(given: Any, draws: int, score: Callable[[Any], Tensor]) -> Tensor:
    """[B, T], from a row of numbers for each draw, or from each iteration's design, which `score` turns into [B]."""
    if isinstance(given, list | tuple) and given and all(isinstance(each, Mapping | Batch) for each in given):
        return torch.stack([score(design).detach().cpu() for design in given], 1)
    expected = (
        f"history: expected a row of real numbers for each of the {draws} draws, as in an array [{draws}, iterations], "
        "or a list with a dictionary of the design for each iteration"
    )
    try:
        rows = [np.asarray(_plain(row)) for row in given]
    except (TypeError, ValueError):
        raise InputError(f"{expected}, found {type(given).__name__}") from None
    if len(rows) != draws:
        raise InputError(f"{expected}, found {len(rows)} rows")
    for row in rows:
        if row.ndim != 1 or row.size == 0 or row.dtype.kind not in "iuf":
            raise InputError(f"{expected}, found a row of {row.dtype} values with shape {list(row.shape)}")
    return padded(rows)


def padded(rows: list[Any]) -> Tensor:
    """[B, T]: rows of any lengths, each continued with its last value."""
    length = max(map(len, rows))
    return torch.from_numpy(np.stack([np.pad(np.asarray(row, float), (0, length - len(row)), "edge") for row in rows]))


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.numpy(force=True) if isinstance(value, Tensor) else value
