"""The one way to run a kernel. Its parameters' annotations say what each of them gets:

a record                            scratch memory, for one thread alone
Annotated[np.ndarray, "int I J"]    scratch too: zeros of that shape
Annotated[np.ndarray, Record]       rows, from a mapping of tensors by field, or as already packed; None gives zeros
any other NamedTuple                as given, or else built field by field by these same rules
int, float, bool, np.ndarray        the argument of that name; an int is an index or a size, and is checked
first, last                         the rows that one call is to work on
"""

import functools
import importlib
import math
import typing
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from starnet.core.clock import one_time_work
from starnet.core.threads import checkpoint, side_by_side
from starnet.errors import check_whole
from starnet.kernels.records import LANES, Allocated, Rows, Sizes, layout, pack, shape_of

# Python hears Ctrl-C only between calls, so no call gets more arithmetic than about a third of a second's.
FLOPS_PER_CALL = 5e9
# Less than this is not worth handing to another thread.
FLOPS_PER_THREAD = 2e7
# Scratch memory up to this size is kept for the next call.
SPARE_BYTES, KEPT_ARGUMENTS = 2**21, 32
SCALARS = (int, float, bool, complex)


def launch(name: str, bits: int, sizes: Mapping[str, int], flops: float, /, **arguments: Any) -> dict[str, Rows]:
    """Run the kernel `module.function` of this package over its longest rows, and return all its rows by name.

    `bits` are those of a float, `sizes` give the records' axes, and `flops` is a rough cost of one row.
    """
    kernel, key = _find(name), tuple(sizes.items())
    parameters, spares = _hints(kernel.function), _spares(name, bits, key)
    rows = _packed(parameters, arguments, bits, key)
    count = max(math.prod(each.array.shape[:-1]) for each in rows.values())
    arguments |= {label: each.array.reshape(-1, each.array.shape[-1]) for label, each in rows.items()}
    constants = tuple(item for item in arguments.items() if type(item[1]) is not np.ndarray)

    def work(first: int, last: int) -> None:
        try:
            scratch = spares.pop()
        except IndexError:
            scratch = _Scratch(bits, key)
        kernel(*scratch.values(parameters, arguments | {"first": first, "last": last}, constants))
        if scratch.bytes < SPARE_BYTES:
            spares.append(scratch)

    run_in_slices(work, count, LANES[bits], flops)
    return rows


@functools.cache
def _find(name: str) -> Any:
    module, _, function = name.rpartition(".")
    with one_time_work():
        return getattr(importlib.import_module(f"starnet.kernels.{module}"), function)


@functools.cache
def _hints(owner: Any) -> dict[str, tuple[Any, Any]]:
    """For each parameter or field, its type and what `Annotated` adds to that."""
    hints = typing.get_type_hints(owner, include_extras=True)
    hints.pop("return", None)
    return {
        name: (hint.__origin__, hint.__metadata__[0]) if hasattr(hint, "__metadata__") else (hint, None)
        for name, hint in hints.items()
    }


@functools.lru_cache(maxsize=16)
def _spares(name: str, bits: int, sizes: Sizes) -> list["_Scratch"]:
    """Those that no thread is using."""
    check_whole(**dict(sizes))
    return []


def _packed(parameters: Mapping[str, Any], arguments: Mapping[str, Any], bits: int, sizes: Sizes) -> dict[str, Rows]:
    layouts = {name: layout(record, sizes) for name, (_, record) in parameters.items() if isinstance(record, type)}
    arrays = {}
    for name, fields in layouts.items():
        if isinstance(given := arguments[name], Mapping):
            arrays[name] = pack(given, fields, bits)
        elif given is not None:
            arrays[name] = np.ascontiguousarray(given, f"float{bits}")
            assert arrays[name].shape[-1] <= fields["whole"].length, "a kernel would write out of bounds"
    leading = max((array.shape[:-1] for array in arrays.values()), key=math.prod)
    for name in layouts.keys() - arrays.keys():
        arrays[name] = np.zeros((*leading, layouts[name]["whole"].length), f"float{bits}")
    return {name: Rows(arrays[name], fields) for name, fields in layouts.items()}


class _Scratch:
    """One thread's records, which hold whatever a kernel left in them, and the arguments that were built on them."""

    def __init__(self, bits: int, sizes: Sizes) -> None:
        self.bits, self.sizes, self.bytes = bits, sizes, 0
        self.records: dict[str, Allocated] = {}
        self.built: dict[tuple[Any, ...], dict[str, Any]] = {}

    def values(self, parameters: Mapping[str, Any], given: Mapping[str, Any], constants: tuple[Any, ...]) -> list[Any]:
        """Building takes as long as a small kernel runs, so groups without arrays are kept for the same constants."""
        if len(self.built) > KEPT_ARGUMENTS:
            self.built.clear()
        kept = self.built.setdefault(constants, {})
        for name, (kind, note) in parameters.items():
            if name not in kept and _is_constant_group(kind):
                kept[name] = self._build(name, kind, note, given, "")
        return [kept.get(name) or self._build(name, kind, note, given, "") for name, (kind, note) in parameters.items()]

    def _build(self, name: str, kind: Any, note: Any, given: Mapping[str, Any], path: str) -> Any:
        """Always a value of the same type, since a kernel is compiled for one signature."""
        if kind in SCALARS:
            if kind is int and not (type(given[name]) is int and given[name] >= 0):
                check_whole(**{name: given[name]})
            return kind(given[name])
        if kind is np.ndarray:
            return (
                np.zeros(shape_of(note.split()[1:], dict(self.sizes)), np.int64) if type(note) is str else given[name]
            )
        if kind._fields[0] == "whole":
            if path + name not in self.records:
                self.records[path + name] = Allocated(kind, self.bits, self.sizes)
                self.bytes += self.records[path + name].memory.nbytes
            return self.records[path + name]
        own = given[name]._asdict() if isinstance(given.get(name), kind) else given
        return kind(
            *(self._build(field, hint[0], hint[1], own, f"{path}{name}.") for field, hint in _hints(kind).items())
        )


@functools.cache
def _is_constant_group(kind: Any) -> bool:
    fields = getattr(kind, "_fields", None)
    return fields is not None and (
        fields[0] == "whole" or all(each in SCALARS or _is_constant_group(each) for each, _ in _hints(kind).values())
    )


def run_in_slices(work: Callable[[int, int], None], count: int, lanes: int, flops: float) -> None:
    """Call `work(first, last)` over range(count), in multiples of `lanes`. `flops` is a rough cost of one item.

    Kernels release the GIL, so Python's threads serve; Numba's own pool would compete with PyTorch's.
    """
    threads = max(min(torch.get_num_threads(), math.ceil(count / lanes), int(count * flops / FLOPS_PER_THREAD)), 1)
    calls = threads * max(math.ceil(count * flops / FLOPS_PER_CALL / threads), 1)
    size = lanes * max(math.ceil(count / lanes / calls), 1)
    slices = [(first, min(first + size, count)) for first in range(0, count, size)]
    if threads == 1:
        for first, last in slices:
            checkpoint()
            work(first, last)
        return
    list(side_by_side(functools.partial(work, *each) for each in slices))
