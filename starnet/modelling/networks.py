"""A user's network for a model: from a batch of data to values of the variables."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from starnet.core.registry import describe
from starnet.errors import InputError, suggestion
from starnet.learn.own import ModelNetwork, OwnModule, evaluating, on_device, warn_of_other_use
from starnet.modelling.data import Arrays
from starnet.modelling.instance import Instance
from starnet.modelling.lagrangian import Population
from starnet.modelling.restoration import restored
from starnet.modelling.search import EFFORTS, FIRST_FINAL_ITERATIONS, Effort, Found, converged, found_at, search

# The first penalty on a network's design.
PENALTY = 10.0
# At low effort: the gain of a round at which the polish stops, and the iterations of its first round.
SHORT_POLISH = (0.03, 12)


def outputs(network: ModelNetwork, instance: Instance) -> dict[str, Tensor]:
    """The network's values [B, 1, ...] for the free variables, as it gives them but in double precision."""
    name, answer = network.source.module, network(instance.arrays.named | instance.constants)
    if not (isinstance(answer, Mapping) and all(isinstance(value, Tensor) for value in answer.values())):
        raise InputError(
            f"{name}: expected forward to return a dictionary of tensors with names among {list(instance.declared)}, "
            f"found {type(answer).__name__}"
        )
    for key, value in answer.items():
        if (variable := instance.declared.get(key)) is None:
            raise InputError(f"{name}: the model has no variable '{key}'; {suggestion(key, instance.declared)}")
        if value.shape != (shape := (len(instance), *variable.shape)):
            raise InputError(f"{name}: expected '{key}' of shape {list(shape)}, draws first, found {list(value.shape)}")
        if value.is_complex() and not variable.dtype.is_complex:
            raise InputError(f"{name}: expected real numbers for '{key}', found complex ones")
    return {key: answer[key][:, None].to(each.dtype) for key, each in instance.free.items() if key in answer}


def proposed(network: Any, instance: Instance) -> Any:
    """A network's values [B, ...], each projected on its set, with 0 for what is not finite. Anything else as it is."""
    if not isinstance(network, nn.Module):
        return network
    if hasattr(network, "propose"):
        raise InputError("this network was made for the built-in downlink; train one with starnet.train(model=...)")
    network = on_device(network if isinstance(network, OwnModule) else ModelNetwork(network), instance.index.device)
    warn_of_other_use(network, {"model": describe(instance.model)})

    def part(draws: Instance) -> dict[str, Tensor]:
        given = {name: value.where(value.isfinite(), 0) for name, value in outputs(network, draws).items()}
        values = draws.run(lambda where, value: (where.project(value), ()), draws.normal(0, 1) | given).values
        return {name: values[name][:, 0] for name in given}

    with evaluating(network):
        parts = [part(instance[first : first + instance.rows]) for first in range(0, len(instance), instance.rows)]
    return {name: torch.cat([each[name] for each in parts]) for name in parts[0]}


def from_network(instance: Instance, start: Arrays, effort: Effort, seed: int) -> Found:
    """As `search`, but only from the network's design, which stands in for the race. The result is no worse than it.

    The race is run all the same at high effort, for what the network leaves open, and where the design ends infeasible.
    Above low effort a discrete variable needs it too, since no gradient moves that variable.
    """
    low, discrete = effort is EFFORTS["low"], any(each.discrete for each in instance.free.values())
    if effort is EFFORTS["high"] or start.named.keys() != instance.free.keys() or (discrete and not low):
        return search(instance, start, effort, seed)
    given = instance.position({name: value[:, None] for name, value in start.named.items()})
    inside = instance.run(lambda where, free: (where.place(free), where.inside(free)), instance.split(given)).notes
    population = Population.at(instance, instance.join(inside), PENALTY)
    tolerance, first = SHORT_POLISH if low else (effort.tolerance, FIRST_FINAL_ITERATIONS)
    winner, unfinished = converged(population, tolerance, effort.rounds, first)
    found = found_at(winner, restored(winner)).better_of(found_at(winner, given)).unfinished(unfinished)
    if len(failed := (~found.result.feasible).nonzero()[:, 0]):
        found = found.put(failed, search(instance[failed], start[failed], effort, seed))
    return found
