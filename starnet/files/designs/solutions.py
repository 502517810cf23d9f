"""starnet's own solution files."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from starnet.core.status import Status
from starnet.errors import InputError
from starnet.files.arrays import check_version, read_arrays, write_arrays
from starnet.files.designs.reading import FORMAT_VERSION
from starnet.files.formats.variables import naming
from starnet.system.channels import as_tensor, whole_numbers, with_shape
from starnet.system.options import with_checked_hardware
from starnet.system.results.solution import Fault, Solution

REQUIRED = ("w", "theta", "rho", "order", "sum_rate", "feasible")
OPTIONAL = (
    "rates",
    "objective",
    "cluster",
    "status",
    "sdp_solves",
    "time_share",
    "history",
    "seconds",
    "settings",
    "faults",
    "format_version",
)


def save_solution(solution: Solution, path: str | Path) -> None:
    """Write a .npz, .mat or .pt file, by the name's suffix."""
    arrays = {key: value.numpy(force=True) for key, value in vars(solution).items() if isinstance(value, torch.Tensor)}
    arrays["status"] = np.array([status.name.lower() for status in Status])[arrays["status"]]
    arrays["seconds"] = np.asarray(solution.seconds)
    arrays["settings"] = np.asarray(json.dumps(solution.settings))
    if solution.faults:
        arrays["faults"] = np.asarray("\n".join(solution.faults))
    write_arrays(Path(path), arrays | {"format_version": np.asarray(FORMAT_VERSION)})


def load_solution(path: str | Path) -> Solution:
    """Read a solution file as it stands; `starnet.verify` checks its claims."""
    arrays = read_arrays(Path(path), REQUIRED + OPTIONAL)
    with naming([Path(path)]):
        return _understand(arrays)


def load_settings(path: Path) -> dict[str, Any]:
    """The options that a solution file records, if any."""
    arrays = read_arrays(path, ["settings"])
    with naming([path]):
        return _settings(arrays["settings"]) if arrays else {}


def _understand(arrays: dict[str, np.ndarray]) -> Solution:
    check_version(arrays, FORMAT_VERSION)
    for key in REQUIRED:
        if key not in arrays:
            raise InputError(
                f"missing key '{key}': expected a solution, found only {', '.join(arrays) or 'other keys'}"
            )
    draws = arrays["sum_rate"].size

    def tensor(key: str, rank: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
        value = as_tensor(key, arrays[key], dtype, torch.device("cpu"), finite=key != "objective")
        # MATLAB drops trailing axes of length 1, and has no vectors.
        value = value.flatten() if rank == 1 else value.reshape(*value.shape, *[1] * (rank - value.ndim))
        if value.ndim != rank or len(value) != draws:
            raise InputError(f"{key}: expected {rank} axes, the first of {draws} draws, found {list(value.shape)}")
        return value

    feasible, rho = tensor("feasible", 1).bool(), tensor("rho", 2)
    settings = _settings(arrays["settings"]) if "settings" in arrays else {}
    # Under TDMA each user has a slot, with coefficients of its own.
    slotted = arrays["theta"].ndim == 4 or str(settings.get("access")).startswith("tdma")
    turns = (draws, rho.shape[1] if slotted else 2)
    arrays = {"rates": np.zeros(rho.shape), "sdp_solves": np.zeros(draws), "seconds": np.zeros(())} | arrays
    return Solution(
        w=tensor("w", 3, torch.complex128),
        theta=tensor("theta", 3 + slotted, torch.complex128),
        rho=rho,
        order=whole_numbers("order", tensor("order", 2)),
        rates=with_shape("rates", tensor("rates", 2), [tuple(rho.shape)]),
        sum_rate=tensor("sum_rate", 1),
        feasible=feasible,
        status=_statuses(arrays["status"], draws) if "status" in arrays else ~feasible * Status.INFEASIBLE,
        sdp_solves=whole_numbers("sdp_solves", tensor("sdp_solves", 1)),
        cluster=whole_numbers("cluster", tensor("cluster", 2)) if "cluster" in arrays else None,
        time_share=with_shape("time_share", tensor("time_share", 2), [turns]) if "time_share" in arrays else None,
        history=tensor("history", 2) if "history" in arrays else None,
        seconds=float(
            with_shape("seconds", as_tensor("seconds", arrays["seconds"].squeeze(), rho.dtype, rho.device), [()])
        ),
        settings=settings,
        objective=tensor("objective", 1) if "objective" in arrays else None,
        faults=_faults(arrays.get("faults", np.empty(0))),
    )


def _faults(texts: np.ndarray) -> tuple[str, ...]:
    """A file holds one line for each, which begins with its draw."""
    lines = [line for text in texts.flat for line in str(text).splitlines()]
    matches = (re.fullmatch(r"draw (\d{1,9}): (.*)", line) for line in lines)
    return tuple(Fault(int(match[1]), match[2]) if match else line for line, match in zip(lines, matches, strict=True))


def _statuses(array: np.ndarray, draws: int) -> torch.Tensor:
    names = [str(name).strip().upper() for name in array.flat]
    if len(names) != draws or not set(names) <= Status.__members__.keys():
        raise InputError(f"status: expected one of {', '.join(Status.__members__).lower()} for each of {draws} draws")
    return torch.tensor([Status[name] for name in names])


def _settings(array: np.ndarray) -> dict[str, Any]:
    try:
        settings = json.loads(str(array.item()))
    except ValueError:
        settings = None
    if not isinstance(settings, dict):
        raise InputError("settings: expected a JSON object of options")
    return with_checked_hardware(settings)
