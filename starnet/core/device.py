"""Which device does the work."""

import torch

from starnet.errors import InputError


def pick_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (colon and not index.isdecimal()):
        raise InputError(f"device: expected auto, cpu, cuda or cuda:N, found '{name}'")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device: expected to find '{name}', found {torch.cuda.device_count()} CUDA devices")
    return torch.device(name if kind == "cuda" else kind)
