"""The heuristic start's updates by the compiled kernel."""

import torch
from torch import Tensor

from starnet.kernels.fast.heuristic import Candidate, HeuristicDraw, UpdateSchedule, heuristic
from starnet.kernels.language.grids import borrowed, pack, unpack
from starnet.kernels.language.lanes import LANES
from starnet.kernels.runtime import run_in_slices
from starnet.solvers.starts.updates import Updates
from starnet.system.physics.problem import Point, Problem

BITS = 32


def updated(updates: Updates, last_decoded: Tensor, seed: int, rules: tuple[int, float, float, float, float]) -> Point:
    """Points [B, H, ...], one for each choice of last_decoded [B, H, K]."""
    problem = updates.problem
    sizes = {"M": problem.elements, "N": problem.antennas, "K": problem.users, "C": problem.clusters}
    sizes["D"] = problem.antennas * (problem.direct is not None)
    draws = pack(
        HeuristicDraw,
        BITS,
        sizes,
        **{name: getattr(problem, name) for name in ("incoming", "outgoing", "side")},
        **{name: getattr(updates, name) for name in ("member", "strength", "demand", "weight")},
        direct=problem.min_rate[:, :0] if problem.direct is None else problem.direct,
        sides=updates.sides.expand(len(problem), -1, -1),
    )
    beams = torch.view_as_real(updates.first_beams(last_decoded, seed)).flatten(2)
    candidates = (
        torch.cat([last_decoded, beams, beams.new_zeros(*beams.shape[:2], 4 * problem.elements)], -1).detach().float()
    )
    rows = candidates.flatten(0, 1).numpy()

    def work(first: int, last: int) -> None:
        with borrowed((HeuristicDraw, Candidate), BITS, sizes) as records:
            heuristic(*records, UpdateSchedule(*rules), draws, rows, first, last)

    run_in_slices(work, len(rows), LANES[BITS], (rules[0] + 1) * flops(problem))
    found = unpack(Candidate, BITS, sizes, candidates.numpy(), 3)
    return Point(found["beams"], found["theta"])


def flops(problem: Problem) -> int:
    """The multiplications and additions in the complex products of one update of one candidate."""
    elements, users, clusters, antennas = problem.elements, problem.users, problem.clusters, problem.antennas
    products = 2 * users * elements * (antennas + 1) + 3 * users * clusters * antennas
    return 8 * (products + antennas * (antennas + 1) * (users // 2 + clusters))
