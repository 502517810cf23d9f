"""A design of the user's as the start."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from starnet.core.registry import describe
from starnet.errors import InputError
from starnet.solvers.starts.base import Maturity, Start
from starnet.solvers.starts.rules import random_start
from starnet.system.channels import Channels
from starnet.system.formulation import Formulation
from starnet.system.physics.problem import Point, Problem
from starnet.system.results.design import as_parts, as_point
from starnet.system.results.solution import Solution
from starnet.system.surfaces import Surface


class GivenStart(Start):
    """A Solution, a (w, theta) pair, or a function from channels to either. Methods move it onto the constraints."""

    maturity = Maturity.FINISHED

    def __init__(self, design: Any) -> None:
        self.design, self.name = design, describe(design)

    def guess(self, channels: Channels, formulation: Formulation) -> Point:
        if not formulation.access.one_point:
            raise InputError(
                f"the access '{formulation.access.name}' designs each slot alone, and takes no given start"
            )
        design = self.design
        if callable(design):
            design = design(formulation.access.regroup(channels).map(lambda value: value.detach().clone()))
        try:
            point = as_point(channels, as_parts(design, formulation.problem(channels), formulation)).map(Tensor.detach)
        except InputError as error:
            raise InputError(f"start: {error}") from None
        usable = point.beams.isfinite().all((1, 2)) & point.theta.isfinite().all((1, 2))
        # A solution rightly spends nothing on a blocked draw.
        usable &= point.beams.any((1, 2)) | isinstance(design, Solution)
        if not usable.all():
            raise InputError(
                f"start: expected finite numbers and some power, unlike draw {int((~usable).nonzero()[0])}"
            )
        return point

    def __call__(self, problem: Problem, surface: Surface, count: int, seed: int) -> Point:
        assert problem.guess is not None
        point = problem.guess.map(lambda value: value[:, None])
        random_beams = replace(point, beams=random_start(problem, surface, 1, seed).beams)
        return point.where(problem.guess.beams.any((1, 2)), random_beams)
