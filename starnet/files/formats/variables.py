"""The variables of one or more files, found by name: `G`, `chan.G`, `run/G`, `A{2}`."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from starnet.core.limits import MAX_ARRAY_BYTES, check_bytes
from starnet.errors import InputError
from starnet.files.formats.mat5 import Mat5File
from starnet.files.formats.nested import as_array, descend, first_step, short_value
from starnet.files.formats.numpy_files import NPY_MARK, read_npy, read_npz
from starnet.files.formats.octave import is_octave_text, read_octave
from starnet.files.formats.text import read_text
from starnet.files.formats.torch_files import torch_node
from starnet.files.formats.tree import Array, Node, Struct, Unreadable
from starnet.files.safe import first_line, load_torch, open_zip, reading

READABLE = "a .npz, .npy, .mat (v5 or later), Octave text, .pt, HDF5 or CSV file"
BINARY_SUFFIXES = (".npz", ".npy", ".mat", ".pt", ".pth", ".h5", ".hdf5")
HDF5_MARK = b"\x89HDF"
# Formats that are not read, by the pattern of their first bytes.
OTHER_FORMATS = {
    rb"Octave-1-[LB]": "Octave's binary format, from `save -binary` or `-float-binary`",
    rb"\x1f\x8b": "a file packed with gzip, as by Octave's `save -zip`",
    # Five integers: a type, the rows, the columns, a flag for complex values and the length of the name that follows.
    rb"(?:[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0.)[A-Za-z]": "MATLAB's v4 format",
}


@dataclass(frozen=True)
class Variable:
    """A node under the name that finds it. `kind` is the kind of its file, such as "MATLAB"."""

    name: str
    node: Node
    path: Path
    kind: str

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Whatever a parser raises becomes an InputError that names the variable."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                yield
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            except Exception as error:
                raise InputError(f"{self.path}: {self.name}: damaged ({first_line(error)})") from None

    def array(self) -> Array:
        """Its header, a cell's entries being stacked along new last axes."""
        return self._array

    @cached_property
    def _array(self) -> Array:
        with self.guarded():
            return as_array(self.node)


class Variables:
    """The pooled variables of some open files. All that is loaded from them counts toward one limit."""

    def __init__(self, files: Sequence[Variable]) -> None:
        self.files, self._bytes = files, 0
        self.top: dict[str, Variable] = {}
        self._alone: dict[str, Variable] = {}
        for file in files:
            with file.guarded():
                members = file.node.members() if isinstance(file.node, Struct) else {file.name: file.node}
            for name, node in members.items():
                variable = replace(file, name=name, node=node)
                self.top[name] = _clash(self.top[name], variable) if name in self.top else variable
                if len(members) == 1:
                    self._alone[file.name] = replace(variable, name=f"{file.name}/{name}")

    def find(self, name: str) -> Variable | None:
        """Among several files, a stem may come first to tell apart equal names, or stand for its file's only one."""
        stems = {file.name: file for file in self.files if len(self.files) > 1}
        if name not in self.top and name in stems:
            return self._alone.get(name)
        for roots in (self.top, stems):
            if (first := first_step(name.lstrip("/"), roots)) is not None:
                root = replace(roots[first], name=name)
                with root.guarded():
                    node = descend(root.node, name.lstrip("/")[len(first) :])
                if node is not None:
                    return replace(root, node=node)
        return None

    def load(self, variables: Sequence[Variable]) -> list[np.ndarray]:
        headers = [variable.array() for variable in variables]
        self._bytes += sum(header.bytes for header in headers)
        check_bytes("its arrays", self._bytes)
        arrays = []
        for variable, header in zip(variables, headers, strict=True):
            with variable.guarded():
                arrays.append(header.load())
        return arrays


@contextlib.contextmanager
def open_variables(paths: Sequence[Path]) -> Iterator[Variables]:
    """Errors raised while the files are open get the files' names in front."""
    with contextlib.ExitStack() as stack:
        files = []
        for path in paths:
            with naming([path]), reading(path, READABLE), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                kind, node = _open(path, stack)
            files.append(Variable(path.stem, node, path, kind))
        with naming(paths):
            yield Variables(files)


@contextlib.contextmanager
def naming(paths: Sequence[Path]) -> Iterator[None]:
    """Put the files' names in front of an error that has none of them there."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(tuple(f"{path}{mark}" for path in paths for mark in ":,")):
            error.args = (f"{', '.join(map(str, paths))}: {error.args[0]}",)
        raise


def _open(path: Path, stack: contextlib.ExitStack) -> tuple[str, Node]:
    """The kind of file is told from its content, whatever its name."""
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(NPY_MARK):
        return "NumPy", read_npy(path)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        archive = stack.enter_context(open_zip(path))
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            return "PyTorch", torch_node(load_torch(path, MAX_ARRAY_BYTES))
        if "[Content_Types].xml" in archive.namelist() or "content.xml" in archive.namelist():
            raise InputError("this is a spreadsheet's own format; save the sheet as CSV")
        return "NumPy", read_npz(archive)
    if HDF5_MARK in (head[:4], head[512:516]):
        import h5py

        from starnet.files.formats.hdf5 import hdf5_node

        matlab = head.startswith(b"MATLAB")
        return "MATLAB" if matlab else "HDF5", hdf5_node(stack.enter_context(h5py.File(path, "r")), matlab)
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB", Mat5File(path, head).root()
    if is_octave_text(head):
        return "Octave", read_octave(path)
    for mark, what in OTHER_FORMATS.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"this is {what}; in MATLAB or Octave, load it and save it again with `save -v7`")
    if path.suffix.lower() == ".mat" and re.match(rb"\s*-?\d\.\d+e[-+]\d+\s", head):
        raise InputError("this is what `save -ascii` writes, which drops imaginary parts; use `save -v7`")
    if path.suffix.lower() in BINARY_SUFFIXES:
        raise InputError(f"expected {READABLE}, found something else, or a damaged one")
    return "CSV", read_text(path)


def _clash(one: Variable, other: Variable) -> Variable:
    """The same name in two files, which is harmless if both hold the same number."""
    with one.guarded():
        values = [short_value(each.node) for each in (one, other)]
    if values[0] is not None and values[0] == values[1]:
        return one
    advice = f"put the file's stem first, as in {other.path.stem}/{one.name}, or rename one"
    return replace(one, node=Unreadable(f"one in {one.path.name} and another in {other.path.name}", advice))
