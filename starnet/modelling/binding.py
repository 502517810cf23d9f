"""Binds a model to its data and its fixed variables, and reads the values that users give for variables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from starnet.errors import InputError, suggestion
from starnet.modelling.checks import check_sets, declarations
from starnet.modelling.data import Arrays, numbers, own_generators, read_data
from starnet.modelling.instance import Instance, Model, normal_like
from starnet.modelling.result import Result


def bind(model: Model, data: Any, constants: Mapping[str, Any] | None, fixed: Any, seed: int) -> Instance:
    """The instance lies on the data's device, and keeps the data's gradients."""
    arrays, shared = read_data(data, constants)
    tensors = [each for each in (*arrays.values(), *shared.values()) if isinstance(each, Tensor)]
    device = next((each.device for each in tensors if each.device.type != "cpu"), torch.device("cpu"))
    index = torch.arange(len(next(iter(arrays.values()), [None])), device=device)
    declared, sign = declarations(model, {name: array[0] for name, array in arrays.items()} | shared, device)
    instance = Instance(index, Arrays(arrays).to(device), Arrays({}), shared, model, declared, sign)
    check_sets(instance)
    given = _by_name("fixed", fixed, instance)
    random = [name for name, value in given.items() if isinstance(value, str) and value.strip().lower() == "random"]
    values = read_variables("fixed", {name: given[name] for name in given if name not in random}, instance)
    instance = replace(instance, fixed=Arrays(values))
    return replace(instance, fixed=Arrays(values | _random_values(instance, random, seed))) if random else instance


def _random_values(instance: Instance, names: list[str], seed: int) -> dict[str, Tensor]:
    generators = own_generators(instance.arrays, len(instance), seed)
    normal = {
        name: torch.stack([normal_like(variable, generator, 1) for generator in generators]).to(instance.index.device)
        for name, variable in instance.declared.items()
    }
    values = instance.run(lambda where, numbers: (where.random(numbers), ()), normal).values
    return {name: values[name][:, 0] for name in names}


def _by_name(what: str, given: Any, instance: Instance) -> Mapping[str, Any]:
    given = given.variables if isinstance(given, Result) else {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(
            f"{what}: expected a mapping with names among {list(instance.declared)}, found {type(given).__name__}"
        )
    for name in given:
        if name not in instance.declared:
            raise InputError(f"{what}: the model has no variable '{name}'; {suggestion(name, instance.declared)}")
    return given


def read_variables(what: str, given: Any, instance: Instance, finite: bool = True) -> dict[str, Tensor]:
    """Values [B, ...] from a Result or a mapping. One draw's value, or a scalar, serves all draws."""
    values = {}
    for name, value in _by_name(what, given, instance).items():
        variable, label = instance.declared[name], f"{what}: the variable '{name}'"
        if isinstance(value, str):
            expected = "numbers or 'random'" if what == "fixed" else "numbers"
            raise InputError(f"{label}: expected {expected}, found '{value}'")
        tensor, shape = numbers(label, value, finite), (len(instance), *variable.shape)
        if tuple(tensor.shape) not in (shape, variable.shape, (1, *variable.shape), ()):
            raise InputError(
                f"{label}: expected shape {list(shape)} with the draws first, or {list(variable.shape)} for all "
                f"draws, found {list(tensor.shape)}"
            )
        if tensor.is_complex() and not variable.dtype.is_complex:
            if (tensor.imag != 0).any():
                raise InputError(f"{label}: expected real numbers, found complex ones")
            tensor = tensor.real
        values[name] = tensor.to(instance.index.device, variable.dtype).expand(shape)
    return values
