"""The built-in networks. No weight is tied to a size, a user or an element."""

from starnet.learn.network.base import Architecture, Network, TrainingOutputs
from starnet.learn.network.gradient import GradientNetwork
from starnet.learn.network.newton import NewtonNetwork
from starnet.learn.network.rank_one import BranchedNetwork

__all__ = ["Architecture", "BranchedNetwork", "GradientNetwork", "Network", "NewtonNetwork", "TrainingOutputs"]
