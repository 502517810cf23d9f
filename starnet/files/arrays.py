"""Files of named arrays, as starnet writes them: .npz, .mat and .pt."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.formats.numpy_files import write_npz
from starnet.files.formats.variables import Variable, open_variables
from starnet.files.safe import written_atomically

SUFFIXES = (".npz", ".mat", ".pt")
# MATLAB's 2 GiB for a variable of a v7 file, less room for its header.
MAX_MAT5_BYTES = 2**31 - 2**10


def read_arrays(path: Path, wanted: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """A file's variables by name, in any readable format, with the shapes that their own program shows.

    wanted: the names to load, of which the file need not have all. By default every variable is loaded that is an
        array or a cell of equal arrays; structs, objects and other cells are left out.
    """
    with open_variables([path]) as variables:
        chosen = {
            name: variable
            for name, variable in variables.top.items()
            if (_is_array(variable) if wanted is None else name in wanted)
        }
        return dict(zip(chosen, variables.load(list(chosen.values())), strict=True))


def _is_array(variable: Variable) -> bool:
    try:
        variable.array()
    except InputError:
        return False
    return True


def check_version(arrays: Mapping[str, np.ndarray], known: int) -> None:
    version = arrays.get("format_version", np.asarray(known))
    if version.size != 1 or version.item() != known:
        found = version.item() if version.size == 1 else f"shape {list(version.shape)}"
        raise InputError(f"format_version: expected {known}, found {found}; a newer starnet may read it")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: expected an output name that ends in {', '.join(SUFFIXES)}")


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """In the format that the name's suffix asks for."""
    check_suffix(path)
    with written_atomically(path) as file:
        if path.suffix.lower() == ".mat":
            _write_mat(file, arrays)
        elif path.suffix.lower() == ".pt":
            torch.save({k: v.tolist() if v.dtype.kind == "U" else torch.tensor(v) for k, v in arrays.items()}, file)
        else:
            write_npz(file, arrays)


def _write_mat(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """As v5, which more programs read, unless a variable is too large for it."""
    if any(array.nbytes > MAX_MAT5_BYTES for array in arrays.values()):
        from starnet.files.formats.hdf5 import write_matlab

        write_matlab(file, arrays)
    else:
        import scipy.io

        scipy.io.savemat(file, dict(arrays), oned_as="column")
