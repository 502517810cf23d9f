"""Gives starnet small inputs that stand for huge ones, with 4 GiB of address space.

For each it prints the refusal, and by how many MiB the peak memory grew.
"""

import json
import resource
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import torch

import starnet


def inputs(folder):
    header = {"format_version": 2, "architecture": {}}
    torch.save({"starnet": header, "state_dict": {"w": torch.zeros(1).expand(10**10)}}, folder / "stride.pt")
    nested = [0]
    for _ in range(40):
        nested = [nested, nested]
    torch.save({"starnet": header, "state_dict": {}, "optimizer_states": nested}, folder / "nested.pt")
    with zipfile.ZipFile(folder / "header.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:  # noqa: SIM117
        with archive.open("F.npy", "w") as member:
            member.write(b"\x93NUMPY\2\0" + struct.pack("<I", 2**26))
            for _ in range(64):
                member.write(b" " * 2**20)
    with zipfile.ZipFile(folder / "bzip2.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("F.npy", b"\x93NUMPY")

    def channels(**changes):
        given = {"F": np.ones((1, 4, 2)), "g": np.ones((1, 3, 4)), "cluster": None, "side": [0, 0, 0]}
        return starnet.Channels(**given | {"p_max_dbm": 30, "noise_dbm": -80, "min_rate": 0} | changes)

    def broadcast(*shape):
        return np.broadcast_to(np.float32(1), shape)

    return {
        "a checkpoint's stride": lambda: starnet.load_network(folder / "stride.pt"),
        "a checkpoint's lists": lambda: starnet.load_network(folder / "nested.pt"),
        "an array's header": lambda: starnet.load_channels(folder / "header.npz"),
        "bzip2": lambda: starnet.load_channels(folder / "bzip2.npz"),
        "arrays": lambda: channels(F=broadcast(10**5, 1000, 2), g=broadcast(10**5, 3, 1000)),
        "tensors": lambda: channels(F=torch.ones(1).expand(10**6, 1000, 2), g=torch.ones(1).expand(10**6, 3, 1000)),
        "lists": lambda: channels(F=[np.ones((1000, 2))] * 10**5, g=[np.ones((3, 1000))] * 10**5),
        "direct": lambda: channels(direct=broadcast(10**7, 3, 2)),
        "min_rate": lambda: channels(min_rate=broadcast(10**8)),
        "a design": lambda: starnet.score(channels(), broadcast(10**9, 3, 2), np.ones((1, 2, 4))),
    }


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    # The first use of a name imports its modules, which takes memory too.
    assert callable(starnet.load_network) and callable(starnet.load_channels) and callable(starnet.score)
    for name, attempt in inputs(Path(sys.argv[1])).items():
        before = peak()
        try:
            attempt()
        except starnet.InputError as error:
            print(json.dumps({name: [str(error), peak() - before]}))
