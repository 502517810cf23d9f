"""Runs a model on its first draws before the search does, to learn its variables and to name its mistakes."""

import contextlib
import inspect
import re
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.core.memory import is_out_of_memory
from starnet.errors import InputError
from starnet.modelling.data import Draw
from starnet.modelling.goals import Goal
from starnet.modelling.instance import Declared, Instance, Model, call_model, double_precision_on, normal_like
from starnet.modelling.sets import Set
from starnet.optim.replay import Recording

TRIED_DRAWS, TRIED_STARTS = 4, 4
RANDOM = "draws random numbers; a model must be deterministic, so draw them beforehand and put them in the data"
# What PyTorch says, and what it means in a model.
MISTAKES = {
    r"data-dependent control flow": (
        "uses Python's if, min or max on a tensor, which cannot run for many draws at once; use torch.where, "
        "sm.minimum or sm.maximum"
    ),
    r"numpy\(\)|data pointer|doesn't have storage": (
        "calls NumPy on a tensor, which loses its gradient; use the torch function of the same name"
    ),
    r"\.item\(\)|only integer tensors|cannot be interpreted as an integer": (
        "turns a tensor into a Python number; use torch's functions in place of math's, and torch.stack in place of "
        "torch.tensor([...]). A size must be an integer scalar in the data, or come from a shape"
    ),
    r"vmap: inplace|vmap: .*in-?place|out= ": (
        "assigns into a tensor such as torch.zeros(...); collect the parts in a list and use torch.stack or torch.cat"
    ),
    r"modified by an inplace": "changes a tensor in place that its gradient needs; write x = x + y for x += y",
    r"randomness|random operation": RANDOM,
    r"dynamic shape": "selects by a mask, whose size may differ between draws; multiply by it, or use torch.where",
    r"(?i)same dtype|expected (scalar type|.*dtype)|but found (Complex|Double)": (
        "multiplies matrices of different types, such as a real one and a complex one; convert the real one "
        "with .to(torch.complex128)"
    ),
    r"'numpy.ndarray' and 'Tensor'|'Tensor' and 'numpy.ndarray'|not numpy.ndarray": (
        "mixes a NumPy array with tensors; give the array in constants=, or convert it with torch.as_tensor"
    ),
}
LIBRARIES = tuple(str(Path(path).parent) for path in (torch.__file__, np.__file__, __file__))


@contextlib.contextmanager
def naming_mistakes() -> Iterator[None]:
    """Turns a model's failure into an InputError with its line, its tensors' shapes and, if it is known, the cure."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error) or isinstance(error, InputError):
            raise
        cures = (cure for pattern, cure in MISTAKES.items() if re.search(pattern, str(error)))
        cause = next(cures, f"fails with {type(error).__name__}: {error}")
        raise InputError(f"the model {cause}{_place(error)}") from error


def _place(error: Exception) -> str:
    ours = (*LIBRARIES, contextlib.__file__, str(Path(inspect.getfile(Recording)).parent))
    frames = [
        each for each in traceback.walk_tb(error.__traceback__) if not each[0].f_code.co_filename.startswith(ours)
    ]
    if not frames:
        return ""
    frame, number = frames[-1]
    line = traceback.FrameSummary(frame.f_code.co_filename, number, "").line or ""
    known = dict(frame.f_locals)
    for name, draw in frame.f_locals.items():
        known |= {f"{name}.{key}": value for key, value in vars(draw).items()} if isinstance(draw, Draw) else {}
    shapes = [
        f"{name} is {'complex' if value.is_complex() else 'real'} {list(value.shape)}"
        for name, value in known.items()
        if isinstance(value, Tensor) and (not line or re.search(rf"(?<![\w.]){re.escape(name)}\b", line))
    ]
    where = f"\n  in {frame.f_code.co_name}, line {number} of {Path(frame.f_code.co_filename).name}"
    return where + f": {line}" * bool(line) + f"\n  where {', '.join(shapes)}" * bool(shapes)


def declarations(model: Model, draw: Mapping[str, Any], device: torch.device) -> tuple[dict[str, Declared], int]:
    """The variables and the objective's sign, from plain runs on one draw."""
    try:
        inspect.signature(model).bind(None, None)
    except (TypeError, ValueError):
        raise InputError(f"model: expected a function of (d, variable), found {model!r:.80}") from None
    draw = {name: value.detach().to(device) if isinstance(value, Tensor) else value for name, value in draw.items()}
    with naming_mistakes(), double_precision_on(device), torch.enable_grad():
        declared, goal = _plain_run(model, draw, device)
        if not declared:
            raise InputError("the model declares no variable; declare one as in variable('theta', sm.Phases(M))")
        outputs = _outputs(goal)
        if not torch.allclose(outputs, _outputs(_plain_run(model, draw, device)[1]), 1e-9, 0, equal_nan=True):
            raise InputError(f"the model {RANDOM}")
    return declared, goal.sign


def _plain_run(model: Model, draw: Mapping[str, Any], device: torch.device) -> tuple[dict[str, Declared], Goal]:
    declared, generator = dict[str, Declared](), np.random.default_rng(0)

    def choose(name: str, where: Set) -> Tensor:
        if not isinstance(name, str) or not isinstance(where, Set) or not hasattr(where, "shape"):
            raise InputError(
                f"variable: expected a name and a set with a shape, as in variable('theta', sm.Phases(M)), "
                f"found {name!r:.40} and {where!r:.60}"
            )
        if name in declared:
            raise InputError(f"the variable '{name}' is declared twice; give each variable its own name")
        normal = normal_like(where, generator).to(device)
        parameters = where.start(normal)
        value = where.place(parameters)
        if (value.shape, value.dtype) != (where.shape, where.dtype):
            raise InputError(
                f"the variable '{name}': expected its set to give {where.dtype} of shape {list(where.shape)}, found "
                f"{value.dtype} of shape {list(value.shape)}; a set of real numbers has real = True"
            )
        declared[name] = Declared(where.shape, where.dtype, tuple(parameters.shape), where.discrete, where.elements)
        return value.clone()

    return declared, call_model(model, draw, choose)


def _outputs(goal: Goal) -> Tensor:
    gaps = [(each.greater - each.lesser).flatten() for each in goal.constraints.values()]
    return torch.cat([goal.objective[None], *gaps])


def check_sets(instance: Instance) -> None:
    """No draw's set is empty."""
    with naming_mistakes():
        faults = instance.run(lambda where, normal: (where.random(normal), where.faults()), instance.normal(0, 1))
    for name, found in faults.notes.items():
        for fault, holds in found.items():
            if holds.any():
                raise InputError(f"the variable '{name}' in draw {int(instance.index[holds[:, 0]][0])}: {fault}")


def check_gradients(instance: Instance) -> int:
    """Every variable matters, and the search has finite numbers to follow. Returns the bytes that one start takes."""
    instance = instance[:TRIED_DRAWS]
    with naming_mistakes(), torch.enable_grad():
        starts = instance.run(_at_start, instance.normal(0, TRIED_STARTS)).values
        leaves = {name: starts[name].detach().clone().requires_grad_() for name in instance.free}
        with Recording() as recording:
            found = instance.run(lambda where, value: (value, where.place(where.parameters(value))), leaves)
            lesser, greater = found.sides()
            total = found.objective.sum() + (greater - lesser).sum()
            gradients: Any = [None] * len(leaves)
            if total.requires_grad:
                gradients = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)
    outputs = {"the objective": found.objective}
    outputs |= {f"the constraint '{name}'": found.greater[name] - found.lesser[name] for name in found.lesser}
    for (name, variable), gradient in zip(instance.free.items(), gradients, strict=True):
        if gradient is not None:
            outputs[f"the gradient to the variable '{name}'"] = gradient
        elif not (variable.discrete and _matters(instance, starts, name)):
            raise InputError(
                f"the variable '{name}' affects neither the objective nor a constraint; use it or remove it. "
                "Gradients do not pass through .detach(), .item(), NumPy, comparisons or torch.tensor([...])"
            )
    for what, value in outputs.items():
        if not value.isfinite().reshape(len(instance) * TRIED_STARTS, -1).all(-1).any():
            raise InputError(
                f"{what} is NaN or infinite at every start; look for a division by zero, or a logarithm or root of "
                "zero or of a negative number. It must be finite at random points of the variables' sets"
            )
    return 2 * recording.bytes // (len(instance) * TRIED_STARTS)


def _matters(instance: Instance, values: dict[str, Tensor], name: str) -> bool:
    """For a discrete variable, which may act through a comparison or an index."""
    choices = ({each: values[each].roll(shift * (each == name), 1) for each in instance.free} for shift in (0, 1))
    first, second = (instance.run(lambda where, value: (value, ()), each) for each in choices)
    return not all(map(torch.equal, (first.objective, *first.sides()), (second.objective, *second.sides())))


def _at_start(where: Set, normal: Tensor) -> tuple[Tensor, Any]:
    return where.place(where.start(normal)), ()
