"""Back ends by name."""

from starnet.core.clock import one_time_work
from starnet.errors import InputError, suggestion
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.step import Backend


def make_backend(name: str, accuracy: float, differentiable: bool = False) -> Backend:
    if name == "native":
        return NativeBackend(accuracy, differentiable)
    if name == "cvxpylayers":
        with one_time_work():
            from starnet.solvers.conic.layers import LayerBackend

        return LayerBackend(accuracy)
    raise InputError(f"backend: unknown name {name!r}; {suggestion(name, ['native', 'cvxpylayers'])}")
