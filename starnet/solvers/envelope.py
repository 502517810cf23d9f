"""Gradients of an optimum, by the envelope theorem.

At an optimum x of f(x, c) under log L_c(x, c) ≤ 0, the best value moves with the data c as f − Σ λ_c log L_c does with
x held. The multipliers λ are those that make this Lagrangian stationary in x. Nothing is unrolled.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from starnet.core.precision import full_precision
from starnet.errors import GradientWarning
from starnet.solvers.fast.penalised import PenalisedObjective
from starnet.system.channels import Channels
from starnet.system.formulation import Formulation
from starnet.system.objectives import SumRate
from starnet.system.physics.closed_form import TINY
from starnet.system.physics.problem import Problem
from starnet.system.results.solution import Solution
from starnet.system.surfaces import Surface
from starnet.system.surfaces.fixed import folded

# A solver's penalty leaves a binding load this close to 1.
BINDING_LOAD = 0.98
# In bit/s/Hz. A cluster that gets less has had its beam switched off.
STARVED = 1e-3


@full_precision()
def with_envelope(channels: Channels, formulation: Formulation, solution: Solution) -> Solution:
    """The solution, with its objective attached to the channels' graph. An infeasible draw keeps its fixed rule."""
    if not torch.is_grad_enabled():
        return solution
    assert solution.objective is not None
    whole, surface = formulation.problem(channels), formulation.surface
    kept = solution.feasible.nonzero()[:, 0]
    problem, point = whole[kept], solution.point(channels).map(Tensor.detach)[kept]
    lagrangian = formulation.objective.infeasible_value(whole) + _flat_in(whole)
    if whole.min_rate.requires_grad:
        _warn_of_idle_beams(whole, solution)
    if len(kept):
        if surface.fixed(problem, 0) is not None:
            problem, surface = folded(replace(problem, guess=point), point.theta), Surface()
            point = problem.guess or point
        problem = surface.binding_at(problem, point)
        penalised = PenalisedObjective(problem.with_start_axis(), surface, formulation.objective)
        still = penalised.map(Tensor.detach)
        position = still.position(point.map(lambda value: value[:, None]), solution.rates[kept, None])
        measures = _measures(penalised, position)[:, 0]
        lagrangian = lagrangian.index_copy(0, kept, (measures * _weights(still, position)).sum(-1))
    objective = solution.objective + (lagrangian - lagrangian.detach()).nan_to_num(0)
    sum_rate = objective if isinstance(formulation.objective, SumRate) else solution.sum_rate
    return replace(solution, objective=objective, sum_rate=sum_rate)


def _flat_in(problem: Problem) -> Tensor:
    """[B] zeros, through which all the data have a gradient of 0 even if no draw is feasible."""
    data = [value for value in vars(problem).values() if isinstance(value, Tensor) and value.requires_grad]
    zero = torch.zeros_like(problem.min_rate[:, 0])
    return sum((0 * value.real.reshape(len(problem), -1).sum(1) for value in data), zero)


def _warn_of_idle_beams(problem: Problem, solution: Solution) -> None:
    """The least demand would switch such a beam on, at a cost that the design at hand does not show."""
    rates, demands = ((problem.member * each[..., None]).sum(1) for each in (solution.rates, problem.min_rate))
    idle = ((rates < STARVED) & (demands == 0)).any(1) & solution.feasible
    if draws := idle.nonzero()[:, 0].tolist():
        reason = "a beam is off, so a min_rate of 0 has no gradient; the other gradients hold. Try a min_rate of 1e-3"
        warnings.warn(GradientWarning(draws, reason), stacklevel=1)


def _measures(penalised: PenalisedObjective, position: Tensor) -> Tensor:
    """[B, S, 1 + C]: the objective, and each cluster's log load."""
    value, allocation = penalised.assess(*penalised.points(position))
    return torch.cat([value[..., None], (allocation.load + TINY).log()], -1)


def _weights(penalised: PenalisedObjective, position: Tensor) -> Tensor:
    """[B, 1 + C]: 1, and then −λ, by least squares over the binding loads."""
    # One copy of the position for each measure gives the whole Jacobian in one backward pass.
    copies = position.repeat(1, 1 + penalised.problem.clusters, 1).requires_grad_()
    measures = _measures(penalised, copies).diagonal(dim1=1, dim2=2)
    (gradients,) = torch.autograd.grad(measures.sum(), copies)
    gradients, binding = gradients.nan_to_num(0, 0, 0), measures[:, 1:].detach().exp() > BINDING_LOAD
    sign = penalised.objective.sign
    # A load that is near 1 only by chance gets a negative multiplier, and is left out of the second fit.
    for _ in range(2):
        normals = gradients[:, 1:] * binding[..., None]
        gram = normals @ normals.mT
        ridge = torch.diag_embed(1e-9 * gram.diagonal(dim1=1, dim2=2) + ~binding + TINY)
        multipliers = torch.linalg.solve(gram + ridge, normals @ (sign * gradients[:, :1].mT))[..., 0]
        binding = multipliers > 0
    return torch.cat([torch.ones_like(multipliers[:, :1]), -sign * multipliers.relu()], 1)
