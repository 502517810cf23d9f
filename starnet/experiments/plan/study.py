"""All that the executors, the store and the report know of what a sweep studies. `studies/` has the instances."""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

# Named arrays with the draws first. Every study gives `objective`, `feasible`, `status`, `seconds`, and its cell's
# metrics. It may give `broken`, a text that names the constraints which a draw breaks, and for a trace `history`.
Measures = dict[str, np.ndarray]
# The status of a draw whose code raised.
CRASHED = -1


class Draws(Protocol):
    """The data of some consecutive draws."""

    @property
    def nbytes(self) -> int: ...

    def __len__(self) -> int: ...

    def __getitem__(self, draws: slice) -> Self: ...


class Source(Protocol):
    """The draws of one point. It stays in the main process, since it may hold a whole file."""

    def draw(self, first: int, last: int) -> Draws:
        """Draws `first` to `last - 1`, each the same whatever range it is asked for in."""


class Study(Protocol):
    """How one scheme is solved and scored. It is sent to the workers with each chunk of draws."""

    @property
    def runs_users_code(self) -> bool:
        """If so, whatever a draw raises loses that draw alone, and never ends the sweep."""

    def measure(self, data: Any, first: int) -> Measures:
        """Solve the draws `data`, of which the first has the index `first`."""

    def lost(self, data: Any) -> Measures:
        """The objective and the metrics that these draws count as when they crash."""


@dataclass(frozen=True)
class Quantity:
    """An objective or a metric, as a report names it. Schemes whose objectives are equal can be compared.

    code: the fingerprint of a user's objective
    lost_as: what an infeasible or crashed draw counts as, in words
    """

    label: str
    unit: str = ""
    maximise: bool = True
    code: str = ""
    lost_as: str = field(default="0", compare=False)

    @property
    def sign(self) -> int:
        return 1 if self.maximise else -1

    @property
    def in_decibels(self) -> bool:
        return self.unit.startswith("dB")

    @property
    def title(self) -> str:
        return self.with_unit(self.label)

    def with_unit(self, text: str, difference: bool = False) -> str:
        unit = "dB" if difference and self.in_decibels else self.unit
        return f"{text} ({unit})" if unit else text
