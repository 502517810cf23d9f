"""Limited-memory BFGS on every row of a tensor at once, each with its own line search."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from starnet.core.precision import in_inference_mode

ARMIJO = 1e-4
# Moves are measured against the radius.
FIRST_MOVE = 0.1
LONGEST_MOVE = 0.5
MEMORY = 6
# A move over which the slope fell by less than this share was too short (Wolfe's test), so the next may be longer.
STRAIGHT = 0.1

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]


def with_slope(function: Callable[[Tensor], Tensor]) -> Slopes:
    """A function of rows [..., D] → [...], with its gradient by autograd."""

    def both(position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = position.detach().clone().requires_grad_()
            value = function(leaf)
            (slope,) = torch.autograd.grad(value.sum(), leaf)
        return value.detach(), slope

    return lambda position: in_inference_mode(False, lambda: both(position))


def ascend(
    objective: Slopes, position: Tensor, radius: Tensor | float, iterations: int, stretch: bool = True
) -> tuple[Tensor, Tensor]:
    """Positions [..., D] and their values [...], none lower than at the start. radius: [..., 1], a position's size.

    Each iteration costs one evaluation and never waits for the device. A row whose trial fails Armijo's test
    stays put and shortens its step, while the others move on; the failed trial still teaches it the curvature.
    Without `stretch`, no step is longer than the quasi-Newton one.
    """
    value, slope = objective(position)
    value, slope = value[..., None].nan_to_num(-torch.inf), slope.nan_to_num(0, 0, 0)
    scale = FIRST_MOVE * radius / (_dot(slope, slope).sqrt() + 1e-12)
    length = torch.ones_like(value)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)
    for _ in range(iterations):
        move = _direction(slope, scale, history)
        move = (move * length.minimum(LONGEST_MOVE * radius / _dot(move, move).sqrt())).nan_to_num(0, 0, 0)
        trial_value, trial_slope = objective(position + move)
        fall = (slope - trial_slope).nan_to_num(0, 0, 0)
        promise = _dot(move, slope)
        accepted = trial_value[..., None] >= value + ARMIJO * promise.relu()

        curvature, steepness = _dot(move, fall), _dot(fall, fall)
        curved = (curvature > 1e-12) & (steepness > 1e-20)
        history.append((move, fall, torch.where(curved, 1 / curvature, 0)))
        scale = torch.where(curved, curvature / steepness, scale * (1 + accepted))
        straight = accepted & (curvature < STRAIGHT * promise) & stretch
        length = torch.where(accepted, length * 4, length * 0.3).clamp(1e-6, 1e3)
        length = torch.where(straight, length, length.clamp(max=1))
        position, slope = position + move * accepted, slope - fall * accepted
        value = torch.where(accepted, trial_value[..., None], value)
    return position, value[..., 0]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _direction(slope: Tensor, scale: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion."""
    direction, amounts = slope.clone(), []
    for move, fall, inverse_curvature in reversed(history):
        amounts.append(_dot(move, direction) * inverse_curvature)
        direction.addcmul_(fall, amounts[-1], value=-1)
    direction *= scale
    for move, fall, inverse_curvature in history:
        direction.addcmul_(move, amounts.pop() - _dot(fall, direction) * inverse_curvature)
    return direction
