"""Channel files: starnet's own, and those that people save from MATLAB, NumPy, PyTorch and ray tracers."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from starnet.core.limits import MAX_ELEMENTS, check_sizes
from starnet.errors import InputError
from starnet.files.arrays import check_version, write_arrays
from starnet.files.formats.listing import unused
from starnet.files.formats.tree import Array
from starnet.files.formats.variables import Variables, open_variables
from starnet.files.inference.advice import missing_keys
from starnet.files.inference.axes import read_axes
from starnet.files.inference.keys import Needs, find_sources, hints_from
from starnet.files.inference.links import describe_links, load_links
from starnet.files.inference.options import ReadOptions as ReadOptions
from starnet.files.inference.users import read_powers, read_users, span, with_clusters
from starnet.system.access import ACCESS, Sdma
from starnet.system.channels import Channels
from starnet.system.options import FormulationOptions
from starnet.system.physics.problem import Problem, warn_of_absurd_scale
from starnet.system.surfaces import make_surface

FORMAT_VERSION = 1
MARKS = ("format_version", "cascaded")
Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def load_channels(
    path: Paths,
    *more: Paths,
    tell: Callable[[str], None] | None = None,
    access: Any = None,
    surface: Any = None,
    **options: Any,
) -> Channels:
    """Read channels from one file, or from the pooled variables of several.

    tell: receives lines on how the files were understood, the channel equation among them
    access, surface: those of the solve to come; sdma and tdma need no clusters, and a reflecting surface no sides
    options: see docs/files.md

    >>> load_channels("G.npy", "Hr.npy", map="F=G,g=Hr", clusters=2, side="rrtt", p_max_watts=1, noise_dbm=-80)
    """
    settings, needs = ReadOptions(**options), _needs(access, surface)
    paths = _flattened([path, *more])
    if not paths:
        raise InputError("path: expected at least one file, found an empty list")
    notes: list[str] = []
    with open_variables(list(dict.fromkeys(paths))) as variables:
        channels = _understand(variables, settings, needs, notes)
    for note in notes if tell else ():
        tell(note)  # type: ignore[misc]
    warn_of_absurd_scale(Problem.from_channels(channels[:256]), ", ".join(map(str, paths)))
    return channels


def save_channels(channels: Channels, path: str | Path) -> None:
    """Write a .npz, .mat or .pt file, by the name's suffix."""
    arrays = {key: value.numpy(force=True) for key, value in vars(channels).items() if isinstance(value, torch.Tensor)}
    for key in ("cluster", "side", "p_max_dbm", "noise_dbm", "min_rate", "weight"):
        if (arrays[key] == arrays[key][0]).all():
            arrays[key] = np.asarray(arrays[key][0])
    if (arrays["weight"] == 1).all():
        del arrays["weight"]
    if channels.cascaded:
        arrays["cascaded"] = np.asarray(True)
    write_arrays(Path(path), arrays | {"format_version": np.asarray(FORMAT_VERSION)})


def _flattened(paths: Any) -> list[Path]:
    if isinstance(paths, str | os.PathLike):
        return [Path(paths)]
    if not isinstance(paths, Iterable) or isinstance(paths, Mapping):
        raise InputError(f"path: expected file names, found {type(paths).__name__}; for arrays, see starnet.Channels")
    return [path for each in paths for path in _flattened(each)]


def _needs(access: Any, surface: Any) -> Needs:
    named = FormulationOptions(access=access or "noma", surface=surface or "es")
    sides = make_surface(named.surface).sides(MAX_ELEMENTS, torch.device("cpu"))
    return Needs(clusters=not isinstance(ACCESS.make(named.access, {}), Sdma), sides=bool(sides[1].any()))


def _marks(variables: Variables) -> dict[str, np.ndarray]:
    """starnet's own keys. Someone's array that happens to be called `cascaded` is none of them."""
    found = {name: variables.top[name] for name in MARKS if name in variables.top}
    if "cascaded" in found and not (isinstance(node := found["cascaded"].node, Array) and math.prod(node.shape) == 1):
        del found["cascaded"]
    return dict(zip(found, variables.load(list(found.values())), strict=True))


def _understand(variables: Variables, options: ReadOptions, needs: Needs, notes: list[str]) -> Channels:
    marks = _marks(variables)
    check_version(marks, FORMAT_VERSION)
    sources = find_sources(variables, options, needs)
    hints = hints_from(sources, options, needs)
    if sources.missing:
        raise missing_keys(variables, sources, options, hints)
    reading = read_axes(sources.shapes(), hints)
    notes += describe_links(sources.links, reading, options.conjugated)
    draws = options.draws or reading.sizes["B"]
    if draws > reading.sizes["B"]:
        raise InputError(f"draws: expected at most the {reading.sizes['B']} that are stored, found {draws}")
    if draws < reading.sizes["B"]:
        notes.append(f"only the first {draws} of {reading.sizes['B']} draws are taken")
    check_sizes(draws, reading.sizes["M"], reading.sizes["N"], reading.sizes["K"])
    values: dict[str, Any] = load_links(variables, sources.links, reading, options.conjugated, draws, notes)
    values |= read_powers(sources, reading, draws, notes) | read_users(sources, reading, needs, draws, notes)
    values["cascaded"] = "cascade" in sources.links or bool(marks.get("cascaded", np.zeros(1)).item())
    channels = with_clusters(values, options, notes)
    notes.append(_summary(channels))
    used = [variable.name for groups in sources.variables.values() for variable in groups]
    if left := unused(variables, [*used, *marks]):
        notes.append(f"not used: {', '.join(left[:20])}")
    return channels


def _summary(channels: Channels) -> str:
    spans = ", ".join(f"{key} {span(getattr(channels, key))}" for key in ("p_max_dbm", "noise_dbm", "min_rate"))
    sides = "".join("rt"[side] for side in channels.side[0].tolist())
    weights = f", weights {channels.weight[0].tolist()}" if (channels.weight != 1).any() else ""
    return f"{spans}; first draw: clusters {channels.cluster[0].tolist()}, sides {sides}{weights}"
