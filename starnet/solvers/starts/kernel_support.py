"""The heuristic start by its kernel. `Updates` is the reference for the set-up too.

That is in NumPy here, since for a few draws PyTorch's dispatch would take longer than the kernel.
"""

from collections.abc import Mapping

import numpy as np

from starnet.kernels.fast.records import TILE
from starnet.kernels.launch import launch
from starnet.solvers.starts.updates import FLOOR, unit_beams
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


def by_kernel(
    problem: Problem, surface: Surface, choices: int, count: int, seed: int, schedule: Mapping[str, float]
) -> Point:
    """`count` points for each draw, which take turns at the strongest `choices` of last-decoded users."""
    sizes, sides = problem.sizes, surface.sides(problem.elements, problem.device).numpy()
    names = ("incoming", "outgoing", "side", "cluster", "min_rate", "weight")
    incoming, outgoing, side, cluster, min_rate, weight = (getattr(problem, name).numpy(force=True) for name in names)
    direct = None if problem.direct is None else problem.direct.numpy(force=True)
    draw, member = np.arange(len(cluster))[:, None], cluster[..., None] == np.arange(sizes["C"])
    strength = (_power(outgoing) * sides[side] * _power(incoming).sum(-1)[:, None]).sum(-1) * sizes["M"] + FLOOR
    strength = (strength if direct is None else strength + _power(direct).sum(-1)).astype(np.float32)
    others = (member * min_rate[..., None]).sum(1)[draw, cluster] - min_rate

    users = _last_decoded(member, strength, choices)[:, np.arange(count) % choices]
    rank = strength[draw[..., None], users].argsort(-1).argsort(-1)
    table = unit_beams(seed, (count, sizes["C"], sizes["N"])).numpy()[0].astype(np.complex64)
    draws = {"incoming": incoming, "outgoing": outgoing, "direct": direct, "side": side, "member": member}
    draws |= {"sides": np.broadcast_to(sides, (len(draw), *sides.shape)), "strength": strength}
    draws["demand"] = (np.exp2(min_rate) - 1) * np.exp2(np.minimum(others / 2, 20))
    draws["weight"] = weight[draw, cluster] / np.maximum(weight.max(-1, keepdims=True), FLOOR)
    candidates = {
        "last_decoded": users[draw[..., None], np.arange(count)[:, None], cluster[:, None]] == np.arange(sizes["K"])
    }
    candidates |= {"beams": table[np.arange(count)[:, None], rank], "theta": None}
    flops = (schedule["updates"] + 1) * update_flops(problem)
    found = launch(
        "fast.heuristic.heuristic", 32, sizes | {"T": TILE}, flops, draws=draws, candidates=candidates, **schedule
    )
    return Point(found["candidates"]["beams"], found["candidates"]["theta"])


def _power(value: np.ndarray) -> np.ndarray:
    return value.real**2 + value.imag**2


def _last_decoded(member: np.ndarray, strength: np.ndarray, choices: int) -> np.ndarray:
    """[B, choices, C]: a user of each cluster, by falling product of their strengths."""
    (draws, users, clusters), logs = member.shape, np.where(member, np.log(strength)[..., None], -np.inf)
    draw, score, steps = np.arange(draws)[:, None], np.zeros((draws, 1), np.float32), []
    for cluster in range(clusters):
        options = (score[..., None] + logs[:, None, :, cluster]).reshape(draws, -1)
        steps.append((-options).argsort(1, kind="stable")[:, :choices])
        score = options[draw, steps[-1]]
    place, chosen = np.arange(choices) % np.maximum((score > -np.inf).sum(1, keepdims=True), 1), []
    for best in reversed(steps):
        place, user = np.divmod(best[draw, place], users)
        chosen.append(user)
    return np.stack(chosen[::-1], -1)


def update_flops(problem: Problem) -> int:
    """The multiplications and additions in the complex products of one update of one candidate."""
    elements, users, clusters, antennas = problem.elements, problem.users, problem.clusters, problem.antennas
    products = 2 * users * elements * (antennas + 1) + 3 * users * clusters * antennas
    return 8 * (products + antennas * (antennas + 1) * (users // 2 + clusters))
