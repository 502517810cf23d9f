"""What `solve` and `score` return."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.core.plugins import LOADED
from starnet.core.status import Status
from starnet.errors import InputError, check_whole
from starnet.system.channels import Channels, watts
from starnet.system.channels.scenario import Scenario
from starnet.system.formulation import Formulation
from starnet.system.objectives import OBJECTIVES
from starnet.system.options import FormulationOptions
from starnet.system.physics.problem import Point
from starnet.system.results.pattern import pattern_figure
from starnet.system.surfaces import Surface


class Fault(str):
    """A line of text on one draw, which also knows the draw."""

    draw: int
    reason: str

    def __new__(cls, draw: int, reason: str) -> Self:
        fault = super().__new__(cls, f"draw {draw}: {reason}")
        fault.draw, fault.reason = draw, reason
        return fault

    def __getnewargs__(self) -> tuple[int, str]:  # type: ignore[override]
        return self.draw, self.reason


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Batch):
    """Designs for B draws, users in the channels' order. Index it to take some draws.

    w: [B, C, N] beams in √W
    theta: [B, 2, M] the diagonals of Θ_r and Θ_t; under TDMA [B, K, 2, M], for each user's slot
    rho: [B, K] share of its cluster's power
    order: [B, K] place in its cluster's decoding order; 0 is decoded first
    rates: [B, K] bit/s/Hz, recomputed from the four above
    sum_rate: [B] weighted sum of the rates; 0 where infeasible
    feasible: [B] every constraint holds to 1e-6
    status: [B] values of `Status`; `statuses` has them as words
    sdp_solves: [B] convex steps spent
    cluster: [B, K] the beam that serves each user
    time_share: [B, 2] each side's share of the time for the surface "ts", or [B, K] each user's under TDMA
    history: [B, T] the objective by iteration, padded with its last value; from "paper", or with `trace`
    seconds: time spent solving the whole batch
    settings: the options used, by name
    objective: [B] the objective's value; where infeasible, that of spending the whole budget and delivering nothing
    faults: for a design or a method of your own, a line on each draw that breaks a constraint
    parts: the surface or objective, if it was given as an object
    """

    w: Tensor
    theta: Tensor
    rho: Tensor
    order: Tensor
    rates: Tensor
    sum_rate: Tensor
    feasible: Tensor
    status: Tensor
    sdp_solves: Tensor
    cluster: Tensor | None = None
    time_share: Tensor | None = None
    history: Tensor | None = None
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    objective: Tensor | None = None
    faults: tuple[str, ...] = ()
    parts: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, draws: Tensor | slice | int) -> Self:
        part = super().__getitem__(draws)
        if not self.faults:
            return part
        reasons = {fault.draw: fault.reason for fault in self.faults if isinstance(fault, Fault)}
        taken = torch.arange(len(self), device=self.w.device)[draws].reshape(-1).tolist()
        return replace(part, faults=tuple(Fault(new, reasons[old]) for new, old in enumerate(taken) if old in reasons))

    @property
    def formulation(self) -> Formulation:
        """What the solution is judged by."""
        objects = {key: part for key, part in self.parts.items() if part.name == self.settings.get(key)}
        return Formulation.of(FormulationOptions(**(formulation_settings(self.settings) | objects)), self.settings)

    model = formulation  # Its released name.

    @property
    def surface(self) -> Surface:
        return self.formulation.surface

    @property
    def statuses(self) -> list[Status]:
        return [Status(value) for value in self.status.tolist()]

    def point(self, channels: Channels) -> Point:
        """The design as the modules take it, with the power budget of `channels` as 1."""
        return Point(
            self.w / watts(channels.p_max_dbm).sqrt()[:, None, None].to(self.w.device), self.theta, self.time_share
        )

    def plot(
        self,
        draw: int = 0,
        channels: Channels | None = None,
        scenario: Scenario | None = None,
        seed: int = 0,
        first: int = 0,
    ) -> Any:
        """A Matplotlib figure of one draw: each element's split and phases, and each user's rate.

        `channels` add the minimum rates. The `scenario`, `seed` and `first` that drew them add the geometry too.
        """
        from starnet.figures.design import Geometry, draw_design

        own, users = self._setting(draw, channels, scenario, seed, first)
        rates, theta, geometry = self.rates[draw].numpy(force=True), self.theta[draw].numpy(force=True), None
        if scenario is not None and users is not None:
            geometry = Geometry(np.array(scenario.base_station), np.array(scenario.surface_position), users)
        cluster = np.zeros(len(rates), int) if self.cluster is None else self.cluster[draw].numpy(force=True)
        sum_rate = self.sum_rate[draw].item() if self.feasible[draw] else None
        min_rate = None if own is None else own.min_rate[0].numpy(force=True)
        return draw_design(theta, rates, cluster, sum_rate, min_rate, geometry)

    def plot_pattern(
        self,
        draw: int = 0,
        channels: Channels | None = None,
        scenario: Scenario | None = None,
        seed: int = 0,
        first: int = 0,
        **plot: Any,
    ) -> Any:
        """A Matplotlib figure of the power |aᴴ Θ F w|² that one draw's design sends towards each angle, on both sides.

        Give the `scenario`, `seed` and `first` that drew the channels. With `channels` alone, the surface is taken for
        one row of elements, and no users are marked. `plot` takes the keys of a sweep's `plot`.
        """
        own, users = self._setting(draw, channels, scenario, seed, first)
        if own is None:
            raise InputError("a beam pattern needs the link to the surface; give the scenario, or the channels")
        if own.cascaded:
            raise InputError("channels: a beam pattern needs the link to the surface, and these are only cascaded")
        groups = own.cluster[0] if self.cluster is None else self.cluster[draw]
        F, side, cluster, w, theta = (
            each.numpy(force=True) for each in (own.F[0], own.side[0], groups, self.w[draw], self.theta[draw])
        )
        field = (theta.swapaxes(0, 1) if theta.ndim == 3 else theta[:, None]) * (w @ F.T)
        if self.time_share is not None and theta.ndim == 2:
            # Under time switching, a beam is on only while the surface serves its users' side.
            field[1 - side, cluster] = 0
        if scenario is None or users is None:
            return pattern_figure(field, 1, None, side, cluster, plot)
        return pattern_figure(field, scenario.element_rows, users - scenario.surface_position, side, cluster, plot)

    def _setting(
        self, draw: int, channels: Channels | None, scenario: Scenario | None, seed: int, first: int
    ) -> tuple[Channels | None, np.ndarray | None]:
        """One draw's channels, and its users' positions [K, 3], as far as they are known."""
        check_whole(draw=draw)
        if draw >= len(self):
            raise InputError(f"draw: expected 0 to {len(self) - 1}, found {draw}")
        for name, value, kind in (("channels", channels, Channels), ("scenario", scenario, Scenario)):
            if not isinstance(value, kind | None):
                raise InputError(f"{name}: expected {kind.__name__}, found {type(value).__name__}")
        if channels is not None and len(channels) != len(self):
            raise InputError(f"channels: expected the solution's {len(self)} draws, found {len(channels)}")
        drawn = None if scenario is None else scenario.draw(1, seed, first + draw, warn=False)
        own = drawn if channels is None else channels[draw]
        users, elements, antennas = self.rates.shape[1], self.theta.shape[-1], self.w.shape[-1]
        for name, given in (("scenario", drawn), ("channels", own)):
            if given is not None and (*given.g.shape[1:], given.F.shape[2]) != (users, elements, antennas):
                raise InputError(
                    f"{name}: expected the solution's {users} users, {elements} elements and {antennas} antennas"
                )
        return own, None if scenario is None else scenario.positions(1, seed, first + draw)[0].numpy(force=True)

    def __repr__(self) -> str:
        means = f"mean sum rate {float(self.sum_rate.detach().mean()):.4f} bit/s/Hz"
        if self.objective is not None and not torch.equal(self.objective, self.sum_rate):
            means += f", mean {self.settings.get('objective', 'objective')} {float(self.objective.detach().mean()):.4f}"
        statuses = ", ".join(f"{count} {status}" for status, count in sorted(Counter(self.statuses).items()))
        return f"Solution({int(self.feasible.sum())}/{len(self)} feasible, {means}, {self.seconds:.3g} s; {statuses})"


def formulation_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a solution is judged by. The sum rate stands in for a user's objective that is not at hand."""
    named = {key: value for key, value in settings.items() if key in FormulationOptions.model_fields}
    objective = str(named.get("objective"))
    if objective not in OBJECTIVES and objective.partition(".")[0] not in LOADED:
        named.pop("objective", None)
    return named
