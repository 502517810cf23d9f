"""Linear filters against weighted interference. `Updates.filters` is the reference."""

from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel
from starnet.kernels.language.cholesky import factor_covariance, solve_covariance
from starnet.kernels.language.grids import Grid, load, numbers, store
from starnet.kernels.language.lanes import conj


class Filters(NamedTuple):
    """R filters, each for a mix of the users; with no mixes (X = 0), one for each user."""

    whole: Grid
    combined: Annotated[Grid, "complex K N"]
    multiplier: Annotated[Grid, "real K"]
    noise: Annotated[Grid, "real 1"]
    mixes: Annotated[Grid, "complex K X"]


class Answer(NamedTuple):
    whole: Grid
    filters: Annotated[Grid, "complex R N"]


class Scratch(NamedTuple):
    whole: Grid
    factor: Annotated[Grid, "complex N N"]


@Kernel
def network_filters(
    given: Filters,
    answer: Answer,
    scratch: Scratch,
    candidates: Annotated[np.ndarray, Filters],
    out: Annotated[np.ndarray, Answer],
    first: int,
    last: int,
) -> None:
    """Rows `first` to `last` of `out` get the filters."""
    (users, antennas), lanes = given.combined.shape, numbers(given.whole)[1]
    for group in range(first, last, lanes):
        for lane in range(lanes):
            load(given.whole, lane, candidates, min(group + lane, last - 1))
        factor_covariance(given.combined, given.multiplier, given.noise[0], scratch.factor)
        for r in range(answer.filters.shape[0]):
            for n in range(antennas):
                total = 0j if given.mixes.shape[1] else conj(given.combined[r, n])
                for k in range(users if given.mixes.shape[1] else 0):
                    total += conj(given.combined[k, n]) * given.mixes[k, r]
                answer.filters[r, n] = total
            solve_covariance(scratch.factor, answer.filters[r])
        for lane in range(min(lanes, last - group)):
            store(answer.whole, lane, out, group + lane)
