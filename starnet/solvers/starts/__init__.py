"""Where solvers set out from. Importing a start registers it."""

from starnet.solvers.starts.base import STARTS, Maturity, Start, on_constraints
from starnet.solvers.starts.given import GivenStart
from starnet.solvers.starts.rules import HeuristicStart, RandomStart, heuristic_start, random_start

__all__ = [
    "STARTS",
    "GivenStart",
    "HeuristicStart",
    "Maturity",
    "RandomStart",
    "Start",
    "heuristic_start",
    "on_constraints",
    "random_start",
]
