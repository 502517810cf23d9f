"""The paper's active and passive beamforming problems, (25) and (31), written as steps.

A step is built in three parts. `Links` say which received powers make up each SINR. A `Lifting` makes those powers
linear in the matrices W_c or U_p. `Lifting.rate_rows` bounds each rate from below, at the present matrices.
Equation numbers are those of arXiv 2106.03001.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from starnet.core.batch import Batch, phase
from starnet.errors import InputError
from starnet.solvers.conic.step import Step
from starnet.system.physics.allocation import Allocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import combined_channels, decoded_later
from starnet.system.surfaces import Surface

# Below this SINR a link counts as having no power.
LEAST_SINR = 1e-9


@dataclass(frozen=True, eq=False)
class Links(Batch):
    """L pairs of a decoder and a message, with order and power shares fixed.

    Under Lemma 1's order, link k is simply user k decoding its own message.

    decoder, message: [B, L] users
    own: [B, L, C], 1 for the beam that carries the message
    shares: [B, 2, L], of that beam's power: the message's, and that of the messages which are not yet cancelled
    min_rate, weight: [B, L], of the message
    """

    decoder: Tensor
    message: Tensor
    own: Tensor
    shares: Tensor
    min_rate: Tensor
    weight: Tensor

    @classmethod
    def build(cls, problem: Problem, allocation: Allocation, count: int | None = None) -> "Links":
        """Each user decoding its own message and, with a `count` above K, every message that it must cancel."""
        later = decoded_later(problem, allocation.order)
        users = problem.users
        count = count or users
        # Entry (k, j) of `pairs` says that user j decodes message k. Draws with fewer links get ones without power.
        pairs = (torch.eye(users, dtype=torch.bool, device=problem.device) | (later & (count > users))).flatten(1)
        chosen = (~pairs).byte().argsort(dim=1, stable=True)[:, :count]
        message, decoder = chosen // users, chosen % users
        own = problem.member.take_along_dim(message[..., None], 1).to(allocation.shares.dtype)
        shares = allocation.shares.gather(1, message) * pairs.gather(1, chosen)
        uncancelled = (later * allocation.shares[:, None, :]).sum(-1).gather(1, message)
        return cls(
            decoder,
            message,
            own,
            torch.stack([shares, uncancelled], 1),
            problem.min_rate.gather(1, message),
            problem.user_weight.gather(1, message),
        )

    @staticmethod
    def count(problem: Problem, cancellation: bool) -> int:
        """The links of the draw that has most."""
        return (int(problem.mates.sum((1, 2)).max()) + problem.users) // 2 if cancellation else problem.users

    @property
    def beams(self) -> Tensor:
        """[B, 2, L, C]: 1 for the link's own beam, and then for the others."""
        return torch.stack([self.own, 1 - self.own], 1)

    @property
    def weights(self) -> Tensor:
        """[B, 2, L, C]: how much of each beam's power at the decoder counts as signal, and as interference."""
        return torch.addcmul(pad(1 - self.own[:, None], (0, 0, 0, 0, 1, 0)), self.own[:, None], self.shares[..., None])

    def powers(self, received: Tensor) -> tuple[Tensor, Tensor]:
        """The signal 1/A of (19) and the interference plus noise B of (20), each [B, L], from powers [B, K, C]."""
        at_users = received.take_along_dim(self.decoder[..., None], 1)
        signal, interference = (self.weights * at_users[:, None]).sum(-1).unbind(1)
        return signal, interference + 1

    def limiting(self, sinr: Tensor) -> Tensor:
        """[B, L]: of the live links that carry one message, the one with the least SINR."""
        live = self.shares[:, 0] > 0
        rank = torch.where(live, sinr, torch.inf).argsort(dim=1, stable=True).argsort(1)
        rivals = self.message[:, :, None] == self.message[:, None, :]
        return ~(rivals & (rank[:, None, :] < rank[:, :, None])).any(-1)

    def sum_rate(self, received: Tensor) -> Tensor:
        """[B]: the objective of Algorithms 1 and 2, the weighted sum of the rates (21) over the limiting links."""
        signal, interference = self.powers(received)
        sinr = signal / interference
        return (self.weight * self.limiting(sinr) * torch.log2(1 + sinr)).sum(-1)


def taylor_bound(sinr: Tensor) -> tuple[Tensor, Tensor]:
    """R0 and c in (24),  log2(1 + 1/(AB)) ≥ R0 − c (A/A0 − 1) − c (B/B0 − 1),  where sinr = 1/(A0 B0)."""
    return torch.log2(1 + sinr), sinr / (1 + sinr) / math.log(2)


class RateRows(NamedTuple):
    """The signal rows and then the rate rows of a step. coef: [B, 2L, J, R]. bound: [B, 2L]. reward: [B, L]."""

    coef: Tensor
    bound: Tensor
    reward: Tensor


@dataclass(frozen=True, eq=False)
class Lifting(Batch):
    """Received powers as linear functions of the blocks: term (j, r) is v_jrᴴ X_j v_jr.

    vectors: [B, J, n, R]
    place: [B, J, R], the index k·C + c of the received power that each term is; K·C marks padding
    """

    vectors: Tensor
    place: Tensor
    users: int
    clusters: int

    def terms(self, blocks: Tensor) -> Tensor:
        """[B, J, R]."""
        return (self.vectors.conj() * (blocks @ self.vectors)).real.sum(-2).clamp(min=0)

    def received(self, blocks: Tensor) -> Tensor:
        """Tr(X H) for every user and beam: [B, K, C]."""
        forms = self.terms(blocks).flatten(1)
        powers = forms.new_zeros(len(forms), self.users * self.clusters + 1)
        return powers.scatter_add(1, self.place.flatten(1), forms)[:, :-1].unflatten(1, (self.users, self.clusters))

    def by_term(self, links: Links, by_beam: Tensor) -> Tensor:
        """Values [B, 2, L, C] for the beams at each link's decoder, as values [B, 2, L, J, R] for the terms."""
        user, beam = self.place[:, None] // self.clusters, (self.place % self.clusters).flatten(1)[:, None, None]
        both = by_beam.take_along_dim(beam, -1)
        return both.unflatten(-1, self.place.shape[1:]) * (user == links.decoder[..., None, None])[:, None]

    def rate_rows(self, links: Links, blocks: Tensor) -> RateRows:
        """The bound (24) on each rate, expanded at `blocks`, as the two rows of each link in a `Step`.

        With the signal S and the interference plus noise B divided by their values there, they read s = S and
        1/s + B + z ≤ 2 + (R0 − min_rate) / c. The noise's part of B is moved into the bound. The reward of z is c.
        """
        signal, interference = links.powers(self.received(blocks))
        # A link without power has A = ∞; it becomes the rows s = 1, 1/s + z = 2, which bind nothing.
        live = signal > LEAST_SINR * interference
        signal = torch.where(live, signal, 1)
        rate, slope = taylor_bound(signal / interference)
        scale = torch.stack([-1 / signal, 1 / interference], 1) * live[:, None]
        limit = torch.where(live, 2 + (rate - links.min_rate) / slope - 1 / interference, 2)
        weight = links.weight / links.weight.amax(-1, keepdim=True).clamp(min=1e-300)
        reward = weight * slope * (live & links.limiting(torch.where(live, signal / interference, 0)))
        coef = (self.by_term(links, links.weights) * scale[..., None, None]).flatten(1, 2)
        return RateRows(coef, torch.cat([(~live).to(limit.dtype), limit], 1), reward)


def outer(vectors: Tensor) -> Tensor:
    """x xᴴ."""
    return vectors[..., :, None] * vectors[..., None, :].conj()


def lift_beams(problem: Problem, theta: Tensor) -> Lifting:
    """Blocks W_c = w_c w_cᴴ, with |h_k w_c|² = h_k W_c h_kᴴ for every user's combined channel h_k."""
    users, clusters = problem.users, problem.clusters
    vectors = combined_channels(problem, theta).mH.resolve_conj()[:, None].expand(-1, clusters, -1, -1)
    place = torch.arange(users * clusters, device=problem.device).view(users, clusters).T
    return Lifting(vectors, place.expand(len(problem), -1, -1), users, clusters)


def active_step(lifting: Lifting, rate_rows: RateRows) -> Step:
    """Problem (25), one step of Algorithm 1: the rate rows and Σ Tr W_c ≤ 1, without the rank constraint."""
    (coef, bound, reward), size = rate_rows, lifting.vectors.shape[2]
    coef = pad(coef, (0, size, 0, 0, 0, 1))
    coef[:, -1, :, -size:] = 1
    return Step(lifting.vectors, coef, pad(bound, (0, 1), value=1), reward, soft=0, hard=1)


@dataclass(frozen=True, eq=False)
class SurfaceLayout:
    """Which coefficient each entry of the blocks U_p = u_p u_pᴴ stands for, with u = conj(θ).

    A block holds the elements that can serve its side, and then entries fixed at modulus 1: one that carries the
    direct link, and padding where the sides differ in size.

    entries: [J, n], an element's index, M for the direct link, or M + 1 for padding
    energy_rows: [E, J, n], the diagonal entries that must sum to 1
    terms: R, the received powers on the side that has most
    """

    surface: Surface
    entries: Tensor
    energy_rows: Tensor
    elements: int
    direct: bool
    terms: int

    @classmethod
    def build(cls, problem: Problem, surface: Surface) -> "SurfaceLayout":
        """A reflecting surface without a direct link needs only one block."""
        elements, direct = problem.elements, problem.direct is not None
        sides = surface.sides(elements, problem.device)
        if not (direct or sides.any()):
            raise InputError(f"the surface '{surface.name}' has no element on either side, and there is no direct link")
        sides = sides[: 2 if direct or bool(sides[1].any()) else 1]
        entries = torch.where(sides, torch.arange(elements, device=problem.device), elements + 1)
        entries = pad(entries.sort().values[:, : int(sides.sum(1).max())], (0, direct), value=elements)
        # An element's entries on the two sides share an energy row. Each fixed entry has a row to itself.
        private = elements + torch.arange(entries.numel(), device=problem.device).view_as(entries)
        row = torch.where(entries < elements, entries, private).unique(return_inverse=True)[1]
        terms = max(int(problem.on_side[:, : len(sides)].sum(-1).max()) * problem.clusters, 1)
        return cls(surface, entries, one_hot(row).permute(2, 0, 1).double(), elements, direct, terms)

    def lift(self, problem: Problem, beams: Tensor) -> Lifting:
        """(26): |g_kᴴ Θ F w_c|² = vᴴ U_p v, for the cascaded channel v = diag(g_kᴴ) F w_c of each user on side p."""
        users, clusters, sides = problem.users, problem.clusters, len(self.entries)
        cascade = problem.outgoing[:, :, None] * (beams @ problem.incoming.mT)[:, None]
        bypass = torch.zeros_like(cascade[..., 0]) if problem.direct is None else problem.direct @ beams.mT
        cascade = pad(torch.cat([cascade, bypass[..., None]], -1).flatten(1, 2), (0, 1, 0, 1))
        present = problem.on_side[:, :sides].repeat_interleave(clusters, -1)
        place = torch.where(present, torch.arange(users * clusters, device=problem.device), users * clusters)
        place = place.sort().values[..., : self.terms]
        vectors = cascade[:, None].take_along_dim(place[..., None], 2).take_along_dim(self.entries[None, :, None], 3)
        return Lifting(vectors.mT.contiguous(), place, users, clusters)

    def vectors(self, point: Point) -> Tensor:
        """u: [B, J, n]."""
        theta = pad(point.theta[:, : len(self.entries)], (0, 2), value=1)
        return theta.take_along_dim(self.entries[None], 2).conj().resolve_conj()

    def coefficients(self, vectors: Tensor) -> Tensor:
        """Allowed coefficients [B, 2, M] near the vectors u [B, J, n]."""
        if self.direct:
            # U fixes u only up to a phase, and the direct link's entry must be 1.
            vectors = vectors * phase(vectors[..., -1:]).conj()
        theta = vectors.new_zeros(*vectors.shape[:2], self.elements + 2)
        theta = theta.scatter_add(2, self.entries.expand_as(vectors), vectors.conj())[..., : self.elements]
        return self.surface.relax(pad(theta, (0, 0, 0, 2 - len(self.entries))))


def passive_step(
    layout: SurfaceLayout, lifting: Lifting, rate_rows: RateRows, leading: Tensor, epsilon: Tensor
) -> Step:
    """Problem (31), one step of Algorithm 2: the rate rows, ε_p Tr U_p ≤ e_pᴴ U_p e_p, and energy conservation.

    leading: [B, J, n], the unit top eigenvectors e_p of the last blocks. epsilon: [B, J].
    """
    draws, sides, size = leading.shape
    rate_coef, bound, reward = rate_rows
    terms = rate_coef.shape[-1]
    rank = pad(pad(epsilon[..., None].expand(-1, -1, size), (1, 0), value=-1), (terms, 0))
    rank = rank[:, :, None] * torch.eye(sides, dtype=rank.dtype, device=rank.device)[..., None]
    energy = pad(layout.energy_rows, (terms + 1, 0)).expand(draws, -1, -1, -1)
    return Step(
        torch.cat([lifting.vectors, leading[..., None]], -1),
        torch.cat([pad(rate_coef, (0, 1 + size)), rank, energy], 1),
        pad(pad(bound, (0, sides)), (0, energy.shape[1]), value=1),
        reward,
        soft=sides,
        hard=0,
    )
