"""HDF5 files: plain ones, and MATLAB's v7.3, in which column-major order shows as reversed axes."""

import faulthandler
import math
import os
import signal
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, BinaryIO

import h5py
import numpy as np

from starnet.files.formats.mat5 import matlab_object
from starnet.files.formats.tree import (
    Array,
    CellArray,
    Node,
    Struct,
    Unreadable,
    check_entries,
    in_memory,
    rows_as_text,
    typed_array,
)

MATLAB_HEADER = b"MATLAB 7.3 MAT-file, written by starnet".ljust(116) + bytes(8) + b"\0\2IM"
MATLAB_HEADER_BYTES = 512
MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}
CPU_SECONDS_TO_TRY = 3
ELSEWHERE = Unreadable("a link to data stored elsewhere", "store the array itself in this file")


def hdf5_node(item: Any, matlab: bool) -> Node:
    kind = _attribute(item, "MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in item.attrs:
        return matlab_object("sparse array")
    if "MATLAB_object_decode" in item.attrs or kind == "string":
        return matlab_object(kind)
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        return Unreadable("Octave's own layout, from `save -hdf5`", "save it again with `save -v7`")
    if isinstance(item, h5py.Group):
        return _struct(item) if kind == "struct" else Struct(cache(partial(_members, item, matlab)))
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return Unreadable("no data")
    if item.external or item.is_virtual:
        return ELSEWHERE
    return _dataset(item, kind, matlab or bool(kind))


def _attribute(item: Any, name: str, default: Any) -> Any:
    if name not in item.attrs:
        return default
    return _tried_apart(lambda: item.attrs[name]) if item.attrs.get_id(name).dtype.hasobject else item.attrs[name]


def _tried_apart(read: Callable[[], Any]) -> Any:
    """Values of varying length, if damaged, can crash or hang the HDF5 library. So a child process reads them first.

    MATLAB itself stores none among the values that are read here.
    """
    if hasattr(os, "fork"):
        if (child := os.fork()) == 0:
            try:
                faulthandler.disable()
                signal.signal(signal.SIGPROF, signal.SIG_DFL)
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_TO_TRY)
                read()
            finally:
                os._exit(0)
        if os.waitpid(child, 0)[1]:
            raise ValueError("the HDF5 library crashes or hangs on its text")
    return read()


def _children(group: Any) -> dict[str, Any]:
    """None stands for a soft or external link, which could lead out of the file."""
    check_entries(len(group))
    names = [name for name in group if not name.startswith("#")]
    return {name: group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None for name in names}


def _members(group: Any, matlab: bool) -> dict[str, Node]:
    return {name: ELSEWHERE if item is None else hdf5_node(item, matlab) for name, item in _children(group).items()}


def _struct(group: Any) -> Node:
    """Each field of a struct array is stored as a cell without a class."""
    fields = list(_children(group).values())
    members = cache(partial(_members, group, True))
    if not fields or not all(_holds_references(field) and "MATLAB_class" not in field.attrs for field in fields):
        return Struct(members)

    def record(index: int) -> dict[str, Node]:
        return {
            name: cell.entries()[index] if isinstance(cell, CellArray) else cell for name, cell in members().items()
        }

    return CellArray(fields[0].shape[::-1], lambda: [Struct(partial(record, index)) for index in range(fields[0].size)])


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _dataset(item: Any, kind: str, matlab: bool) -> Node:
    if _attribute(item, "MATLAB_empty", 0):
        return in_memory(np.zeros((0, 0)))
    shape = item.shape[::-1] if matlab else item.shape
    # A chunk is unpacked whole, however little of it the array uses.
    size = item.dtype.itemsize * math.prod(item.chunks or ())

    def load() -> np.ndarray:
        if item.dtype.hasobject:
            check_entries(max(item.size, math.prod(item.chunks or ())))
        array = np.asarray(item[()])
        return array.T if matlab else array

    if _holds_references(item):
        return CellArray(shape, cache(lambda: [hdf5_node(item.file[each], matlab) for each in load().ravel("F")]))
    if kind == "char":
        return Array(shape, "text", lambda: rows_as_text(load().astype("=u4").view("U1")), size)
    if item.dtype.hasobject and h5py.check_string_dtype(item.dtype):
        return Array(shape, "text", lambda: _tried_apart(load).astype("S"), size)
    if item.dtype.hasobject:
        return Unreadable("rows of varying length")
    return typed_array(shape, item.dtype, load, size)


def write_matlab(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """A v7.3 file, with vectors as columns and text as rows of characters."""
    with h5py.File(file, "w", userblock_size=MATLAB_HEADER_BYTES) as written:
        for name, array in arrays.items():
            data, attributes = _as_matlab_stores(array)
            written.create_dataset(name, data=data).attrs.update(attributes)
    file.seek(0)
    file.write(MATLAB_HEADER)


def _as_matlab_stores(array: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    if array.dtype.kind == "U":
        codes = np.ascontiguousarray(array.ravel()).view("=u4").reshape(array.size, -1)
        padded = np.where(codes == 0, ord(" "), codes).astype("u2")
        return padded.T, {"MATLAB_class": np.bytes_("char"), "MATLAB_int_decode": np.int32(2)}
    data = np.ascontiguousarray(array.reshape(array.shape + (1,) * (2 - array.ndim)).T)
    part = data.real.dtype
    attributes: dict[str, Any] = {"MATLAB_class": np.bytes_(MATLAB_CLASSES.get(part.name, part.name))}
    if data.dtype.kind == "b":
        return data.view("u1"), attributes | {"MATLAB_int_decode": np.int32(1)}
    return data.view([("real", part), ("imag", part)]) if data.dtype.kind == "c" else data, attributes
