"""How hard `fast` tries. The numbers were chosen on simulated draws, as the cheapest that keep each level's rate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from starnet.solvers.fast.hardware import Search
from starnet.solvers.starts import Maturity
from starnet.system.physics.problem import Problem


class Heat(NamedTuple):
    """The best `starts` of the heat before run for `iterations`, under a penalty of this `softness`."""

    starts: int
    iterations: int
    softness: float


@dataclass(frozen=True)
class Effort:
    """After the heats the winner is polished, `polish` iterations at a time, for at most `max_rounds` rounds.

    It stops once a round gains less than `tolerance` of the objective, and begins again at the next `final_softness`.
    The last of those sets how far inside its minimum rates a design stays.
    """

    heats: tuple[Heat, ...]
    polish: int
    tolerance: float
    max_rounds: int
    final_softness: tuple[float, ...]
    search: Search

    @property
    def starts(self) -> int:
        return self.heats[0].starts

    def suited_to(self, problem: Problem) -> "Effort":
        effort = self
        if problem.clusters > problem.antennas:
            # Starts must also differ in which clusters they favour.
            effort = replace(effort, heats=tuple(heat._replace(starts=CROWDING * heat.starts) for heat in self.heats))
        if problem.switched:
            # The time shares settle slowly against a minimum rate.
            effort = replace(effort, polish=max(effort.polish, EFFORTS["normal"].polish))
        return effort


CROWDING = 6
EFFORTS = {
    "low": Effort(
        heats=(Heat(starts=8, iterations=10, softness=0.05), Heat(2, 25, 0.02)),
        polish=20,
        tolerance=3e-3,
        max_rounds=10,
        final_softness=(5e-3, 1e-3),
        search=Search(elite=4, mutants=8, rounds=2),
    ),
    "normal": Effort(
        heats=(Heat(starts=48, iterations=22, softness=0.06), Heat(12, 50, 0.015), Heat(3, 80, 0.005)),
        polish=60,
        tolerance=3e-5,
        max_rounds=25,
        final_softness=(2e-3, 2e-4, 2e-5),
        search=Search(elite=12, mutants=36, rounds=10),
    ),
    "high": Effort(
        heats=(Heat(starts=160, iterations=30, softness=0.05), Heat(48, 60, 0.02), Heat(12, 150, 0.005)),
        polish=80,
        tolerance=1e-5,
        max_rounds=50,
        final_softness=(2e-3, 2e-4, 2e-5),
        search=Search(elite=16, mutants=64, rounds=24),
    ),
}
# For a start that has already run the race's first heats, and at low effort all of them.
RACED_EFFORTS = EFFORTS | {
    "low": replace(EFFORTS["low"], heats=(Heat(2, 0, 0.01),), polish=12, tolerance=2e-2, final_softness=(1e-3,))
}
# A softer heat would move a finished design off its optimum, and perhaps on to another.
FINISHING_EFFORTS = {name: replace(effort, heats=effort.heats[-1:]) for name, effort in EFFORTS.items()}
BY_MATURITY = {
    Maturity.RAW: EFFORTS,
    Maturity.RANKED: EFFORTS,
    Maturity.RACED: RACED_EFFORTS,
    Maturity.FINISHED: FINISHING_EFFORTS,
}
