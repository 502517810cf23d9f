"""From a converged iterate to a point of the central path, where the solution is a smooth function of the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.solvers.conic.native import hyperbolic
from starnet.solvers.conic.native.newton import Iterate, Program
from starnet.solvers.conic.native.qr_fallback import QrNewton
from starnet.solvers.conic.native.start import cold_start
from starnet.solvers.conic.step import PENALTY

MAX_STEPS = 100
# Relative to the dual's scale. Below it, Newton's steps are smaller than their rounding errors.
LEAST_MU = 3e-9
# Distances from the path: close enough to lower μ, to differentiate, and to stop.
NEAR, CENTRAL, EXACT = 1.0, 1e-4, 1e-8
REDUCTION = 0.1
TO_BOUNDARY = 0.9


@dataclass(frozen=True, eq=False)
class PathPoint(Batch):
    """A point on its way down the central path.

    mu: [B], the last step's target
    distance: [B], from the path at `mu`
    target: [B], the μ at which the draw stops
    """

    point: Iterate
    mu: Tensor
    distance: Tensor
    target: Tensor

    @property
    def centred(self) -> Tensor:
        return (self.mu == self.target) & (self.distance < CENTRAL)


def centre(program: Program, point: Iterate, accuracy: float) -> PathPoint:
    """`point` moved onto the central path, at the least μ that `accuracy` asks for and rounding allows."""
    target = _target(program, point, accuracy)
    state = _follow_path(program, point, target, accuracy)
    # Where the minimum rates leave no room at all, the multipliers grow along the path until the penalty bounds them.
    # A draw whose μ is too small can stall before that shows, so it is centred again at the penalty's scale.
    if len(stalled := (~state.centred).nonzero()[:, 0]):
        coarser = target[stalled].clamp(min=PENALTY * _least_mu(program, accuracy))
        state = state.put(stalled, _follow_path(program[stalled], point[stalled], coarser, accuracy))
    return state


def _follow_path(program: Program, point: Iterate, target: Tensor, accuracy: float) -> PathPoint:
    """Newton steps. A draw leaves the batch when it is centred or stalls, so that no draw depends on another."""
    state = part = _first_point(program, point, target)
    running = torch.arange(len(program), device=program.bound.device)
    for _ in range(MAX_STEPS):
        part, going = _advance(program, part, accuracy)
        if not bool(going.all()):
            state = state.put(running, part)
            running, program, part = running[going], program[going], part[going]
            if len(running) == 0:
                break
    return state.put(running, part)


def _target(program: Program, point: Iterate, accuracy: float) -> Tensor:
    """μ [B], in proportion to the terms of Z, which a paid penalty makes a thousand times larger.

    Z's small eigenvalues are about μ, and are what is left when those terms cancel. The scale is a power of ten, so
    that μ is locally constant in the data and adds nothing to the derivative.
    """
    scale = 10 ** program.rows.magnitude(point.multipliers).clamp(min=1).log10().floor()
    return _least_mu(program, accuracy) * scale


def _least_mu(program: Program, accuracy: float) -> float:
    return max(accuracy / program.degree, LEAST_MU)


def _first_point(program: Program, point: Iterate, target: Tensor) -> PathPoint:
    # A small share of the cold start moves the point off any boundary, where Newton's steps would be too short.
    cold = cold_start(program)
    share = (point.gap(program).maximum(target * program.degree) / cold.gap(program)).clamp(max=1)
    point = point.moved(cold.map(torch.sub, point), share, share)
    mu = (point.gap(program) / program.degree).maximum(target)
    return PathPoint(point, mu, _distance(program, point, mu), target)


def _advance(program: Program, state: PathPoint, accuracy: float) -> tuple[PathPoint, Tensor]:
    mu = torch.where(state.distance < NEAR, (REDUCTION * state.mu).maximum(state.target), state.mu)
    newton = QrNewton(program, state.point)
    change, _ = newton.direction(newton.central_side(mu))
    primal, dual = (TO_BOUNDARY * length for length in newton.longest_steps(change, 1 / TO_BOUNDARY))
    point = state.point.moved(change, primal, dual)
    distance = _distance(program, point, mu)
    # Where the minimum rates leave almost no room, the multipliers show their true scale only on the path.
    arrived = (mu == state.target) & (distance < NEAR)
    target = torch.where(arrived, _target(program, point, accuracy).maximum(state.target), state.target)
    moved = PathPoint(point, mu, distance, target)
    # Past its quadratic convergence, Newton's method only changes the rounding errors.
    stalled = state.centred & (moved.distance > state.distance / 2)
    accepted = newton.factored & moved.distance.isfinite() & ~stalled
    return moved.where(accepted, state), accepted & ~(moved.centred & (moved.distance < EXACT))


def _distance(program: Program, point: Iterate, mu: Tensor) -> Tensor:
    """[B]: the norm of X Z / μ − I over all the cones, and of the rows' relative residual."""
    blocks = point.blocks @ point.dual_blocks
    blocks.diagonal(dim1=-2, dim2=-1).sub_(mu[:, None, None])
    scalars = point.scalars * program.dual_scalars(point.multipliers) - mu[:, None]
    squares = (
        (blocks * blocks.mT).real.sum((1, 2, 3)).abs()
        + hyperbolic.off_centre(point.pairs, program.pairs(point.multipliers), point.corner, mu)
        + scalars.square().sum(-1)
    )
    return squares.sqrt() / mu + (point.residual(program).abs() / (1 + program.bound.abs())).amax(-1)
