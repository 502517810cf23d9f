"""Channels in physical units, and the scenarios that draw them."""

from starnet.system.channels.base import Channels, as_tensor, watts, whole_numbers, with_shape

__all__ = ["Channels", "as_tensor", "watts", "whole_numbers", "with_shape"]
