"""The first half of a layer: update the Lagrange multipliers, and describe each user to the perceptron.

The shipped weights were trained with the constants here, so a change to any of them needs a new checkpoint format.
"""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.core.batch import power
from starnet.learn.network.layer import LayerUpdates
from starnet.learn.network.state import LayerState

# The water level is squared, and must stay finite in single precision.
MAX_WATER_LEVEL = 1e6
# A served cluster below the water level keeps this much gradient, so that it can come back.
LEAST_SPARE_GRADIENT = 0.003
# Bounds on the factor that updates λ, and on λ itself.
FACTOR_RANGE, MULTIPLIER_RANGE = (0.4, 2.5), (0.05, 20)
# A required fraction r counts as r / (1 + SATURATION · r), so that a user far from its minimum rate cannot dominate.
SATURATION = 0.7
# Priorities are divided by, so none may be 0.
LEAST_PRIORITY = 1e-4

FEATURES = 18
# A positive quantity x is read as log(x + LOG_FLOOR) / LOG_SCALE, which is mostly within ±2.
LOG_FLOOR, LOG_SCALE = 1e-3, 3
# How sharply tanh(LOAD_SHARPNESS · log L) tells whether a cluster can meet its minimum rates.
LOAD_SHARPNESS = 3


def update_multipliers(updates: LayerUpdates, state: LayerState, pace: float) -> LayerState:
    """One dual step on each cluster's multiplier λ. The priorities move `pace` of the way to the new gradient.

    A cluster of weight w needs the fraction L = Σ_k r_k of its power for its minimum rates, whose sum is R (Lemma 2).
    The last-decoded user gets a further fraction p, at the gain G = Γ 2^−R (Theorem 1). The Lagrangian is

        w log(1 + G p) − λ (L + p − 1).

    Water-filling maximises it at λ p = w (1 − 1/x)₊, where x = G w / λ. The multiplier is then updated to
    λ (L + p)^η, so it stops changing where L + p = 1. As r_k ∝ 1/Γ_k, the gradient in log Γ_k is λ r_k, and the
    last-decoded user adds λ p.
    """
    load = state.required @ updates.mates
    gain = (state.last_decoded * state.reception.sinr) @ updates.mates * updates.discount
    water_level = (gain * updates.weight / state.multiplier).clamp(max=MAX_WATER_LEVEL)
    spare_gradient = state.served.sigmoid() * updates.weight * (_smooth_filling(water_level) + LEAST_SPARE_GRADIENT)
    spare = spare_gradient / state.multiplier

    factor = (load + spare).clamp(*FACTOR_RANGE) ** state.multiplier_step
    multiplier = (state.multiplier * factor).clamp(*MULTIPLIER_RANGE)

    required_gradient = multiplier * state.required / (1 + SATURATION * state.required)
    gradient = state.last_decoded * spare_gradient + required_gradient + LEAST_PRIORITY
    return replace(state, multiplier=multiplier, priorities=torch.lerp(state.priorities, gradient, pace))


def _smooth_filling(level: Tensor) -> Tensor:
    """x² / (1 + x + x²), a smooth stand-in for (1 − 1/x)₊."""
    return 1 - (1 + level) / (1 + level + level * level)


def user_features(updates: LayerUpdates, state: LayerState) -> Tensor:
    """[FEATURES, B, H, K]: what the perceptron reads of each user, all of about unit size."""
    sinr, interference, load = state.reception.sinr, state.reception.interference, state.required @ updates.mates
    beam_power = power(state.beams).sum(-1) @ updates.member.mT
    positive = torch.stack([sinr, interference, state.required, load, beam_power, state.priorities, state.multiplier])
    overloaded = LOAD_SHARPNESS * (load + LOG_FLOOR).log()
    improving = (sinr / state.previous_sinr).log()
    expected_ratio = state.expected / state.priorities / 2
    return torch.cat(
        [
            (positive + LOG_FLOOR).log() / LOG_SCALE,
            torch.stack([overloaded, improving, expected_ratio]).tanh(),
            torch.stack([state.last_decoded, state.served.sigmoid()]),
            updates.constant_features.expand(-1, -1, state.count, -1),
        ]
    )
