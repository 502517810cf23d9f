"""A fixed number of the paper's steps, differentiable end to end."""

import math
import warnings
from collections.abc import Collection
from numbers import Real

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise, per_draw, power
from starnet.core.precision import full_precision
from starnet.errors import GradientWarning, InputError, check_whole
from starnet.solvers.conic.backends import make_backend
from starnet.solvers.conic.eigen import best_received_vectors, has_distinct_top, principal_vectors, top_eigenpair
from starnet.solvers.conic.formulation import Links, SurfaceLayout, active_step, lift_beams, outer, passive_step
from starnet.solvers.conic.step import Step
from starnet.solvers.inputs import checked
from starnet.solvers.paper.beamforming import check_finite
from starnet.system.physics.allocation import Allocation, allocation_at
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import combined_channels
from starnet.system.surfaces import Surface, make_surface

# What each back end needs for gradients good to 1e-3: SCS's error is noise, the native one's a smooth bias.
ACCURACY = {"native": 1e-6, "cvxpylayers": 1e-9}
UNTRUSTED = (
    "a convex step of Unrolled did not converge or is ill-conditioned; leave these draws out of the loss, "
    "or start them nearer to a feasible point"
)


class Unrolled(nn.Module):
    """`rounds` times: Theorem 1, `active_steps` SCA steps, and one relaxation step for each of `epsilons`.

    Gradients flow from the returned point and its allocation to the channels and the start. Unlike Algorithm 3, the
    schedule is fixed and no result is rejected for being worse, so the map is piecewise smooth. A draw whose step
    fails keeps its blocks, and a `GradientWarning` names every draw whose gradient cannot be trusted. The work and
    the results are in double precision, whatever the inputs'.
    """

    def __init__(
        self,
        rounds: int = 2,
        active_steps: int = 1,
        epsilons: tuple[float, ...] = (0.9, 0.99),
        backend: str = "native",
        accuracy: float | None = None,
        surface: str | Surface = "es",
    ) -> None:
        super().__init__()
        check_whole(rounds=rounds, active_steps=active_steps)
        if not (isinstance(epsilons, Collection) and all(0 <= epsilon < 1 for epsilon in epsilons)):
            raise InputError(f"epsilons: expected a list of values from 0 to just below 1, found {epsilons}")
        if accuracy and not (isinstance(accuracy, Real) and 0 < accuracy < math.inf):
            raise InputError(f"accuracy: expected a positive number, found {accuracy!r}")
        self.rounds, self.active_steps, self.epsilons = rounds, active_steps, epsilons
        self.backend = make_backend(backend, accuracy or ACCURACY.get(backend, 0), differentiable=True)
        self.surface = _ideal_surface(surface)

    @full_precision()
    def forward(self, problem: Problem, start: Point, surface: str | Surface | None = None) -> tuple[Point, Allocation]:
        """`surface` overrides the module's own for this call."""
        surface = self.surface if surface is None else _ideal_surface(surface)
        problem, start = checked(problem, start, surface)
        problem, start = problem.map(_for_autograd), start.map(_for_autograd)
        _check_start(start)
        layout = SurfaceLayout.build(problem, surface)
        point = Point(start.beams if self.rounds else _within_budget(start.beams), surface.relax(start.theta))
        trusted = torch.ones(len(problem), dtype=torch.bool, device=problem.device)
        for _ in range(self.rounds):
            links = Links.build(problem, allocation_at(problem, point))
            point, trusted = self._active(problem, links, point, trusted)
            point, trusted = self._passive(problem, links, point, trusted, layout)
        allocation = allocation_at(problem, point)
        if allocation.sum_rate.requires_grad and not bool(trusted.all()):
            warnings.warn(GradientWarning((~trusted).nonzero()[:, 0].tolist(), UNTRUSTED), stacklevel=1)
        return point, allocation

    def _active(self, problem: Problem, links: Links, point: Point, trusted: Tensor) -> tuple[Point, Tensor]:
        lifting, blocks = lift_beams(problem, point.theta), outer(point.beams)
        for _ in range(self.active_steps):
            blocks, trusted = self._step(active_step(lifting, lifting.rate_rows(links, blocks)), blocks, trusted)
        own_users = problem.member.mT[..., None] * combined_channels(problem, point.theta)[:, None]
        beams, unique = best_received_vectors(blocks, own_users, point.beams)
        return Point(normalise(beams, (1, 2)), point.theta), trusted & unique.all(-1)

    def _passive(
        self, problem: Problem, links: Links, point: Point, trusted: Tensor, layout: SurfaceLayout
    ) -> tuple[Point, Tensor]:
        lifting, vectors = layout.lift(problem, point.beams), layout.vectors(point)
        blocks = outer(vectors)
        for value in self.epsilons:
            epsilon = problem.min_rate.new_full(vectors.shape[:2], value)
            step = passive_step(layout, lifting, lifting.rate_rows(links, blocks), top_eigenpair(blocks)[1], epsilon)
            blocks, trusted = self._step(step, blocks, trusted)
            trusted = trusted & has_distinct_top(blocks).all(-1)
        return Point(point.beams, layout.coefficients(principal_vectors(blocks, vectors))), trusted

    def _step(self, step: Step, blocks: Tensor, trusted: Tensor) -> tuple[Tensor, Tensor]:
        """The next blocks, and [B] whose gradients can still be trusted."""
        result = self.backend(step)
        blocks = torch.where(per_draw(result.converged, blocks), result.blocks, blocks)
        return blocks, trusted & result.trusted


def _ideal_surface(choice: str | Surface) -> Surface:
    surface = make_surface(choice) if isinstance(choice, str) else choice
    if not isinstance(surface, Surface):
        raise InputError(f"surface: expected a name or a Surface, found {choice!r}")
    if not surface.ideal:
        found = f"'{surface.name}'" + ("" if surface.bits is None else f" with bits={surface.bits}")
        raise InputError(
            f"surface: Unrolled takes 'es', 'reflect' or 'split' with continuous phases, found {found}, "
            "whose constraints the convex steps cannot express"
        )
    return surface


def _for_autograd(value: Tensor) -> Tensor:
    """In double precision, and fit for autograd even if it was made under inference mode."""
    dtype = torch.promote_types(value.dtype, torch.float64) if value.is_floating_point() or value.is_complex() else None
    return value.to(dtype=dtype, copy=value.is_inference())


def _check_start(start: Point) -> None:
    for name, value in (("beams", start.beams), ("theta", start.theta)):
        if not value.is_complex():
            raise InputError(f"start.{name}: expected a complex tensor, found {value.dtype}")
        check_finite(f"start.{name}", value)


def _within_budget(beams: Tensor) -> Tensor:
    return beams * power(beams).sum((1, 2), keepdim=True).clamp(min=1).rsqrt()
