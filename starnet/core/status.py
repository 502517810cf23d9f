"""How the search for a draw ended."""

from enum import IntEnum


class Status(IntEnum):
    """How a draw ended. All but INFEASIBLE come with a feasible solution."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    STEP_FAILED = 2
    INFEASIBLE = 3

    def __str__(self) -> str:
        return self.name.lower()

    __repr__ = __str__

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec[-1:] in tuple("bdefgnox") else str(self), spec)

    @property
    def meaning(self) -> str:
        return {
            Status.SOLVED: "met every constraint and the method's stopping rule",
            Status.ITERATION_LIMIT: "feasible, but still improving when the iterations ran out",
            Status.STEP_FAILED: "feasible, but a convex step failed numerically; try the method 'fast'",
            Status.INFEASIBLE: "no point found meets the minimum rates; lower them, or raise the power or the effort",
        }[self]
