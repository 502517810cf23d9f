"""What passes from one layer of the shipped network to the next, and what its perceptron decides in each.

Sizes: B draws, H candidates, K users, C clusters, N antennas, M elements, W hidden units.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from starnet.learn.network.base import Candidates
from starnet.solvers.starts.updates import Reception


@dataclass(frozen=True, eq=False)
class LayerState(Candidates):
    """The candidates between two layers.

    velocity: [B, H, 2, M], the last change of θ
    combined: [B, H, K, N], the channels h_k at this θ
    hidden: [B, H, K, W], the perceptron's state
    score_offset: [B, H], the perceptron's term in the ranking of the candidates

    The rest is [B, H, K], where a cluster's value is repeated for its users:
    last_decoded: from 0 to 1, how far the user counts as the one decoded last, who gets its cluster's spare power
    served: the logit of the cluster getting more than its minimum rates
    required: the fraction of its cluster's power that the user's minimum rate requires, as in Lemma 2
    multiplier: λ, of the constraint that a cluster's fractions add up to at most 1
    multiplier_step: the exponent of λ's next update
    priorities: a running estimate of the Lagrangian's gradient in the user's log SINR
    expected: that gradient as the last Gauss-Newton step predicted it
    previous_sinr: the effective SINR one layer ago
    """

    velocity: Tensor
    combined: Tensor
    reception: Reception
    hidden: Tensor
    score_offset: Tensor
    last_decoded: Tensor
    served: Tensor
    required: Tensor
    multiplier: Tensor
    multiplier_step: Tensor
    priorities: Tensor
    expected: Tensor
    previous_sinr: Tensor


class Controls(NamedTuple):
    """What the perceptron decides, in the order of its outputs. Outputs of zero already give a reasonable update."""

    # [B, H, K]: each user's priority times a learned factor, as its weight in one part of the update.
    signal: Tensor  # of its signal, in the closed-form beams
    interference: Tensor  # of its interference, likewise
    power_weight: Tensor  # in the division of power among the beams
    gradient: Tensor  # the objective's gradient in its log SINR, for the step
    curvature: Tensor  # the curvature there
    leak: Tensor  # of the interference that reaches it, for the step
    # [B, H, C], from 0 to 1.
    just_enough: Tensor  # how far the beam's power moves to what just meets the minimum rates
    trim: Tensor  # a correction of that power, by a factor from 1/e to e
    keep_power: Tensor  # how far the beam keeps its present power
    keep_beam: Tensor  # how far it keeps the Gauss-Newton step's beam, rather than the closed-form one
    beam_scale: Tensor  # how freely it moves in that step
    multiplier_step: Tensor  # see LayerState
    order_step: Tensor  # how fast `last_decoded` follows the SINRs
    serving_step: Tensor  # above ½, `served` rises
    # [B, H, 1], unbounded.
    step: Tensor  # the step's length, on a log scale
    momentum: Tensor  # how much of θ's last change is repeated
    score_offset: Tensor  # see LayerState


FIRST_FOR_CLUSTERS, FIRST_FOR_ALL = Controls._fields.index("just_enough"), Controls._fields.index("step")
