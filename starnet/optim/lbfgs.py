"""Limited-memory BFGS on every row of a tensor at once, each with its own line search."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from starnet.core.precision import in_inference_mode

ARMIJO = 1e-4
# Moves are measured against the radius.
FIRST_STEP = 0.1
LONGEST_STEP = 0.5
MEMORY = 6
# A step over which the gradient fell by less than this share was too short (Wolfe's test), so the next may be longer.
STRAIGHT = 0.1

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]


def with_gradient(function: Callable[[Tensor], Tensor]) -> ValueAndGradient:
    """A function of rows [..., D] → [...], with its gradient by autograd."""

    def both(position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = position.detach().clone().requires_grad_()
            value = function(leaf)
            (gradient,) = torch.autograd.grad(value.sum(), leaf)
        return value.detach(), gradient

    return lambda position: in_inference_mode(False, lambda: both(position))


def maximise(
    objective: ValueAndGradient, position: Tensor, radius: Tensor | float, iterations: int, stretch: bool = True
) -> tuple[Tensor, Tensor]:
    """Positions [..., D] and their values [...], none lower than at the start. radius: [..., 1], a position's size.

    Each iteration costs one evaluation and never waits for the device. A row whose trial fails Armijo's test
    stays put and shortens its step, while the others step on; the failed trial still teaches it the curvature.
    Without `stretch`, no step is longer than the quasi-Newton one.
    """
    value, gradient = objective(position)
    value, gradient = value[..., None].nan_to_num(-torch.inf), gradient.nan_to_num(0, 0, 0)
    scale = FIRST_STEP * radius / (_dot(gradient, gradient).sqrt() + 1e-12)
    length = torch.ones_like(value)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)
    for _ in range(iterations):
        step = _direction(gradient, scale, history)
        step = (step * length.minimum(LONGEST_STEP * radius / _dot(step, step).sqrt())).nan_to_num(0, 0, 0)
        trial_value, trial_gradient = objective(position + step)
        gradient_change = (gradient - trial_gradient).nan_to_num(0, 0, 0)
        derivative = _dot(step, gradient)
        accepted = trial_value[..., None] >= value + ARMIJO * derivative.relu()

        curvature, steepness = _dot(step, gradient_change), _dot(gradient_change, gradient_change)
        curved = (curvature > 1e-12) & (steepness > 1e-20)
        history.append((step, gradient_change, torch.where(curved, 1 / curvature, 0)))
        scale = torch.where(curved, curvature / steepness, scale * (1 + accepted))
        straight = accepted & (curvature < STRAIGHT * derivative) & stretch
        length = torch.where(accepted, length * 4, length * 0.3).clamp(1e-6, 1e3)
        length = torch.where(straight, length, length.clamp(max=1))
        position, gradient = position + step * accepted, gradient - gradient_change * accepted
        value = torch.where(accepted, trial_value[..., None], value)
    return position, value[..., 0]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _direction(gradient: Tensor, scale: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion."""
    direction, amounts = gradient.clone(), []
    for step, gradient_change, inverse_curvature in reversed(history):
        amounts.append(_dot(step, direction) * inverse_curvature)
        direction.addcmul_(gradient_change, amounts[-1], value=-1)
    direction *= scale
    for step, gradient_change, inverse_curvature in history:
        direction.addcmul_(step, amounts.pop() - _dot(gradient_change, direction) * inverse_curvature)
    return direction
