"""What the training loop asks of the problem that a network is trained for."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.training.config import TrainingConfig

HELD_OUT_SHARE = 0.1


def held_out_count(draws: int, config: TrainingConfig) -> int:
    """How many of a file's draws serve for validation, and as many again for the test."""
    if draws < 3:
        raise InputError(f"expected at least 3 draws to train, validate and test, found {draws}")
    return min(max(int(HELD_OUT_SHARE * draws), 1), config.validation_draws)


class Subject(Protocol):
    """The built-in downlink, or a user's model.

    trained_for: what a checkpoint records of it
    content: a digest of the data, where the config does not determine them
    validation, test: the held-out draws
    solver, unit: the names of the optimiser that the network is compared with, and of the objective's unit
    """

    trained_for: dict[str, Any]
    content: str | None
    validation: Any
    test: Any
    solver: str
    unit: str

    def check(self, network: Any) -> None:
        """Run the network on a few draws, to find its faults and to give lazy layers their sizes."""

    def loss(self, network: Any, index: int, device: torch.device) -> Tensor:
        """On the batch of this number, which depends on nothing else, so that a resumed run sees the same data."""

    def scores(self, network: Any, draws: Any, device: torch.device) -> dict[str, float]:
        """Means over held-out draws: `objective`, `feasible`, and a `score` that is higher for a better network."""

    def achieved(self, network: Any | None) -> np.ndarray:
        """Each test draw's objective from the network or, with none, from the solver at low effort.

        It is negated if it is minimised, and is not finite in a draw for which no value can stand.
        """
