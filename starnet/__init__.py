"""Beams and surfaces for RIS-assisted downlinks, designed in batches. The public names are listed here.

They load on first use, so that the command line can answer without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_HOMES = {
    "ActiveBeamforming": "solvers.paper.beamforming",
    "Channels": "system.channels",
    "FastSolver": "solvers.fast.solver",
    "GradientWarning": "errors",
    "InputError": "errors",
    "Method": "solvers.method",
    "Objective": "system.objectives",
    "PassiveBeamforming": "solvers.paper.beamforming",
    "Point": "system.physics.problem",
    "Problem": "system.physics.problem",
    "Scenario": "system.channels.scenario",
    "Solution": "system.results.solution",
    "Start": "solvers.starts",
    "Status": "core.status",
    "Surface": "system.surfaces",
    "TwoLayer": "solvers.paper.two_layer",
    "Unrolled": "solvers.paper.unrolled",
    "Verification": "system.results.scoring",
    "allocation_at": "system.physics.allocation",
    "estimate": "system.channels.estimation",
    "evaluate": "experiments.evaluation",
    "load_channels": "files.channels",
    "load_network": "learn.checkpoint",
    "load_solution": "files.designs.solutions",
    "save_channels": "files.channels",
    "save_solution": "files.designs.solutions",
    "score": "system.results.scoring",
    "solve": "api",
    "train": "training.run",
    "verify": "system.results.scoring",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from starnet.api import solve as solve
    from starnet.core.status import Status as Status
    from starnet.errors import GradientWarning as GradientWarning
    from starnet.errors import InputError as InputError
    from starnet.experiments.evaluation import evaluate as evaluate
    from starnet.files.channels import load_channels as load_channels
    from starnet.files.channels import save_channels as save_channels
    from starnet.files.designs.solutions import load_solution as load_solution
    from starnet.files.designs.solutions import save_solution as save_solution
    from starnet.learn.checkpoint import load_network as load_network
    from starnet.solvers.fast.solver import FastSolver as FastSolver
    from starnet.solvers.method import Method as Method
    from starnet.solvers.paper.beamforming import ActiveBeamforming as ActiveBeamforming
    from starnet.solvers.paper.beamforming import PassiveBeamforming as PassiveBeamforming
    from starnet.solvers.paper.two_layer import TwoLayer as TwoLayer
    from starnet.solvers.paper.unrolled import Unrolled as Unrolled
    from starnet.solvers.starts import Start as Start
    from starnet.system.channels import Channels as Channels
    from starnet.system.channels.estimation import estimate as estimate
    from starnet.system.channels.scenario import Scenario as Scenario
    from starnet.system.objectives import Objective as Objective
    from starnet.system.physics.allocation import allocation_at as allocation_at
    from starnet.system.physics.problem import Point as Point
    from starnet.system.physics.problem import Problem as Problem
    from starnet.system.results.scoring import Verification as Verification
    from starnet.system.results.scoring import score as score
    from starnet.system.results.scoring import verify as verify
    from starnet.system.results.solution import Solution as Solution
    from starnet.system.surfaces import Surface as Surface
    from starnet.training.run import train as train


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'starnet' has no attribute '{name}'")
    return getattr(importlib.import_module(f"starnet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
