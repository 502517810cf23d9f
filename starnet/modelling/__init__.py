"""Write a system model for one draw in plain PyTorch, and solve it for many. See docs/modelling.md."""

from starnet.modelling.api import score, solve
from starnet.modelling.goals import at_least, at_most, maximise, maximum, minimise, minimum
from starnet.modelling.result import Result
from starnet.modelling.sets import Ball, Box, Disc, Set, Simplex, Sphere
from starnet.modelling.surfaces import OnSurface, Phases, Unitary
from starnet.modelling.wireless import dbm, log_det_rate, power, rate, rician, sinr, steering, watts

maximize, minimize = maximise, minimise

__all__ = [
    "Ball",
    "Box",
    "Disc",
    "OnSurface",
    "Phases",
    "Result",
    "Set",
    "Simplex",
    "Sphere",
    "Unitary",
    "at_least",
    "at_most",
    "dbm",
    "log_det_rate",
    "maximise",
    "maximize",
    "maximum",
    "minimise",
    "minimize",
    "minimum",
    "power",
    "rate",
    "rician",
    "score",
    "sinr",
    "solve",
    "steering",
    "watts",
]
