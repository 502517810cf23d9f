"""What the interior-point kernel works on. `conic.step` and `conic.native.newton` define the mathematics.

Sizes: J blocks of n × n, R vectors, T = R + n terms, I rows, L links, P scalars, H entries of a history.
"""

from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.records import Grid

# What a draw is taken through: one given step, Algorithm 1, or Algorithm 2.
GIVEN, ACTIVE, PASSIVE = range(3)


class Program(NamedTuple):
    """The vectors are conjugated, as the rows of Vᴴ."""

    whole: Grid
    vectors: Annotated[Grid, "complex J R n"]
    coef: Annotated[Grid, "real I J T"]
    bound: Annotated[Grid, "real I"]
    cost: Annotated[Grid, "real P"]


class Structure(NamedTuple):
    """spans: the terms of each row outside which every lane has zeros. used: the vectors that have a term."""

    links: int
    slacks: int
    excesses: int
    spans: Annotated[np.ndarray, "int I J 2"]
    used: Annotated[np.ndarray, "int J R"]


class Iterate(NamedTuple):
    """The first three are primal."""

    whole: Grid
    blocks: Annotated[Grid, "complex J n n"]
    pairs: Annotated[Grid, "real 2 L"]
    scalars: Annotated[Grid, "real P"]
    multipliers: Annotated[Grid, "real I"]
    corner: Annotated[Grid, "real L"]
    dual_blocks: Annotated[Grid, "complex J n n"]


class System(NamedTuple):
    """The Newton system, its right-hand side, and scratch. A 2 × 2 matrix is its diagonal and then its corner."""

    whole: Grid
    dual_inverse: Annotated[Grid, "complex J n n"]
    schur: Annotated[Grid, "real I I"]
    pair_inverse: Annotated[Grid, "real 3 L"]
    pair_scaling: Annotated[Grid, "real 3 L"]
    dual_scalars: Annotated[Grid, "real P"]
    right_blocks: Annotated[Grid, "complex J n n"]
    right_pairs: Annotated[Grid, "real 3 L"]
    right_scalars: Annotated[Grid, "real P"]
    relative: Annotated[Grid, "complex J n n"]
    square: Annotated[Grid, "complex n n"]
    mixed: Annotated[Grid, "complex 2 R n"]
    kernel: Annotated[Grid, "real T T"]
    terms: Annotated[Grid, "real T"]
    rows: Annotated[Grid, "real I"]


class Parameters(NamedTuple):
    """The constants of the PyTorch path; the last five belong to Algorithms 1 and 2."""

    kind: int
    accuracy: float
    reduced_accuracy: float
    max_iterations: int
    primal_warm_share: float
    dual_warm_share: float
    step_fractions: np.ndarray
    tolerance: float
    step_size: float
    last_epsilon: float
    solvable_excess: float
    least_sinr: float


class Solver(NamedTuple):
    """`best` holds the hint before a solve, and the answer after it."""

    program: Program
    structure: Structure
    point: Iterate
    change: Iterate
    best: Iterate
    system: System


class ScaRecord(NamedTuple):
    """Algorithm 1 or 2 under way, as `paper.records.ScaState`, with up to H − 1 steps. Truth values are 0 or 1.

    weights: how much of each term counts as a link's signal, and as its interference
    present, message, min_rate, weight: whether a link has any signal, and its fields of `conic.formulation.Links`
    """

    whole: Grid
    going: Annotated[Grid, "real 1"]
    converged: Annotated[Grid, "real 1"]
    iterations: Annotated[Grid, "real 1"]
    objective: Annotated[Grid, "real 1"]
    history: Annotated[Grid, "real H"]
    blocks: Annotated[Grid, "complex J n n"]
    weights: Annotated[Grid, "real 2 L J R"]
    present: Annotated[Grid, "real L"]
    message: Annotated[Grid, "real L"]
    min_rate: Annotated[Grid, "real L"]
    weight: Annotated[Grid, "real L"]
    ratio: Annotated[Grid, "real J"]
    delta: Annotated[Grid, "real 1"]


class LinkPowers(NamedTuple):
    """Each link's signal and interference plus noise, its rate, whether that limits its message. Each side's ε."""

    whole: Grid
    levels: Annotated[Grid, "real 2 L"]
    rate: Annotated[Grid, "real L"]
    limiting: Annotated[Grid, "real L"]
    epsilon: Annotated[Grid, "real J"]
