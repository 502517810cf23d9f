"""Designs as users give them: in watts, as arrays or tensors, whole or in part."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from starnet.core.history import HISTORY
from starnet.core.precision import solving
from starnet.errors import InputError, suggestion
from starnet.system.channels import Channels, as_tensor, watts, whole_numbers, with_shape
from starnet.system.formulation import Formulation
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.results.solution import Solution

PARTS = ("w", "theta", "rho", "order", "time_share")


def as_parts(design: Any, problem: Problem, formulation: Formulation) -> dict[str, Tensor]:
    """A Solution, a mapping, or a tuple (w, theta[, rho, order, time_share]), as checked tensors by name."""
    if isinstance(design, Solution):
        design = {name: getattr(design, name) for name in PARTS}
    elif isinstance(design, tuple | list) and 2 <= len(design) <= len(PARTS):
        design = dict(zip(PARTS, design, strict=False))
    if not isinstance(design, Mapping):
        hint = "; a Point is not in watts" if isinstance(design, Point) else ""
        raise InputError(
            f"expected a design: (w, theta), (w, theta, rho, order) or a Solution, found {type(design).__name__}{hint}"
        )
    for name in design.keys() - {*PARTS, HISTORY}:
        raise InputError(f"the design has an unknown part '{name}'; {suggestion(name, [*PARTS, HISTORY])}")
    for name in ("w", "theta"):
        if design.get(name) is None:
            raise InputError(f"the design lacks {name}")
    shapes = formulation.access.shapes(problem).items()
    return {name: _part(name, design[name], shape, problem) for name, shape in shapes if design.get(name) is not None}


def _part(name: str, value: Any, shape: tuple[int, ...], problem: Problem) -> Tensor:
    dtype = torch.complex128 if name in ("w", "theta") else torch.float64
    # A draw that is not finite is scored as infeasible; it must not take its neighbours with it.
    tensor = as_tensor(name, value, dtype, problem.device, finite=name == "order").detach().clone()
    reflected_alone = (*shape[:-2], shape[-1])
    if name == "theta" and tuple(tensor.shape) in (reflected_alone, reflected_alone[1:]):
        tensor = torch.stack([tensor, torch.zeros_like(tensor)], -2)
    tensor = with_shape(name, tensor, [shape, shape[1:]] if shape[0] == 1 or name == "order" else [shape])
    return whole_numbers(name, tensor) if name == "order" else tensor


def as_point(channels: Channels, parts: dict[str, Tensor]) -> Point:
    return Point(parts["w"] / watts(channels.p_max_dbm).sqrt()[:, None, None], parts["theta"], parts.get("time_share"))


@solving
def as_outcome(channels: Channels, formulation: Formulation, design: Any) -> Outcome:
    """The design, with the best order and shares where it gives none."""
    problem = formulation.problem(channels)
    parts = as_parts(design, problem, formulation)
    if problem.switched and "time_share" not in parts:
        raise InputError(
            f"time_share: expected shape [{len(problem)}, 2] for the surface '{formulation.surface.name}', found none"
        )
    outcome = formulation.access.complete(problem, formulation.objective, as_point(channels, parts), parts.get("order"))
    return replace(outcome, shares=parts.get("rho", outcome.shares))
