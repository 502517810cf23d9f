"""A picture of one design: where everything stands, what each element does, and what each user gets."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from starnet.figures.style import COLOURS, MARKERS, StyledFigure, new_figure

SIDES = ("reflected", "transmitted")
SIDE_COLOURS = ("#003f63", "#f2b36b")
MOST_NUMBERED = 24
# An element that sends less than this share of the strongest one's energy has no phase worth showing.
NEGLIGIBLE_ENERGY = 1e-4


@dataclass(frozen=True)
class Geometry:
    """Positions in metres: [3], [3] and [K, 3]."""

    base_station: np.ndarray
    surface: np.ndarray
    users: np.ndarray


def draw_design(
    theta: np.ndarray,
    rates: np.ndarray,
    cluster: np.ndarray,
    sum_rate: float | None,
    min_rate: np.ndarray | None = None,
    geometry: Geometry | None = None,
) -> StyledFigure:
    """One draw's design, as a Matplotlib figure. Users and elements are counted from 1.

    theta: [2, M], or [K, 2, M] where each user has a time slot
    rates, cluster, min_rate: [K]
    sum_rate: None for an infeasible design
    """
    slot = ""
    if theta.ndim == 3:
        theta, slot = theta[rates.argmax()], f", in user {rates.argmax() + 1}'s slot"
    mosaic = [["rates" if geometry is None else "map", "split"], ["rates", "phases"]]
    with new_figure(7.16, 3.2 if geometry is None else 4.4) as figure:
        panels = figure.subplot_mosaic(mosaic)  # type: ignore[arg-type]
        if geometry is not None:
            _geometry(panels["map"], geometry, cluster)
        _split(panels["split"], theta, slot)
        _phases(panels["phases"], theta, slot)
        _rates(panels["rates"], rates, cluster, min_rate)
        verdict = "infeasible" if sum_rate is None else f"sum {sum_rate:.2f} bit/s/Hz"
        panels["rates"].set_title(f"Each user's rate ({verdict})")
    return figure


def _geometry(axes: Axes, geometry: Geometry, cluster: np.ndarray) -> None:
    """The longer extent on the ground runs across the page."""
    station, surface, users = geometry.base_station, geometry.surface, geometry.users
    across, up = np.argsort(-np.ptp(np.vstack([users, station, surface])[:, :2], axis=0), kind="stable")
    axes.plot(*np.stack([station, surface])[:, [across, up]].T, color="#888888", linewidth=0.6, linestyle="--")
    handles = [
        axes.plot(place[across], place[up], marker, color="black", markersize=size, markeredgewidth=1.5)[0]
        for place, marker, size in ((station, "^", 6), (surface, "|" if across else "_", 20))
    ]
    for user, (place, group) in enumerate(zip(users[:, [across, up]], cluster, strict=True)):
        axes.plot(*place, MARKERS[group % len(MARKERS)], color=COLOURS[group % len(COLOURS)])
        if len(users) <= MOST_NUMBERED:
            axes.annotate(str(user + 1), place, xytext=(3, 2), textcoords="offset points", fontsize=6)
    axes.set(title="From above", xlabel=f"{'xy'[across]} (m)", ylabel=f"{'xy'[up]} (m)")
    axes.margins(0.08)
    axes.yaxis.set_inverted(bool(across))
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(handles, ["base station", "surface"], handlelength=1, markerscale=0.5)


def _split(axes: Axes, theta: np.ndarray, slot: str) -> None:
    """`theta` is [2, M]."""
    energy, edges = abs(theta) ** 2, np.arange(theta.shape[1] + 1) + 0.5
    for side, floor in enumerate((0 * energy[0], energy[0])):
        axes.stairs(floor + energy[side], edges, baseline=floor, fill=True, color=SIDE_COLOURS[side], label=SIDES[side])
    if len(edges) <= 65:
        axes.vlines(edges, 0, energy.sum(0).max(), color="white", linewidth=0.8)
    axes.set(title=f"Each element's split{slot}", ylabel="Energy, |θ|²")
    _along_elements(axes, theta.shape[1], 0, max(1, energy.sum(0).max()))


def _phases(axes: Axes, theta: np.ndarray, slot: str) -> None:
    energy, size = abs(theta) ** 2, 4 if theta.shape[1] <= 64 else 2
    for side, shown in enumerate(energy > NEGLIGIBLE_ENERGY * energy.max()):
        style = {"color": SIDE_COLOURS[side], "markersize": size, "markeredgecolor": "black", "markeredgewidth": 0.3}
        axes.plot(shown.nonzero()[0] + 1, np.angle(theta[side, shown]), MARKERS[side], label=SIDES[side], **style)  # type: ignore[arg-type]
    axes.set(title=f"Each element's phases{slot}", ylabel="Phase (rad)")
    _along_elements(axes, theta.shape[1], -3.5, 3.5)
    axes.set_yticks([-math.pi, 0, math.pi], ["−π", "0", "π"])


def _along_elements(axes: Axes, elements: int, low: float, high: float) -> None:
    axes.set(xlabel="Element", xlim=(0.5, elements + 0.5), ylim=(low, high + 0.22 * (high - low)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high * 1.001])
    axes.legend(loc="upper right", ncols=2, handlelength=1, borderaxespad=0)


def _rates(axes: Axes, rates: np.ndarray, cluster: np.ndarray, min_rate: np.ndarray | None) -> None:
    """All three arrays are [K]."""
    users = np.arange(len(rates)) + 1
    bars = axes.bar(users, rates, color=[COLOURS[group % len(COLOURS)] for group in cluster])
    axes.xaxis.set_major_locator(MaxNLocator(nbins=12, integer=True, min_n_ticks=1))
    if len(users) <= MOST_NUMBERED // 2:
        axes.bar_label(bars, fmt="%.2f", fontsize=6, padding=1)
    if min_rate is not None and min_rate.any():
        axes.hlines(min_rate, users - 0.45, users + 0.45, color="black", linewidth=0.8, label="minimum rate")
        axes.legend(loc="upper right", handlelength=1.5, borderaxespad=0)
    axes.set(xlabel="User, coloured by beam", ylabel="Rate (bit/s/Hz)", xlim=(0.4, len(users) + 0.6))
    axes.margins(y=0.2)
    axes.grid(False, axis="x")
