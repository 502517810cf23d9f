"""Algorithm 3 of the paper."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from starnet.core.precision import inferring
from starnet.core.status import Status
from starnet.solvers.conic.step import Backend
from starnet.solvers.fast.feasibility import OrderRule, make_feasible, make_order_feasible
from starnet.solvers.inputs import admitted
from starnet.solvers.paper.beamforming import ActiveBeamforming, PassiveBeamforming, check_stopping
from starnet.solvers.paper.records import AlgorithmResult, Phase, Schedule
from starnet.solvers.paper.rounds import Rounds
from starnet.system.physics.allocation import allocate
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


class TwoLayer(nn.Module):
    """Algorithm 3. Its outer layer sets the decoding order; the inner one alternates Theorem 1, Algorithms 1 and 2.

    A baseline swaps one part: `active` for another way to set the beams, `order_rule` for another order than
    Lemma 1's, or the surface.

    >>> outcome = TwoLayer()(problem, start)
    >>> outcome.point, outcome.history
    """

    def __init__(
        self,
        backend: str | Backend = "native",
        tolerance: float = 1e-3,
        max_inner: int = 60,
        max_outer: int = 20,
        active: Any = None,
        order_rule: OrderRule | None = None,
    ) -> None:
        super().__init__()
        check_stopping(tolerance, max_inner=max_inner, max_outer=max_outer)
        self.active = active or ActiveBeamforming(backend, tolerance)
        self.passive = PassiveBeamforming(backend, tolerance)
        self.tolerance, self.max_inner, self.max_outer, self.order_rule = tolerance, max_inner, max_outer, order_rule

    @inferring
    def forward(self, problem: Problem, start: Point, surface: Surface | None = None, seed: int = 0) -> Outcome:
        """The start need not be feasible. `seed` is for the further starts that are tried if it cannot be made so."""
        surface = surface or Surface()
        problem, start = admitted(problem, start, surface)
        start = self.feasible_start(problem, start, surface, seed)
        result, history = self.outer_layer(problem, start, surface)
        return self.outcome(problem, result, history, self.order(problem, result.point))

    def feasible_start(self, problem: Problem, start: Point, surface: Surface, seed: int) -> Point:
        """The paper assumes a start that meets the minimum rates. This looks for one, beginning at `start`."""
        point = make_feasible(problem, start, surface, seed)
        return point if self.order_rule is None else make_order_feasible(problem, point, surface, self.order_rule)

    def order(self, problem: Problem, point: Point) -> Tensor:
        """[B, K]: each user's place in its cluster's decoding order."""
        return allocate(problem, point).order if self.order_rule is None else self.order_rule(problem, point)

    @staticmethod
    def outcome(problem: Problem, result: AlgorithmResult, history: Tensor, order: Tensor) -> Outcome:
        """The result's point with Theorem 1's shares under `order`, and its status."""
        outcome = Outcome.at(problem, result.point, order)
        status = torch.where(result.failed, Status.STEP_FAILED, result.unfinished * Status.ITERATION_LIMIT)
        return replace(outcome, status=outcome.status.maximum(status), sdp_solves=result.sdp_solves, history=history)

    def outer_layer(self, problem: Problem, point: Point, surface: Surface) -> tuple[AlgorithmResult, Tensor]:
        """The outer layer's result, and the sum rate [B, T] after every inner round of it."""
        order = self.order(problem, point)
        rounds = self._rounds(problem, surface, imposed=False, max_outer=self.max_outer)
        return rounds.run(point, order, allocate(problem, point, order).feasible)

    def inner_layer(
        self,
        problem: Problem,
        point: Point,
        order: Tensor,
        surface: Surface,
        imposed: bool = False,
        running: Tensor | None = None,
    ) -> AlgorithmResult:
        """Alternate under a fixed order until the sum rate settles, for the draws [B] that are `running`."""
        rounds = self._rounds(problem, surface, imposed, max_outer=None)
        running = torch.ones_like(order[:, 0], dtype=torch.bool) if running is None else running
        return rounds.run(point, order, running)[0]

    def _rounds(self, problem: Problem, surface: Surface, imposed: bool, max_outer: int | None) -> Rounds:
        """Under any order but Lemma 1's, the steps need the SIC constraints too (Proposition 1)."""
        cancellation = imposed or self.order_rule is not None

        def phases(problem: Problem) -> tuple[Phase, Phase]:
            return self.active.phase(problem, surface, cancellation), self.passive.phase(problem, surface, cancellation)

        return Rounds(problem, phases, Schedule(self.tolerance, self.max_inner, max_outer, self.order_rule))
