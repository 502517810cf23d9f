"""Many starts of many draws, optimised side by side in stages. After each stage only the best go on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from starnet.core.batch import Batch


class Stage(NamedTuple):
    """The best `starts` of the stage before take `iterations` steps, with the objective's kinks smoothed so much.

    That is one round. They take up to `rounds` of them, for as long as one gains more than `tolerance`, relatively.
    """

    iterations: int
    smoothing: float
    starts: int = 1
    rounds: int = 1
    tolerance: float = 0.0


@dataclass(frozen=True, eq=False)
class Starts(Batch):
    """S starts for each of B draws. position: [B, S, D]. value: [B, S], as of the last optimisation.

    A subclass adds whatever its objective needs, with the draws first.
    """

    position: Tensor
    value: Tensor

    def best(self, count: int) -> Self:
        """Each draw's `count` best starts, the best first."""
        if self.value.shape[1] == 1:
            return self
        value, index = self.value.topk(min(count, self.value.shape[1]))
        return replace(self, position=self.position.take_along_dim(index[..., None], 1), value=value)

    def some(self, starts: slice) -> Self:
        return replace(self, position=self.position[:, starts], value=self.value[:, starts])

    def joined(self, other: Self) -> Self:
        position, value = torch.cat([self.position, other.position], 1), torch.cat([self.value, other.value], 1)
        return replace(self, position=position, value=value)

    def with_draws(self, draws: Tensor, part: Self) -> Self:
        """With the draws at these rising indices where `part` has them."""
        if len(draws) == len(self):
            return part
        position, value = self.position.index_copy(0, draws, part.position), self.value.index_copy(0, draws, part.value)
        return replace(self, position=position, value=value)


Racing = TypeVar("Racing", bound=Starts)


def race(
    starts: Racing,
    stages: Sequence[Stage],
    optimise: Callable[[Racing, Stage], Racing],
    margin: Callable[[Tensor], Tensor | float] | None = None,
) -> Racing:
    """The starts that are left after the last stage. All that are given run the first.

    With a `margin`, a function of the best value, a draw whose ranking proves unreliable has the dropped starts run
    the stage too. That is so if the others' gains differ by that margin more than half the best one's lead over them.
    """
    starts = optimise(starts, stages[0])
    for stage in stages[1:]:
        ranked, count = starts.best(starts.value.shape[1]), stage.starts
        starts = optimise(ranked.some(slice(count)), stage)
        if margin is None or ranked.value.shape[1] <= count:
            continue
        gains, lead = starts.value - ranked.value[:, :count], ranked.value[:, 0] - ranked.value[:, count]
        unreliable = gains.amax(1) - gains.amin(1) > lead / 2 + margin(starts.value.amax(1))
        if len(doubtful := unreliable.nonzero()[:, 0]):
            dropped = optimise(ranked[doubtful].some(slice(count, None)), stage)
            starts = starts.with_draws(doubtful, starts[doubtful].joined(dropped).best(count))
    return starts


def until_converged(
    starts: Racing, optimise: Callable[[Racing], Racing], improving: Callable[[Racing, Racing], Tensor], rounds: int
) -> tuple[Racing, Tensor]:
    """Repeat `optimise` on each draw for as long as `improving(before, after)`, which is [B], holds.

    Returns the starts, and [B] which draws were still improving after the last of the rounds.
    """
    part, running = starts, torch.arange(len(starts), device=starts.value.device)
    for _ in range(rounds):
        before, part = part, optimise(part)
        starts = starts.with_draws(running, part)
        going = improving(before, part).nonzero()[:, 0]
        if len(going) < len(running):
            running, part = running[going], part[going]
        if len(running) == 0:
            break
    return starts, torch.zeros_like(starts.value[:, 0], dtype=torch.bool).index_fill(0, running, True)
