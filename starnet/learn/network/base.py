"""What solving and training ask of a network."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from pydantic import Field
from torch import Tensor, nn

from starnet.core.batch import Batch
from starnet.core.precision import full_precision
from starnet.core.settings import Count, Settings
from starnet.errors import InputError, check_whole
from starnet.solvers.inputs import check_problem
from starnet.solvers.starts import on_constraints
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

MAX_COUNT = 65_536


class Architecture(Settings):
    layers: Count = Field(default=11, le=64)
    width: Count = Field(default=32, le=1024)
    # Training rewards the design after this many layers too, so that it can be taken as a quick answer.
    draft_layers: Count = Field(default=5, le=64)


@dataclass(frozen=True)
class TrainingOutputs:
    """What the training loss scores.

    stages: the designs [B, H, ...] to reward, from the draft to the last; later ones may have fewer candidates
    scores: [L, B, H], the network's rankings of its candidates on the way, if it makes any
    ranked: the stage that those rankings should predict
    """

    stages: list[Point]
    scores: Tensor | None = None
    ranked: int = 0


@dataclass(frozen=True, eq=False)
class Candidates(Batch):
    """H competing designs for each draw. beams: [B, H, C, N]. theta: [B, H, 2, M]."""

    beams: Tensor
    theta: Tensor

    @property
    def point(self) -> Point:
        return Point(self.beams, self.theta)

    @property
    def count(self) -> int:
        return self.beams.shape[1]

    def top(self, score: Tensor, count: int) -> Self:
        """The `count` candidates of highest score [B, H], best first."""
        best = score.nan_to_num(-torch.inf).topk(count).indices
        draws = torch.arange(len(best), device=best.device)[:, None]
        return self.map(lambda value: value[draws, best])


class Network(nn.Module):
    """Channels → points that obey the power budget and energy conservation. It is a start."""

    has_draft = True
    trained_for: dict[str, Any] | None = None

    def forward(
        self, problem: Problem, surface: Surface | None = None, count: int = 1, seed: int = 0, draft: bool = False
    ) -> Point:
        """The `count` best-ranked designs of each draw: [B, count, ...]. A `draft` uses the first layers only.

        The work is in the precision of the weights, and the result in that of the problem.
        """
        check_problem(problem)
        check_whole(count=count, seed=seed)
        if not 1 <= count <= MAX_COUNT:
            raise InputError(f"count: expected 1 to {MAX_COUNT:,}, found {count:,}")
        surface = surface or Surface()
        with full_precision():
            return on_constraints(
                self.propose(self.in_own_precision(problem), surface, count, seed, draft), problem, surface
            )

    def propose(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool) -> Point:
        """As `forward`, but in the weights' precision."""
        raise NotImplementedError

    def training_outputs(self, problem: Problem, surface: Surface, count: int, seed: int) -> TrainingOutputs:
        """The designs of `count` candidates for each draw, with gradients."""
        raise NotImplementedError

    def in_own_precision(self, problem: Problem) -> Problem:
        dtype = next((weight.real.dtype for weight in self.parameters()), torch.float32)
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"network: expected weights in single or double precision, found {dtype}")
        return problem.double_precision() if dtype == torch.float64 else problem.single_precision()
