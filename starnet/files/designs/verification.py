"""Scoring the design in a file, whoever made it, and checking what the file claims."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.arrays import read_arrays
from starnet.files.designs.reading import read_design
from starnet.files.designs.solutions import load_settings
from starnet.files.formats.variables import naming
from starnet.system.channels import Channels, as_tensor
from starnet.system.formulation import Formulation
from starnet.system.objectives import SumRate
from starnet.system.options import Constants, FormulationOptions
from starnet.system.physics.problem import Problem
from starnet.system.results.design import PARTS, as_outcome, as_parts
from starnet.system.results.scoring import Verification, certified, score, verify
from starnet.system.results.solution import Solution, formulation_settings

Claims = dict[str, torch.Tensor]


def load_design(path: str | Path, channels: Channels, **options: Any) -> Solution:
    """Any program's design, scored afresh as by `score`, whose options these are.

    The file needs only w and theta. Its claims are ignored, as are any draws beyond those of the channels.
    """
    formulation = Formulation.of(FormulationOptions(**options))
    design = _design(Path(path), channels, formulation, claims=False, spare_draws=True)
    with naming([Path(path)]):
        return score(channels, **design, **options)


def formulation_for(settings: Mapping[str, Any], given: Mapping[str, Any]) -> Formulation:
    """What a solution's settings name, with the `given` options in their place."""
    stored = formulation_settings(settings)
    parts = {key: value for key, value in stored.items() if key not in Constants.model_fields}
    Formulation.of(FormulationOptions(**{**parts, **given}), settings).refuse_idle_constants()
    return Formulation.of(FormulationOptions(**{**stored, **given}), settings)


def verify_file(path: Path, channels: Channels, formulation: Formulation, spare_draws: bool = False) -> Verification:
    """Score any program's design, and check whatever it claims.

    A file without `feasible` is held to the power budget and the hardware, but may leave users in outage.
    """
    stated = _design(path, channels, formulation, claims=True, spare_draws=spare_draws)
    same_objective = (None, formulation.objective.name, formulation.options.objective)
    if load_settings(path).get("objective") not in same_objective:
        stated.pop("objective", None)
    with naming([path]):
        problem = formulation.problem(channels)
        parts = as_parts({key: stated.pop(key) for key in PARTS if key in stated}, problem, formulation)
        scored = certified(problem, formulation, as_outcome(channels, formulation, parts), formulation.settings())
        claims = {key: as_tensor(key, value, torch.float64, problem.device, False) for key, value in stated.items()}
    sum_rate = (scored.rates * problem.user_weight).sum(-1)
    if "feasible" not in claims and "sum_rate" in claims:
        # A sum rate of 0 is how such a file marks an outage, and claims nothing more.
        claims["sum_rate"] = claims["sum_rate"].where(claims["sum_rate"] != 0, sum_rate)
    if "rho" not in parts:
        claims = _too_good_only(claims, scored, problem, formulation)
    feasible = claims.get("feasible", torch.ones_like(sum_rate)) != 0
    claimed: dict[str, Any] = {"sum_rate": sum_rate, "objective": None} | parts | claims | {"feasible": feasible}
    found = verify(channels, replace(scored, **claimed))
    if "feasible" in stated:
        return found
    return replace(found, faults=[fault for fault in found.faults if "minimum rate" not in fault])


def _too_good_only(claims: Claims, scored: Solution, problem: Problem, formulation: Formulation) -> Claims:
    """Without `rho` the file's shares are unknown, and may be worse than the best. So a modest claim is not false."""
    best, added = ((rates * problem.user_weight).sum(-1) for rates in (scored.rates, claims.get("rates", scored.rates)))
    claims = {key: value for key, value in claims.items() if key != "rates"}
    if isinstance(formulation.objective, SumRate) or "objective" not in claims:
        return claims | {"sum_rate": claims.get("sum_rate", best).maximum(added).maximum(best)}
    assert scored.objective is not None
    better = formulation.objective.sign * (claims["objective"] - scored.objective) > 0
    return claims | {"objective": claims["objective"].where(better, scored.objective), "sum_rate": best}


def _design(
    path: Path, channels: Channels, formulation: Formulation, claims: bool, spare_draws: bool
) -> dict[str, np.ndarray]:
    problem = formulation.check(channels)
    each = tuple(problem.cluster.shape)
    shapes = formulation.access.shapes(problem) | {"cluster": each}
    if claims:
        shapes |= {"rates": each} | dict.fromkeys(("sum_rate", "feasible", "objective"), each[:1])
    cluster = read_arrays(path, ["cluster"]).get("cluster")
    regrouped = f"{path}: cluster: the solution groups the users otherwise; read the channels as they were for solving"
    if cluster is not None and len(np.unique(cluster)) != problem.clusters:
        raise InputError(regrouped)
    design = read_design(path, shapes, spare_draws)
    if cluster is not None and not np.array_equal(design.pop("cluster"), problem.cluster.numpy(force=True)):
        raise InputError(regrouped)
    return design
