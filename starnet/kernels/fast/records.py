"""What the ascent's kernel works on. A gradient is ∂/∂re + j ∂/∂im."""

from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.records import Grid

# How coefficients are projected.
SPLITTING, ONE_MODE, COUPLED, UNIT_MODULUS, AMPLIFYING, PRACTICAL = range(6)
SUM_RATE, MIN_POWER, MAX_MIN, ENERGY_EFFICIENCY = range(4)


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
    """As in `PenalisedObjective`; each of the last three may be empty."""

    whole: Grid
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    savings: Annotated[Grid, "real savings"]
    odds: Annotated[Grid, "real odds"]
    variables: Annotated[Grid, "real variables"]


class Hardware(NamedTuple):
    """A projection. `turns` holds exp(jπ / 2^i) for i from 0 to the bits; the rest is the amplitude law."""

    kind: int
    bits: int
    turns: np.ndarray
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


class Coefficients(NamedTuple):
    """A projection's result, the factor by which it scaled each number, and d log|θ| / d∠θ."""

    whole: Grid
    theta: Annotated[Grid, "complex 2 M"]
    scale: Annotated[Grid, "real 2 M"]
    log_amplitude_rate: Annotated[Grid, "real M"]


class Signals(NamedTuple):
    """From beams and coefficients to the effective SINRs. A second record holds the gradients in the same fields."""

    whole: Grid
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    incident_field: Annotated[Grid, "complex C M"]
    received: Annotated[Grid, "complex K C"]
    sinr: Annotated[Grid, "real K"]
    outgoing_theta: Annotated[Grid, "complex M"]
    inverse_noise: Annotated[Grid, "real K"]
    incident_power: Annotated[Grid, "real M"]


class Allocation(NamedTuple):
    """From sinr to the value. Rates are those within a user's own slot."""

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
    """The ascent's place, and its last H steps with the gradient_changes in gradient along them."""

    whole: Grid
    position: Annotated[Grid, "real P"]
    gradient: Annotated[Grid, "real P"]
    direction: Annotated[Grid, "real P"]
    steps: Annotated[Grid, "real H P"]
    gradient_changes: Annotated[Grid, "real H P"]
    inverse_curvature: Annotated[Grid, "real H"]
    amounts: Annotated[Grid, "real H"]
    value: Annotated[Grid, "real 1"]
