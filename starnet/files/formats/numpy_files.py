""".npy and .npz files."""

import io
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from starnet.errors import InputError
from starnet.files.formats.tree import Node, Struct, Unreadable, typed_array

NPY_MARK = b"\x93NUMPY"
# NumPy's own limit.
MAX_HEADER_BYTES = 10_000


def read_npy(path: Path) -> Node:
    return _array(lambda: path.open("rb"))


def read_npz(archive: zipfile.ZipFile) -> Node:
    members = {name.removesuffix(".npy"): _array(partial(archive.open, name)) for name in archive.namelist()}
    return Struct(lambda: members)


def write_npz(file: IO[bytes], arrays: Mapping[str, np.ndarray]) -> None:
    """As `np.savez` does. That of NumPy 2.0 would store `allow_pickle=False` as one more array, and would pickle."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _array(opened: Callable[[], IO[bytes]]) -> Node:
    def load() -> np.ndarray:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opened() as file:
        if file.read(len(NPY_MARK)) != NPY_MARK:
            return Unreadable("a damaged array, or some other file", "save it again")
        first_version = file.read(2) == b"\1\0"
        # NumPy would read the whole header before it looked at its length.
        stated = file.read(2 if first_version else 4)
        if (length := int.from_bytes(stated, "little")) > MAX_HEADER_BYTES:
            raise InputError(f"an array's header of {length:,} bytes is past the limit of {MAX_HEADER_BYTES:,}")
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(io.BytesIO(stated + file.read(length)))
    if min(shape, default=0) < 0:
        raise ValueError(f"an array has the shape {list(shape)}")
    return typed_array(shape, dtype, load)
