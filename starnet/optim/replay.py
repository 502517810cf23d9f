"""Records the operators that a function runs, gradient included, and runs them again without the function.

Python, vmap and autograd cost several times the arithmetic of a small problem. A replay pays for none of them, and it
skips whatever does not depend on the input or does not reach an output. PyTorch's own tracers take longer to start
than a small problem takes to solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

Function = Callable[[Tensor], tuple[Tensor, ...]]


class Call(NamedTuple):
    operator: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Any


class Recording(TorchDispatchMode):
    """Inside it, a matrix that cannot be factorised gives NaN in its own row, and not an error for the whole batch."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first use imports PyTorch's compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten._linalg_check_errors.default:
            return None
        self.calls.append(Call(func, args, kwargs or {}, func(*args, **(kwargs or {}))))
        return self.calls[-1].result

    @property
    def bytes(self) -> int:
        """Of all the results, which a recording keeps."""
        made = (call.result for call in self.calls if not call.operator.is_view)
        return sum(tensor.nbytes for tensor in _tensors(list(made)))


def replayed(function: Function) -> Function:
    """`function`, for inputs of one shape. It must be deterministic, and whatever else it reads must stay unchanged."""
    known: list[Function] = []

    def call(given: Tensor) -> tuple[Tensor, ...]:
        if known:
            return known[0](given)
        with Recording() as recording:
            outputs = function(given)
        known.append(_as_code(recording.calls, given, outputs) or function)
        return outputs

    return call


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in _tensors(each)]
    return [value] if isinstance(value, Tensor) else []


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _needed(calls: list[Call], given: Tensor, outputs: tuple[Tensor, ...]) -> list[Call] | None:
    """The calls between the input and the outputs; None if Python saw a number that depends on the input.

    Dependence is followed by storage, so that it passes through views and writes in place.
    """
    written = {_storage(each) for call in calls if call.operator._schema.is_mutable for each in _tensors(call.result)}
    varying, kept = {_storage(given)}, []
    for call in calls:
        reads = {_storage(each) for each in _tensors([call.arguments, list(call.keywords.values())])}
        writes = {_storage(each) for each in _tensors(call.result)}
        if not writes and reads & varying:
            return None
        if reads & varying or writes & written:
            varying |= writes
            kept.append((call, reads, writes))
    wanted, needed = {_storage(each) for each in outputs}, []
    for call, reads, writes in reversed(kept):
        if writes & wanted:
            wanted |= reads
            needed.append(call)
    return needed[::-1]


def _as_code(calls: list[Call], given: Tensor, outputs: tuple[Tensor, ...]) -> Function | None:
    """A function with one line for each needed call. Every other value is a constant in its namespace."""
    if (needed := _needed(calls, given, outputs)) is None:
        return None
    names, constants, lines = {id(given): "given"}, dict[str, Any](), []

    def read(value: Any) -> str:
        if isinstance(value, list | tuple) and _tensors(value):
            return f"[{', '.join(map(read, value))}]"
        if id(value) in names:
            return names[id(value)]
        constants[name := f"c{len(constants)}"] = value.detach() if isinstance(value, Tensor) else value
        return name

    def write(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"({''.join(write(each) + ', ' for each in value)})"
        return names.setdefault(id(value), f"v{len(names)}") if isinstance(value, Tensor) else "_"

    for call in needed:
        arguments = [*map(read, call.arguments), *(f"{key}={read(each)}" for key, each in call.keywords.items())]
        lines.append(f"{write(call.result)} = {read(call.operator._op)}({', '.join(arguments)})")
    exec("\n    ".join(["def replay(given):", *lines, f"return tuple({read(outputs)})"]), constants)
    # Left in its own namespace, the function would keep the constants alive until a garbage collection.
    return constants.pop("replay")
