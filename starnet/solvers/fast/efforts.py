"""How hard `fast` tries. The numbers were chosen on simulated draws, as the cheapest that keep each level's rate."""

import math
from dataclasses import dataclass, replace

from starnet.optim.race import Stage
from starnet.solvers.fast.hardware import Search
from starnet.solvers.starts import Maturity
from starnet.system.physics.problem import Problem


@dataclass(frozen=True)
class Effort:
    """stages: the race, on the surface's relaxed set
    polish: for the winner, on the surface itself. The last smoothing sets how far inside its minimum rates it stays.
    margin: of the race, relative to the value; the smaller, the sooner dropped starts get a second chance
    search: for a surface that needs a local search
    """

    stages: tuple[Stage, ...]
    polish: tuple[Stage, ...]
    search: Search
    margin: float

    @property
    def starts(self) -> int:
        return self.stages[0].starts

    def suited_to(self, problem: Problem) -> "Effort":
        stages, polish = self.stages, self.polish
        if problem.clusters > problem.antennas:
            # Starts must also differ in which clusters they favour.
            stages = tuple(stage._replace(starts=CROWDING * stage.starts) for stage in stages)
        elif problem.elements >= LARGE_SURFACE:
            # The local optima lie closer together, and each takes longer to reach.
            stages = (_fewer(stages[0], 0.6), *(_fewer(_longer(stage, 1.5, 2), 0.375) for stage in stages[1:]))
            polish = tuple(_longer(stage, 2.5, 5) for stage in polish)
        if problem.switched:
            # The time shares settle slowly against a minimum rate.
            stages = (*stages[:-1], _longer(stages[-1]))
            polish = tuple(map(_longer, polish))
        return replace(self, stages=stages, polish=polish)

    def smoother(self) -> "Effort":
        """For an objective whose rates are variables, which rise until every cluster's power is used up.

        The penalty then holds all starts back alike, so it can be much smoother, and is better conditioned.
        """
        stages = tuple(stage._replace(smoothing=SMOOTHER * stage.smoothing) for stage in self.stages)
        polish = (self.polish[0]._replace(smoothing=0.02), *self.polish)
        return replace(self, stages=stages, polish=tuple(map(_longer, polish)))


def _longer(stage: Stage, iterations: float = 2, tolerance: float = 0.5) -> Stage:
    return stage._replace(iterations=round(iterations * stage.iterations), tolerance=tolerance * stage.tolerance)


def _fewer(stage: Stage, share: float) -> Stage:
    return stage._replace(starts=math.ceil(share * stage.starts))


def _polish(iterations: int, rounds: int, tolerance: float, *smoothings: float) -> tuple[Stage, ...]:
    return tuple(Stage(iterations, smoothing, 1, rounds, tolerance) for smoothing in smoothings)


CROWDING, SMOOTHER, LARGE_SURFACE = 6, 6, 512
# A stage is (iterations, smoothing, starts, rounds, tolerance).
EFFORTS = {
    "low": Effort(
        stages=(Stage(8, 0.05, 8, 20, 1.5e-2), Stage(12, 0.02, 2, 20, 2e-3)),
        polish=_polish(12, 40, 1e-3, 2e-3),
        search=Search(elite=4, mutants=8, rounds=2),
        margin=0.02,
    ),
    "normal": Effort(
        stages=(Stage(8, 0.04, 40, 12, 2e-2), Stage(16, 0.015, 8, 16, 1e-3)),
        polish=_polish(16, 100, 2e-5, 2e-3, 1e-4),
        search=Search(elite=8, mutants=32, rounds=8),
        margin=0.04,
    ),
    "high": Effort(
        stages=(Stage(12, 0.05, 160, 16, 1e-2), Stage(20, 0.02, 48, 20, 1e-3), Stage(30, 0.005, 12, 30, 1e-4)),
        polish=_polish(40, 100, 5e-6, 2e-3, 2e-4, 2e-5),
        search=Search(elite=16, mutants=64, rounds=24),
        margin=0.01,
    ),
}
# For a start that has already run the race's first stages, and at low effort all of them.
PRE_OPTIMISED_EFFORTS = EFFORTS | {"low": replace(EFFORTS["low"], stages=(Stage(0, 0.01, 2),))}
# A smoother stage would move a finished design off its optimum, and perhaps on to another.
FINISHING_EFFORTS = {name: replace(effort, stages=effort.polish[:1]) for name, effort in EFFORTS.items()}
BY_MATURITY = {
    Maturity.RAW: EFFORTS,
    Maturity.RANKED: EFFORTS,
    Maturity.PRE_OPTIMISED: PRE_OPTIMISED_EFFORTS,
    Maturity.FINISHED: FINISHING_EFFORTS,
}
