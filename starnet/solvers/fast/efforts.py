"""How hard `fast` tries. The numbers were chosen on simulated draws, as the cheapest that keep each level's rate."""

from dataclasses import dataclass, replace

from starnet.optim.race import Stage
from starnet.solvers.fast.hardware import Search
from starnet.solvers.starts import Maturity
from starnet.system.physics.problem import Problem


@dataclass(frozen=True)
class Effort:
    """After the stages the winner is polished, `polish` iterations at a time, for at most `max_rounds` rounds.

    It stops once a round gains less than `tolerance` of the objective, and begins again at the next `final_smoothing`.
    The last of those sets how far inside its minimum rates a design stays.
    """

    stages: tuple[Stage, ...]
    polish: int
    tolerance: float
    max_rounds: int
    final_smoothing: tuple[float, ...]
    search: Search

    @property
    def starts(self) -> int:
        return self.stages[0].starts

    def suited_to(self, problem: Problem) -> "Effort":
        effort = self
        if problem.clusters > problem.antennas:
            # Starts must also differ in which clusters they favour.
            effort = replace(
                effort, stages=tuple(stage._replace(starts=CROWDING * stage.starts) for stage in self.stages)
            )
        if problem.switched:
            # The time shares settle slowly against a minimum rate.
            effort = replace(effort, polish=max(effort.polish, EFFORTS["normal"].polish))
        return effort


CROWDING = 6
EFFORTS = {
    "low": Effort(
        stages=(Stage(10, 0.05, starts=8), Stage(25, 0.02, starts=2)),
        polish=20,
        tolerance=3e-3,
        max_rounds=10,
        final_smoothing=(5e-3, 1e-3),
        search=Search(elite=4, mutants=8, rounds=2),
    ),
    "normal": Effort(
        stages=(Stage(22, 0.06, starts=48), Stage(50, 0.015, starts=12), Stage(80, 0.005, starts=3)),
        polish=60,
        tolerance=3e-5,
        max_rounds=25,
        final_smoothing=(2e-3, 2e-4, 2e-5),
        search=Search(elite=12, mutants=36, rounds=10),
    ),
    "high": Effort(
        stages=(Stage(30, 0.05, starts=160), Stage(60, 0.02, starts=48), Stage(150, 0.005, starts=12)),
        polish=80,
        tolerance=1e-5,
        max_rounds=50,
        final_smoothing=(2e-3, 2e-4, 2e-5),
        search=Search(elite=16, mutants=64, rounds=24),
    ),
}
# For a start that has already run the race's first stages, and at low effort all of them.
PRE_OPTIMISED_EFFORTS = EFFORTS | {
    "low": replace(
        EFFORTS["low"], stages=(Stage(0, 0.01, starts=2),), polish=12, tolerance=2e-2, final_smoothing=(1e-3,)
    )
}
# A softer stage would move a finished design off its optimum, and perhaps on to another.
FINISHING_EFFORTS = {name: replace(effort, stages=effort.stages[-1:]) for name, effort in EFFORTS.items()}
BY_MATURITY = {
    Maturity.RAW: EFFORTS,
    Maturity.RANKED: EFFORTS,
    Maturity.PRE_OPTIMISED: PRE_OPTIMISED_EFFORTS,
    Maturity.FINISHED: FINISHING_EFFORTS,
}
