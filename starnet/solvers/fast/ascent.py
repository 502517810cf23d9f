"""One round of the ascent in PyTorch, with gradients by autograd. It is the kernel's reference, on any device."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from starnet.core.batch import normalise, power
from starnet.kernels import runtime
from starnet.optim.lbfgs import maximise, with_gradient
from starnet.solvers.fast.penalised import PenalisedObjective, Terms, as_complex, as_real
from starnet.solvers.fast.preconditioner import NEWTON_STEP, Anchor
from starnet.system.physics.problem import Problem
from starnet.system.physics.rates import combined_channels, effective_sinr


class _Tabulated(Problem):
    """Within a round the users' groups cannot change, so they are worked out once and not in every evaluation."""

    member = cached_property(vars(Problem)["member"].fget)
    mates = cached_property(vars(Problem)["mates"].fget)
    interferes = cached_property(vars(Problem)["interferes"].fget)
    user_weight = cached_property(vars(Problem)["user_weight"].fget)


class AscentRound:
    """The penalised objective in the coordinates of one round, which begins at `position` [B, S, D].

    They are the position's, with offsets in place of the beams, followed by the received signals' offsets.
    """

    def __init__(self, penalised: PenalisedObjective, position: Tensor, terms: Terms) -> None:
        problem = _Tabulated(**vars(penalised.problem))
        self.penalised, self.terms = replace(penalised, problem=problem), terms
        self.first_beams, theta, extras = penalised.split(position)
        self.sizes = [*penalised.sizes[:2], extras.shape[-1], 2 * problem.users * problem.clusters]
        self.start = torch.nn.functional.pad(position[..., self.sizes[0] :], (self.sizes[0], self.sizes[3]))
        self.beam_scale = (power(self.first_beams).sum((-2, -1), keepdim=True) / problem.elements).sqrt()
        self.anchor = self._anchor(theta, extras) if terms.preconditioned else None

    def _anchor(self, theta: Tensor, extras: Tensor) -> Anchor:
        penalised, theta = self.penalised, self.penalised.project(theta, self.terms.projected)
        point = penalised.point(self.first_beams, theta, extras)
        sinr = effective_sinr(penalised.problem, point)
        _, by_sinr = with_gradient(lambda sinr: penalised.value(point, extras, self.terms, sinr))(sinr)
        priorities = (by_sinr * sinr).nan_to_num(0, 0, 0)
        return Anchor.at(penalised.problem, point, penalised.level(self.first_beams, extras), theta, priorities)

    def run(self, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """The position after so many iterations, and its values before and after."""
        first = self.value_and_gradient(self.start)
        most = None if self.anchor is None else NEWTON_STEP * self.penalised.problem.elements / self.anchor.priority
        found, value = maximise(
            self.value_and_gradient,
            self.start,
            self.penalised.radius,
            iterations,
            self.terms.stretch,
            known=first,
            first_scale=most,
            compact=runtime.is_accelerator(self.start.device),
        )
        others = found[..., self.sizes[0] : -self.sizes[3]]
        # Where the anchor is not a number, nothing was accepted.
        beams = self._decode(found)[0].where((value > first[0])[..., None, None], self.first_beams)
        return torch.cat([as_real(beams), others], -1), first[0], value

    def value_and_gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = with_gradient(self.value)(coordinates)
        if not (self.terms.hold_directions or self.terms.hold_theta):
            return value, gradient
        beams, theta, *others = gradient.split(self.sizes, -1)
        if self.terms.hold_directions:
            directions = normalise(self.first_beams, -1)
            along = (as_complex(beams, directions.shape[-2]) * directions.conj()).real.sum(-1, keepdim=True)
            beams = as_real(along * directions)
        return value, torch.cat([beams, theta * (not self.terms.hold_theta), *others], -1)

    def value(self, coordinates: Tensor) -> Tensor:
        penalised, terms = self.penalised, self.terms
        beams, theta, extras, combined = self._decode(coordinates)
        point = penalised.point(beams, theta, extras)
        # The fit's channels serve again, unless the surface has changed the coefficients since.
        received = combined @ point.beams.mT if combined is not None and point.theta is theta else None
        value = penalised.value(point, extras, terms, effective_sinr(penalised.problem, point, received))
        if terms.proximal_weight:
            value = value - terms.proximal_weight * power(theta - penalised.project(theta).detach()).sum((-2, -1))
        return value

    def _decode(self, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The raw beams, the projected coefficients, the other numbers, and the channels that the beams were fit to."""
        problem, anchor = self.penalised.problem, self.anchor
        offset, theta, extras, received = coordinates.split(self.sizes, -1)
        offset, theta = as_complex(offset, problem.clusters), as_complex(theta, 2)
        theta = self.penalised.project(theta, self.terms.projected)
        if anchor is None:
            return self.first_beams + self.beam_scale * offset, theta, extras, None
        combined = combined_channels(problem, theta if anchor.gain is None else theta * anchor.gain)
        return anchor.fit(combined, offset, as_complex(received, problem.users)), theta, extras, combined
