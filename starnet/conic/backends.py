"""Back ends by name."""

from starnet.conic.native import NativeBackend
from starnet.conic.step import Backend
from starnet.errors import InputError, suggestion


def make_backend(name: str, accuracy: float, differentiable: bool = False) -> Backend:
    if name == "native":
        return NativeBackend(accuracy, differentiable)
    if name == "cvxpylayers":
        from starnet.conic.layers import LayerBackend

        return LayerBackend(accuracy)
    raise InputError(f"backend: unknown name '{name}'; {suggestion(name, ['native', 'cvxpylayers'])}")
