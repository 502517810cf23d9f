"""What the interior-point kernel works on. `conic.step` and `conic.native.newton` define the mathematics.

Sizes: J blocks of n × n, R vectors, T = R + n terms, I rows, L links, P scalars, H entries of a history.
A `Draw` has C beams of N antennas, and Q sides with W entries and up to U users each.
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
    """spans: the terms of each row outside which every lane has zeros.

    used, counts: the vectors of each block that have a term, and how many they are
    """

    links: int
    slacks: int
    excesses: int
    spans: Annotated[np.ndarray, "int I J 2"]
    used: Annotated[np.ndarray, "int J R"]
    counts: Annotated[np.ndarray, "int J"]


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
    """The Newton system, its right-hand side, and scratch. A 2 × 2 matrix is its diagonal and then its corner.

    vectors, columns: the used vectors without gaps, as rows of Vᴴ and as V
    mixed: Vᴴ X, which the residual leaves for the Schur matrix, and Vᴴ Z⁻¹
    """

    whole: Grid
    vectors: Annotated[Grid, "complex J R n"]
    columns: Annotated[Grid, "complex J n R"]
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
    mixed: Annotated[Grid, "complex 2 J R n"]
    weighted: Annotated[Grid, "complex n R"]
    gram: Annotated[Grid, "complex 2 R R"]
    kernel: Annotated[Grid, "real T T"]
    terms: Annotated[Grid, "real T"]
    rows: Annotated[Grid, "real I"]


class Parameters(NamedTuple):
    """The constants of the PyTorch path; from `tolerance` on, they belong to Algorithms 1 and 2."""

    kind: int
    accuracy: float
    reduced_accuracy: float
    max_iterations: int
    warm_share: float
    step_fractions: np.ndarray
    tolerance: float
    step_size: float
    last_epsilon: float
    solvable_excess: float
    least_sinr: float


class Schedule(NamedTuple):
    """The inner layer of Algorithm 3. With a `max_inner` of 0, Algorithm 1 or 2 runs by itself.

    direct: the last entry of each block carries the direct link
    """

    max_inner: int
    round_tolerance: float
    rate_slack: float
    direct: bool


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

    received: the terms at these blocks
    beams: whether each term is a link's own beam at its decoder, and whether it is another beam there
    shares, message, min_rate, weight: as in `conic.formulation.Links`
    """

    whole: Grid
    going: Annotated[Grid, "real 1"]
    converged: Annotated[Grid, "real 1"]
    iterations: Annotated[Grid, "real 1"]
    objective: Annotated[Grid, "real 1"]
    history: Annotated[Grid, "real H"]
    blocks: Annotated[Grid, "complex J n n"]
    received: Annotated[Grid, "real J R"]
    beams: Annotated[Grid, "real 2 L J R"]
    shares: Annotated[Grid, "real 2 L"]
    message: Annotated[Grid, "real L"]
    min_rate: Annotated[Grid, "real L"]
    weight: Annotated[Grid, "real L"]
    ratio: Annotated[Grid, "real J"]
    delta: Annotated[Grid, "real 1"]


class LinkPowers(NamedTuple):
    """Each link's signal and interference plus noise, its rate, whether that limits its message, and its decoder's Γ.

    epsilon: each side's ε
    received, candidate, shares, need: scratch
    """

    whole: Grid
    levels: Annotated[Grid, "real 2 L"]
    rate: Annotated[Grid, "real L"]
    limiting: Annotated[Grid, "real L"]
    sinr: Annotated[Grid, "real L"]
    epsilon: Annotated[Grid, "real J"]
    received: Annotated[Grid, "real J R"]
    candidate: Annotated[Grid, "complex J n"]
    shares: Annotated[Grid, "real 2 L"]
    need: Annotated[Grid, "real L"]


class Draw(NamedTuple):
    """A draw between the algorithms of a round, as `paper.rounds.DrawState`. Here each link is a user.

    live: the draw has another round to go
    merit, present_merit: at the start of the round, and now
    sinr, shares, later, mates: Γ, the shares as in `ScaRecord`, `decoded_later` and `Problem.mates`
    growth: 2^min_rate
    beams, theta: the conjugates of w and of u
    channels: from each antenna, by way of each entry, to each user of a side
    """

    whole: Grid
    live: Annotated[Grid, "real 1"]
    sdp_solves: Annotated[Grid, "real 1"]
    failed: Annotated[Grid, "real 1"]
    inner: Annotated[Grid, "real 1"]
    merit: Annotated[Grid, "real 1"]
    present_merit: Annotated[Grid, "real 1"]
    sinr: Annotated[Grid, "real L"]
    shares: Annotated[Grid, "real 2 L"]
    later: Annotated[Grid, "real L L"]
    mates: Annotated[Grid, "real L L"]
    growth: Annotated[Grid, "real L"]
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex Q W"]
    channels: Annotated[Grid, "complex Q U W N"]
