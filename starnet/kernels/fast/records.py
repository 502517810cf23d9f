"""What the ascent's kernel works on. The gradient in a complex number is ∂/∂re + j ∂/∂im."""

from typing import Annotated, NamedTuple

from starnet.kernels.records import Grid

# How coefficients are projected.
SPLITTING, ONE_MODE, COUPLED, UNIT_MODULUS, AMPLIFYING, PRACTICAL = range(6)
SUM_RATE, MIN_POWER, MAX_MIN, ENERGY_EFFICIENCY = range(4)
# How many elements the products over the surface take at a time.
TILE = 32


class AscentDraw(NamedTuple):
    """A `Problem`. The direct link has D = N antennas, or none. Truth values are 0 or 1."""

    whole: Grid
    incoming: Annotated[Grid, "complex M N"]
    outgoing: Annotated[Grid, "complex K M"]
    direct: Annotated[Grid, "complex K D"]
    side: Annotated[Grid, "real K"]
    cluster: Annotated[Grid, "real K"]
    min_rate: Annotated[Grid, "real K"]
    member: Annotated[Grid, "real K C"]
    interferes: Annotated[Grid, "real K C"]
    second_slot: Annotated[Grid, "real C"]
    weight: Annotated[Grid, "real C"]
    sides: Annotated[Grid, "real 2 M"]
    amplifier: Annotated[Grid, "real A"]
    budget: Annotated[Grid, "real 1"]


class Position(NamedTuple):
    """As in `PenalisedObjective`; savings, odds and variables may be empty.

    Python's rows end before `received`. Within a round, `beams` and `received` are the anchor's offsets instead.
    """

    whole: Grid
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    savings: Annotated[Grid, "real savings"]
    odds: Annotated[Grid, "real odds"]
    variables: Annotated[Grid, "real variables"]
    received: Annotated[Grid, "complex K C"]


class BeamFit(NamedTuple):
    """As in `solvers.fast.preconditioner`, followed by what `fit_beams` leaves for its adjoint, and scratch."""

    whole: Grid
    beams: Annotated[Grid, "complex C N"]
    received: Annotated[Grid, "complex K C"]
    multiplier: Annotated[Grid, "real K"]
    ridge: Annotated[Grid, "real 1"]
    beam_scale: Annotated[Grid, "real C"]
    received_scale: Annotated[Grid, "real K C"]
    gain: Annotated[Grid, "real 1"]
    combined: Annotated[Grid, "complex K N"]
    factor: Annotated[Grid, "complex N N"]
    fitted: Annotated[Grid, "complex C N"]
    residual: Annotated[Grid, "complex K C"]
    solved: Annotated[Grid, "complex C N"]


class Hardware(NamedTuple):
    """A projection. The last three are those of the amplitude law."""

    kind: int
    bits: int
    min_amplitude: float
    steepness: float
    offset: complex


class Weights(NamedTuple):
    """As in `PenalisedObjective`, with the objective's kind and constants."""

    objective: int
    objective_weight: float
    log_scale: float
    amplifier_efficiency: float
    idle_watts: float
    penalty: float
    smoothing: float
    proximal_weight: float
    hold_directions: bool
    hold_theta: bool
    free_power: bool


class Coefficients(NamedTuple):
    """A projection's result, the factor by which it scaled each number, and d log|θ| / d∠θ."""

    whole: Grid
    theta: Annotated[Grid, "complex 2 M"]
    scale: Annotated[Grid, "real 2 M"]
    log_amplitude_rate: Annotated[Grid, "real M"]


class Signals(NamedTuple):
    """From beams and coefficients to the effective SINRs. A second record holds the gradients in the same fields.

    reflected: the channels through the surface, before an amplifier's gain. combined: with it and the direct link.
    noise: each user's, with the amplifier's. disturbance: that and the interference.
    An active surface has the incident fields of its E = M elements; any other has none.
    """

    whole: Grid
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    tile: Annotated[Grid, "complex K T"]
    reflected: Annotated[Grid, "complex K N"]
    combined: Annotated[Grid, "complex K N"]
    received: Annotated[Grid, "complex K C"]
    sinr: Annotated[Grid, "real K"]
    noise: Annotated[Grid, "real K"]
    disturbance: Annotated[Grid, "real K"]
    gain: Annotated[Grid, "real 1"]
    incident_field: Annotated[Grid, "complex C E"]
    incident_power: Annotated[Grid, "real E"]


class PowerAllocation(NamedTuple):
    """From the effective SINRs to the value. Rates are those within a user's own slot.

    target: 2^rate − 1. cost: the share of its cluster's power that a user needs for each unit of its target.
    last: 2^−R for the user decoded last, with R its cluster's whole demand, and 0 for the others.
    required: Lemma 2's sum. best: Γ 2^−R of the last user. surplus: the rate that the spare power buys.
    time, sent, level: each slot's share of the time, its power, and the factor that scales its beams to that power.
    """

    whole: Grid
    rate: Annotated[Grid, "real K"]
    target: Annotated[Grid, "real K"]
    cost: Annotated[Grid, "real K"]
    last: Annotated[Grid, "real K"]
    required: Annotated[Grid, "real C"]
    best: Annotated[Grid, "real C"]
    surplus: Annotated[Grid, "real C"]
    required_gradient: Annotated[Grid, "real C"]
    best_gradient: Annotated[Grid, "real C"]
    time: Annotated[Grid, "real 2"]
    time_gradient: Annotated[Grid, "real 2"]
    sent: Annotated[Grid, "real 2"]
    sent_gradient: Annotated[Grid, "real 2"]
    level: Annotated[Grid, "real 2"]


class Memory(NamedTuple):
    """The position and gradient of L-BFGS, and its last H steps with the changes in the gradient along them.

    beams: those of the position. rounds: how many a lane's start has had. result: its value, and whether it improved.
    """

    whole: Grid
    position: Annotated[Grid, "real P"]
    gradient: Annotated[Grid, "real P"]
    direction: Annotated[Grid, "real P"]
    steps: Annotated[Grid, "real H P"]
    gradient_changes: Annotated[Grid, "real H P"]
    inverse_curvature: Annotated[Grid, "real H"]
    amounts: Annotated[Grid, "real H"]
    scale: Annotated[Grid, "real 1"]
    length: Annotated[Grid, "real 1"]
    beams: Annotated[Grid, "complex C N"]
    result: Annotated[Grid, "real 2"]
    rounds: Annotated[Grid, "real 1"]
