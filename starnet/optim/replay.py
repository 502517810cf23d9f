"""Records the operators that a function runs, gradient included, and runs them again without the function.

Python, vmap and autograd cost several times the arithmetic of a small problem. A replay pays for none of them. As in a
CUDA graph, each operator writes to the tensor that it made when it was recorded, so views and allocations drop out
too, as does whatever does not lie between the input and an output. PyTorch's own tracers take longer to start than a
small problem takes to solve.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

Outputs = TypeVar("Outputs", bound=tuple[Tensor, ...])


class Call(NamedTuple):
    """`reads` and `writes` are storages, so that dependence is followed through views and writes in place."""

    operator: Any
    arguments: Any
    keywords: dict[str, Any]
    result: Any
    reads: set[int]
    writes: set[int]


class Recording(TorchDispatchMode):
    """Inside it, a matrix that cannot be factorised spoils its own row, and raises no error for the whole batch."""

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
        # The result of torch.tensor([...]) may be changed in place, and must then be made afresh in each replay.
        func = torch.ops.aten.clone.default if func is torch.ops.aten.lift_fresh.default else func
        result = func(*args, **(kwargs or {}))
        if not _moves_no_data(func):
            reads, writes = set[int](), set[int]()
            keywords = {key: _alias(value, reads) for key, value in (kwargs or {}).items()}
            self.calls.append(Call(func, _alias(args, reads), keywords, _alias(result, writes), reads, writes))
        return result

    @property
    def bytes(self) -> int:
        """Of all the results, which a recording keeps."""
        return sum(call.result.nbytes for call in self.calls if isinstance(call.result, Tensor))


def replayed(function: Callable[[Tensor], Outputs]) -> Callable[[Tensor], Outputs]:
    """`function`, for inputs of one shape. It must be deterministic, and whatever else it reads must stay unchanged."""
    known: list[Callable[[Tensor], tuple[Tensor, ...]]] = []

    def call(given: Tensor) -> tuple[Tensor, ...]:
        if known:
            return known[0](given)
        given = given.clone()
        with Recording() as recording:
            outputs = function(given)
        needed = _needed(recording.calls, given, outputs)
        known.append(function if needed is None else _Replay(needed, given, outputs))
        return tuple(each.clone() for each in outputs)

    return cast(Callable[[Tensor], Outputs], call)


class _Replay:
    def __init__(self, calls: list[Call], given: Tensor, outputs: tuple[Tensor, ...]) -> None:
        self.calls, self.given, self.outputs = calls, given, outputs
        self.steps: list[Callable[[], Any]] = []

    def __call__(self, given: Tensor) -> tuple[Tensor, ...]:
        self.given.copy_(given)
        for step in self.steps:
            step()
        self.steps = self.steps or [_first_run(call) for call in self.calls]
        return tuple(each.clone() for each in self.outputs)


def _first_run(call: Call) -> Callable[[], Any]:
    """Runs the call again, and returns the fastest way to do so that works."""
    operator, arguments, keywords, result = call[:4]

    def by_copy() -> None:
        made = operator(*arguments, **keywords)
        if not operator._schema.is_mutable:
            for old, new in [(result, made)] if isinstance(made, Tensor) else zip(result, made, strict=True):
                if old is not None:
                    old.copy_(new)

    if operator is torch.ops.aten.clone.default:
        result.copy_(arguments[0])
        return functools.partial(result.copy_, arguments[0])
    function = getattr(torch._C._VariableFunctions, operator.overloadpacket.__name__, None)
    if function and isinstance(result, Tensor) and not operator._schema.is_mutable:
        with contextlib.suppress(TypeError, RuntimeError):
            (step := functools.partial(function, *arguments, **keywords, out=result))()
            return step
    by_copy()
    return by_copy


@functools.cache
def _moves_no_data(operator: Any) -> bool:
    return (
        operator.is_view or torch.Tag.inplace_view in operator.tags or operator is torch.ops.aten._unsafe_view.default
    )


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _alias(value: Any, storages: set[int]) -> Any:
    """The same data, outside any graph and safe from a later change of shape. It adds their storages to the set."""
    if isinstance(value, Tensor):
        storages.add(_storage(value))
        return value.detach()
    return [_alias(each, storages) for each in value] if isinstance(value, list | tuple) else value


def _shapes_by_value(call: Call, varying: set[int]) -> bool:
    if call.operator is torch.ops.aten.index.Tensor:
        masks = (index for index in call.arguments[1] if index is not None and index.dtype == torch.bool)
        return any(_storage(mask) in varying for mask in masks)
    return torch.Tag.dynamic_output_shape in call.operator.tags


def _needed(calls: list[Call], given: Tensor, outputs: tuple[Tensor, ...]) -> list[Call] | None:
    """The calls between the input and the outputs; None if a number or a shape that Python saw depends on the input."""
    overwritten = {storage for call in calls for storage in call.writes & call.reads}
    varying, kept = {_storage(given)}, []
    for call in calls:
        if call.reads & varying and (not call.writes or _shapes_by_value(call, varying)):
            return None
        if call.reads & varying or call.writes & overwritten:
            varying |= call.writes
            kept.append(call)
    wanted, needed = {_storage(each) for each in outputs}, []
    for call in reversed(kept):
        if call.writes & wanted:
            wanted |= call.reads
            needed.append(call)
    return needed[::-1]
