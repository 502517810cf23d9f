"""A batched primal-dual interior-point method in pure PyTorch."""

from starnet.solvers.conic.native.solver import NativeBackend

__all__ = ["NativeBackend"]
