"""Algorithm 3 with its rounds in the kernel. The draws are packed once, and only the outer layer is left to Python."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.kernels import runtime
from starnet.kernels.records import Rows
from starnet.solvers.conic.formulation import Lifting, SurfaceLayout
from starnet.solvers.paper.iteration import ConvexIteration
from starnet.solvers.paper.records import RATE_SLACK, DrawState, Schedule, relative_change
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import decoded_later, effective_sinr
from starnet.system.surfaces import Surface


def serves(state: DrawState, active: Any, passive: Any, schedule: Schedule) -> bool:
    """The kernel knows Algorithm 3 itself on a passive surface. Of a baseline it takes only Algorithms 1 and 2."""
    problem = state.problem
    return (
        all(isinstance(phase, ConvexIteration) and phase.suits_kernel for phase in (active, passive))
        and schedule.max_outer is not None
        and schedule.order_rule is None
        and type(passive.layout.surface).relax is Surface.relax
        and passive.layout.terms >= problem.clusters
        and problem.amplifier is None
        and state.point.time_share is None
        and runtime.enabled(problem.device)
    )


def rounds(state: DrawState, active: Any, passive: Any, schedule: Schedule) -> Iterator[tuple[DrawState, Tensor]]:
    """After each round, the feasible draws' state, and [B] which go on. Only the last state holds their new point.

    Sorting by Lemma 1 never lowers the rate, so the latest point is also the best.
    """
    assert schedule.max_outer is not None
    launches, draws = _prepare(state, active, passive, schedule)
    going, live = torch.ones_like(state.failed), len(state)
    while live:
        for index, launch in enumerate(launches):
            found = launch(draws=draws, share=live / len(state))
            launches[index] = functools.partial(launch, runs=found["runs"].array, hints=found["hints"].array)
            draws = found["draws"].array
        rows = found["draws"]
        merit, order_ended = rows["merit"][:, 0].clone(), going & (rows["inner"][:, 0] == 0)
        rose = relative_change(merit, state.best_merit) >= schedule.tolerance
        state = replace(
            state,
            sdp_solves=rows["sdp_solves"][:, 0].long(),
            rounds=state.rounds + going,
            outer=state.outer + order_ended,
            unfinished=rose.where(order_ended, state.unfinished),
            merit=merit.maximum(state.best_merit),
            best_merit=merit.maximum(state.best_merit).where(order_ended, state.best_merit),
        )
        going = going & (~order_ended | (rose & (state.outer < schedule.max_outer)))
        rows["live"][:, 0] = going
        if not (live := int(going.sum())):
            point = _point(rows, passive.layout)
            state = replace(state, point=point, best=point, failed=rows["failed"][:, 0] > 0)
        yield state, going


def _prepare(state: DrawState, active: Any, passive: Any, schedule: Schedule) -> tuple[list[Any], Any]:
    """The launches of Algorithms 1 and 2, and the fields of the kernel's `Draw`."""
    problem, point, layout, clusters = state.problem, state.point, passive.layout, state.problem.clusters
    beams, surface = (phase.enter(state.draws, problem, point, state.allocation) for phase in (active, passive))
    # [B, J, U]: the users of each side, padded with K. Algorithm 1 takes its vectors in this sequence too.
    users = surface.lifting.place[..., ::clusters] // clusters
    place = users.flatten(1)[:, None] * clusters + torch.arange(clusters, device=problem.device)[:, None]
    vectors = point.beams.new_zeros(len(state), clusters, problem.antennas, place.shape[-1])
    beams = replace(beams, lifting=Lifting(vectors, place, problem.users, clusters))
    channels = _channels(problem, layout, users)
    sizes = dict(zip("QUWN", channels.shape[1:], strict=True)) | {"C": clusters}
    shared = {"max_inner": schedule.max_inner, "round_tolerance": schedule.tolerance, "rate_slack": RATE_SLACK}
    launches = [
        functools.partial(phase.kernel(subproblem, shared=True), hints=None, sizes=sizes, direct=direct, **shared)
        for phase, subproblem, direct in ((active, beams, False), (passive, surface, layout.direct))
    ]
    return launches, {
        "channels": channels,
        "live": torch.ones_like(state.failed),
        "sdp_solves": state.sdp_solves,
        "inner": state.inner,
        "merit": state.merit,
        "present_merit": state.allocation.merit,
        "sinr": effective_sinr(problem, point),
        "shares": beams.links.shares,
        "later": decoded_later(problem, state.allocation.order),
        "mates": problem.mates,
        "growth": problem.min_rate.exp2(),
        "beams": point.beams.conj(),
        "theta": layout.vectors(point).conj(),
    }


def _channels(problem: Problem, layout: SurfaceLayout, users: Tensor) -> Tensor:
    """[B, J, U, n, N]: from each antenna, by way of each entry of a side's block, to each of these users."""
    cascade = problem.outgoing[..., None] * problem.incoming[:, None]
    bypass = torch.zeros_like(cascade[:, :, 0]) if problem.direct is None else problem.direct
    cascade = pad(torch.cat([cascade, bypass[:, :, None]], 2), (0, 0, 0, 1, 0, 1))
    draws = torch.arange(len(problem), device=problem.device)
    return cascade[draws[:, None, None, None], users[..., None], layout.entries[:, None]]


def _point(rows: Rows, layout: SurfaceLayout) -> Point:
    return Point(rows["beams"].conj().resolve_conj(), layout.coefficients(rows["theta"].conj().resolve_conj()))
