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
# The compact form takes fewer operator calls, but a CPU is slow at its small products unless the memory is long.
LONGEST_TWO_LOOP = 12
# A step over which the gradient fell by less than this share was too short (Wolfe's test), so the next may be longer.
STRAIGHT = 0.1
LOOK_EVERY = 12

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
    objective: ValueAndGradient,
    position: Tensor,
    radius: Tensor | float,
    iterations: int,
    stretch: bool = True,
    memory: int = MEMORY,
    known: tuple[Tensor, Tensor] | None = None,
    first_scale: Tensor | None = None,
    tolerance: float | None = None,
    compact: bool = False,
) -> tuple[Tensor, Tensor]:
    """Positions [..., D] and their values [...], none lower than at the start. radius: [..., 1], a position's size.

    Each iteration costs one evaluation and never waits for the device. A row whose trial fails Armijo's test
    stays put and shortens its step, while the others step on; the failed trial still teaches it the curvature.
    Without `stretch`, no step is longer than the quasi-Newton one. `known` is the objective at the start, if that is
    at hand. The first step is at most `first_scale` [..., 1] times the gradient. With a `tolerance`, it waits for the
    device every few iterations, and ends once no row has gained more than that in them.
    """
    value, gradient = known or objective(position)
    value, gradient = value[..., None].nan_to_num(-torch.inf), gradient.nan_to_num(0, 0, 0)
    scale = FIRST_STEP * radius / (_dot(gradient, gradient).sqrt() + 1e-12)
    scale = scale if first_scale is None else scale.fmin(first_scale)
    length = torch.ones_like(value)
    compact = compact or memory > LONGEST_TWO_LOOP or position.device.type != "cpu"
    history = _CompactForm(position, min(memory, iterations)) if compact else _TwoLoop(memory)
    longest, earlier = LONGEST_STEP * radius, value
    for iteration in range(iterations):
        if tolerance is not None and iteration % LOOK_EVERY == 0:
            if iteration and not (value - earlier > tolerance).any():
                break
            earlier = value
        step = history.direction(gradient, scale)
        step = (step * length.minimum(longest / _dot(step, step).sqrt())).nan_to_num(0, 0, 0)
        trial_value, trial_gradient = objective(position + step)
        gradient_change = (gradient - trial_gradient).nan_to_num(0, 0, 0)
        derivative = _dot(step, gradient)
        accepted = trial_value[..., None] >= value + ARMIJO * derivative.relu()

        curvature, steepness = _dot(step, gradient_change), _dot(gradient_change, gradient_change)
        curved = (curvature > 1e-12) & (steepness > 1e-20)
        history.append(step, gradient_change, torch.where(curved, curvature, torch.inf))
        scale = torch.where(curved, curvature / steepness, scale * (1 + accepted))
        straight = accepted & (curvature < STRAIGHT * derivative) & stretch
        length = torch.where(accepted, length * 4, length * 0.3).clamp(1e-6, 1e3)
        length = torch.where(straight, length, length.clamp(max=1))
        position, gradient = position + step * accepted, gradient - gradient_change * accepted
        value = torch.where(accepted, trial_value[..., None], value)
    return position, value[..., 0]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


class _TwoLoop:
    """The last steps s and gradient changes y of every row, and Nocedal's two-loop recursion over them."""

    def __init__(self, memory: int) -> None:
        self.pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=memory)

    def append(self, step: Tensor, gradient_change: Tensor, curvature: Tensor) -> None:
        """A pair of infinite curvature s·y has no effect."""
        self.pairs.append((step, gradient_change, curvature.reciprocal()))

    def direction(self, gradient: Tensor, scale: Tensor) -> Tensor:
        direction, amounts = gradient.clone(), []
        for step, gradient_change, inverse_curvature in reversed(self.pairs):
            amounts.append(_dot(step, direction).mul_(inverse_curvature))
            direction.addcmul_(gradient_change, amounts[-1], value=-1)
        direction *= scale
        for step, gradient_change, inverse_curvature in self.pairs:
            amount = amounts.pop().addcmul_(_dot(gradient_change, direction), inverse_curvature, value=-1)
            direction.addcmul_(step, amount)
        return direction


class _CompactForm:
    """The same directions by batched products, after Byrd, Nocedal and Schnabel (1994).

    With R the upper triangle of S Yᵀ and P = R⁻¹ S, the first loop's coefficients are a = P g, and the direction is
    r + Pᵀ (diag(R) a − Y r) with r = scale · (g − Yᵀ a). So the operator calls do not grow with the memory. A new pair
    changes P by rank one, and no row of P depends on an older one, so the newest may overwrite the oldest.
    """

    def __init__(self, position: Tensor, memory: int) -> None:
        rows, size = position.shape[:-1].numel(), position.shape[-1]
        self.solved, self.changes = position.new_zeros(2, rows, memory, size)
        self.curvatures, self.count = position.new_zeros(rows, 1, memory), 0

    def append(self, step: Tensor, gradient_change: Tensor, curvature: Tensor) -> None:
        row, change = self._rows(step / curvature), self._rows(gradient_change)
        solved, place = self.solved[:, : self.count], self.count % self.solved.shape[1]
        solved.addcmul_(change.bmm(solved.mT).mT, row, value=-1)
        self.solved[:, place : place + 1], self.changes[:, place : place + 1] = row, change
        self.curvatures[:, :, place : place + 1] = self._rows(curvature.nan_to_num(0, 0, 0))
        self.count += 1

    def direction(self, gradient: Tensor, scale: Tensor) -> Tensor:
        solved, changes, row = self.solved[:, : self.count], self.changes[:, : self.count], self._rows(gradient)
        amounts = row.bmm(solved.mT)
        rest = (row - amounts.bmm(changes)).mul_(self._rows(scale))
        corrections = amounts.mul_(self.curvatures[..., : self.count]).sub_(rest.bmm(changes.mT))
        return rest.add_(corrections.bmm(solved)).view(gradient.shape)

    @staticmethod
    def _rows(value: Tensor) -> Tensor:
        return value.reshape(-1, 1, value.shape[-1])
