"""Keeps the caller's PyTorch modes out of the solvers' arithmetic, and the solvers' modes out of the caller's."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch

from starnet.core.batch import Batch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def keeping_gradient_mode() -> Iterator[None]:
    """Ctrl-C can land in the exit of a `no_grad` inside, which would leave gradients off. It also decorates."""
    enabled = torch.is_grad_enabled()
    try:
        yield
    except KeyboardInterrupt:
        torch.set_grad_enabled(enabled)
        raise


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """No autocast, TF32 or bfloat16 in products: nulling interference needs every bit. It also decorates."""
    with keeping_gradient_mode(), contextlib.ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
        if any(backend.fp32_precision not in ("none", "ieee") for backend in backends):
            for backend in backends:
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            # PyTorch has an older switch too, which it refuses to read once the newer one has been used.
            with contextlib.suppress(RuntimeError):
                stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield


def _ordinary(value: Any) -> Any:
    """Inference mode's tensors cannot enter a graph, or be changed outside it, so they are copied."""
    if isinstance(value, Batch):
        return value.map(_ordinary)
    return value.clone() if isinstance(value, torch.Tensor) and value.is_inference() else value


def in_inference_mode(enabled: bool, work: Callable[[], Result]) -> Result:
    """`work()`. A bare `with` keeps the mode until the traceback is freed, if Ctrl-C lands in its entry or exit."""
    mode = torch.inference_mode(enabled)
    try:
        with mode:
            return work()
    except KeyboardInterrupt:
        # A second exit does nothing, and one before the entry finds nothing to leave.
        with contextlib.suppress(AttributeError):
            mode.__exit__(None, None, None)
        raise


def solving(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs a solver in full precision and without gradients, but free to take its own, even in inference mode."""

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        def work() -> Result:
            with torch.no_grad():
                return function(*map(_ordinary, arguments), **{key: _ordinary(each) for key, each in keywords.items()})  # type: ignore[arg-type]

        with full_precision():
            return in_inference_mode(False, work)

    return guarded


def inferring(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `solving`, in inference mode, where small operations cost less. What takes gradients must be `solving`."""

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with full_precision():
            if torch.is_inference_mode_enabled():
                return function(*arguments, **keywords)
            return _ordinary(in_inference_mode(True, lambda: function(*arguments, **keywords)))

    return guarded
