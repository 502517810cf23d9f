"""A digest of a user's code and of every value that it can reach, so that an edit never meets stale results.

Pickle names a function and leaves out its body, and its bytes differ between runs. This follows what pickle would
store, and goes on into the code, closure, defaults and globals of anything that is not an installed library's.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.util
import inspect
import logging
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import starnet
from starnet.core.plugins import LOADED
from starnet.files.safe import digest

PLAIN = (type(None), bool, int, float, complex, str, bytes, types.EllipsisType)
# What Python and pydantic add to a class as it is made or used.
BOOKKEEPING = ("__dict__", "__weakref__", "__doc__", "__slotnames__", "__firstlineno__", "_abc_impl", "__pydantic")
# Stored sweeps' keys hold the modules that these names had in release 0.2, so a digest keeps using those.
RELEASED_MODULES = {
    name: f"starnet.{module}"
    for module, names in {
        "api": "solve",
        "conic.layers": "LayerBackend",
        "conic.native.solver": "NativeBackend",
        "errors": "GradientWarning InputError",
        "experiments.evaluation": "evaluate",
        "files.channels": "load_channels save_channels",
        "files.solutions": "load_solution save_solution",
        "learn.checkpoint": "load_network",
        "learn.config": "OwnNetwork",
        "learn.custom": "CustomNetwork",
        "learn.network.base": "Architecture",
        "learn.network.gradient": "GradientNetwork Layer",
        "learn.network.newton": "NewtonNetwork",
        "learn.network.scouting": "Scouting",
        "learn.training": "train",
        "solvers.fast.solver": "FastSolver",
        "solvers.method": "Method",
        "solvers.paper.beamforming": "ActiveBeamforming PassiveBeamforming",
        "solvers.paper.two_layer": "TwoLayer",
        "solvers.paper.unrolled": "Unrolled",
        "solvers.starts.base": "Start",
        "system.allocation": "allocation_at",
        "system.channels": "Channels",
        "system.estimation": "estimate",
        "system.model": "_Parts",
        "system.objectives.base": "Objective",
        "system.objectives.builtin": "EnergyEfficiency MaxMin MinPower SumRate",
        "system.outcome": "Status",
        "system.precision": "full_precision",
        "system.problem": "Point Problem",
        "system.scenario": "Scenario",
        "system.scoring": "Verification score verify",
        "system.solution": "Solution",
        "system.surfaces.active": "Active ActiveReflecting",
        "system.surfaces.base": "Surface",
        "system.surfaces.fixed": "Absent RandomPhases",
        "system.surfaces.passive": "Coupled ModeSwitching Reflecting Split",
        "system.surfaces.practical": "Practical",
        "system.surfaces.time_switching": "TimeSwitching",
        "system.tracking": "_Given",
    }.items()
    for name in names.split()
}
# Likewise the released names of starnet's classes that have been renamed since.
RELEASED_NAMES = {"CandidateSearch": "Scouting"}


def fingerprint(value: Any) -> str:
    summary, pending = hashlib.sha256(), [value]
    seen: dict[int, tuple[int, Any]] = {}
    parts: list[Any]
    while pending:
        value = pending.pop()
        if type(value) in PLAIN:
            text, parts = repr(value), []
        elif id(value) in seen:
            text, parts = f"again {seen[id(value)][0]}", []
        else:
            # Holding the value keeps its id from being reused. Python shares equal tuples as it pleases.
            if type(value) is not tuple:
                seen[id(value)] = (len(seen), value)
            text, parts = _stable_name(type(value)), _parts(value)
        summary.update(f"{len(text)} {len(parts)} {text}".encode(errors="backslashreplace"))
        pending += parts
    return summary.hexdigest()


def is_users(module: str | None) -> bool:
    """Whether the module of this name is a plugin, a script, a notebook or a file beside one."""
    if module in LOADED or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return isinstance(file, str) and _is_users_file(file)


@functools.cache
def _is_users_file(file: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    libraries += starnet.__path__
    path = Path(file).resolve()
    installed = any(path.is_relative_to(Path(folder).resolve()) for folder in libraries)
    return path.is_file() and not installed and "site-packages" not in path.parts


def _parts(value: Any) -> list[Any]:
    """The values that make up this one."""
    match value:
        case torch.nn.UninitializedParameter() | torch.nn.UninitializedBuffer():
            return []
        case torch.Tensor():
            return [str(value.dtype), tuple(value.shape), _content(value)]
        case np.ndarray() if not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
        case types.FunctionType():
            return _function(value)
        case types.CodeType():
            names = (value.co_names, value.co_varnames, value.co_freevars, value.co_argcount)
            return [value.co_code, value.co_exceptiontable, value.co_consts, *names]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case types.ModuleType():
            return _module(value)
        case type():
            members = _members(value) if is_users(value.__module__) else None
            home = _stable_module(value.__module__, name := _stable_name(value))
            return [name, *([home] if members is None else [value.__bases__, members])]
        case property():
            return [value.fget]
        case functools.cached_property():
            return [value.func]
        case logging.Logger():
            return []
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, types.MappingProxyType):
        return list(value.items())
    if type(value) in (set, frozenset):
        return sorted(map(fingerprint, value))
    return _instance(value)


def _stable_name(kind: type) -> str:
    name = kind.__qualname__
    return RELEASED_NAMES.get(name, name) if str(kind.__module__).startswith("starnet.") else name


def _stable_module(module: str | None, name: str) -> str | None:
    """The module of a library's class or function. For starnet's own, it does not change when a file moves."""
    if not str(module).startswith("starnet."):
        return module
    return RELEASED_MODULES.get(name.partition(".")[0], "starnet")


def _content(tensor: torch.Tensor) -> bytes:
    flat = tensor.detach().cpu().to_dense().resolve_conj().resolve_neg().flatten()
    return hashlib.sha256(flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().data).digest()


def _function(function: types.FunctionType) -> list[Any]:
    module = function.__globals__.get("__name__")
    closed = [_cell_value(cell) for cell in function.__closure__ or ()]
    if not is_users(module):
        # A decorator's closure holds the user's function.
        return [_stable_module(module, function.__qualname__), function.__qualname__, closed]
    steps = list(_instructions(function.__code__))
    names = dict.fromkeys(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    imported = [_imported(step.argval) for step in steps if step.opname == "IMPORT_NAME"]
    defaults = (function.__defaults__, function.__kwdefaults__)
    plugin = _source(module) if module in LOADED else None
    return [function.__code__, defaults, vars(function), closed, used, imported, plugin]


def _cell_value(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _imported(name: str) -> list[Any]:
    """A user's module that is imported inside a function: as it is on disk, and as this process has it."""
    digests, module = _source(name), None
    if digests:
        # A failure will recur in the draws, and be reported there.
        with contextlib.suppress(Exception, SystemExit):
            module = importlib.import_module(name)
    return [digests, module]


def _source(name: str) -> list[str]:
    """Digests of a user's module or package, found without running it."""
    try:
        spec = importlib.util.find_spec(name.partition(".")[0])
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    folders = spec.submodule_search_locations or ()
    if spec.origin and not _is_users_file(spec.origin):
        return []
    files = [path for folder in folders for path in sorted(Path(folder).rglob("*.py"))] or [Path(spec.origin or "")]
    return [digest(file) for file in files if _is_users_file(str(file))]


def _module(module: types.ModuleType) -> list[Any]:
    if not is_users(module.__name__):
        return [module.__name__]
    return [{name: value for name, value in vars(module).items() if not name.startswith("__")}]


def _members(kind: type) -> dict[str, Any]:
    aliases = vars(kind).get("_aliases", ())
    return {name: value for name, value in vars(kind).items() if not (name.startswith(BOOKKEEPING) or name in aliases)}


def _instance(value: Any) -> list[Any]:
    # Caches, static methods and compiled functions stand for what they wrap.
    if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
        return [getattr(value, "__wrapped__", wrapped)]
    try:
        recipe = copyreg.dispatch_table.get(type(value), lambda each: each.__reduce_ex__(4))(value)
    except Exception:
        # An open file, a lock or a MATLAB engine has no value to read.
        return [type(value), getattr(value, "__dict__", None)]
    if isinstance(recipe, str):
        return [recipe]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe)]
