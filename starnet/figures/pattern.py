"""A beam pattern: the power that leaves each side of the surface towards each angle."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from starnet.figures.chart import MOST_LABELS, label_and_scale
from starnet.figures.design import MOST_NUMBERED
from starnet.figures.labels import legend_below
from starnet.figures.layout import PlotOptions
from starnet.figures.style import COLOURS, MARKERS, StyledFigure, line_style, new_figure

TITLES = ("Reflected side", "Transmitted side")
POWER = "Power (dBm)"
RANGE_DB = 30
# About the width of a user's number.
LABEL_DEGREES = 7.4
TICKS = range(-90, 91, 30)


@dataclass(frozen=True)
class Users:
    """All [K]. The angles are in degrees, and `dbm` is the power of the user's own beam in its direction."""

    side: np.ndarray
    cluster: np.ndarray
    angle: np.ndarray
    elevation: np.ndarray
    dbm: np.ndarray


def draw_cuts(angles: np.ndarray, dbm: np.ndarray, users: Users | None, layout: PlotOptions) -> StyledFigure:
    """For a surface of one row. angles: [A] in degrees. dbm: [2, C, A], for each side and beam."""
    top = _top(dbm)
    with new_figure(
        layout.width, layout.height or 1.9 + 0.5 * layout.width, [layout.x_label or "", layout.y_label or ""]
    ) as figure:
        for side, axes in enumerate(panels := figure.subplots(2, sharex=True, sharey=True)):
            for beam, curve in enumerate(dbm[side]):
                axes.plot(
                    angles, curve.clip(top - 10 * RANGE_DB), **line_style(beam) | {"marker": "", "linewidth": 0.8}
                )
            if users is not None:
                _mark(axes, users, side, users.dbm.clip(top - RANGE_DB))
            axes.set(title=TITLES[side], xticks=TICKS, xlim=(-90, 90), ylim=(top - RANGE_DB, top + 5))
            label_and_scale(axes, layout, "Angle from broadside, towards +x (degrees)", POWER)
        panels[0].set_xlabel("")
        beams = range(min(dbm.shape[1], MOST_LABELS))
        looks: list[Any] = [line_style(beam) | ({"fillstyle": "full"} if users else {"marker": ""}) for beam in beams]
        lines = [Line2D([], [], **look) for look in looks]
        labels = [f"Beam {beam + 1}" for beam in beams]
        if layout.legend in (None, "below", "direct"):
            legend_below(figure, lines, labels, grow=layout.height is None)
        elif layout.legend != "none":
            panels[0].legend(lines, labels, loc=layout.legend)
    return figure


def draw_maps(
    angles: np.ndarray, elevations: np.ndarray, dbm: np.ndarray, users: Users | None, layout: PlotOptions
) -> StyledFigure:
    """For a surface of several rows. angles: [A] and elevations: [E], in degrees. dbm: [2, E, A], of all beams."""
    top = _top(dbm)
    with new_figure(
        layout.width, layout.height or 1.4 + 0.8 * layout.width, [layout.x_label or "", layout.y_label or ""]
    ) as figure:
        for side, axes in enumerate(panels := figure.subplots(2, sharex=True, sharey=True)):
            shown = dbm[side].clip(top - RANGE_DB)
            mesh = axes.pcolormesh(angles, elevations, shown, cmap="Greys", vmin=top - RANGE_DB, vmax=top)
            mesh.set_rasterized(True)
            if users is not None:
                _mark(axes, users, side, users.elevation)
            axes.set(title=TITLES[side], xticks=TICKS, yticks=TICKS, xlim=(-90, 90), ylim=(-90, 90))
            label_and_scale(axes, layout, "Azimuth, towards +x (degrees)", "Elevation (degrees)")
        panels[0].set_xlabel("")
        figure.colorbar(mesh, ax=panels, label=POWER, aspect=35)
    return figure


def _top(dbm: np.ndarray) -> float:
    return math.ceil(dbm.max()) if np.isfinite(dbm.max()) else 0


def _mark(axes: Axes, users: Users, side: int, heights: np.ndarray) -> None:
    """Users are counted from 1. Their numbers stand in a row at the top, each with a line to its marker."""
    mine = [user for user in users.angle.argsort() if users.side[user] == side]
    for user, column in zip(mine, _spread(users.angle[mine]), strict=True):
        beam, at = users.cluster[user], (users.angle[user], heights[user])
        look = {"color": COLOURS[beam % len(COLOURS)], "markeredgecolor": "white", "markeredgewidth": 0.5, "zorder": 3}
        axes.plot(*at, MARKERS[beam % len(MARKERS)], markersize=5.5, label=f"_user {user + 1}", **look)  # type: ignore[arg-type]
        if len(users.side) <= MOST_NUMBERED:
            line = {"arrowstyle": "-", "color": "0.4", "linewidth": 0.4, "shrinkA": 0}
            box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.8}
            text = {"fontsize": 6, "ha": "center", "va": "center", "bbox": box, "arrowprops": line, "zorder": 2.5}
            axes.annotate(str(user + 1), at, (column, 0.95), textcoords=("data", "axes fraction"), **text)  # type: ignore[arg-type]


def _spread(angles: np.ndarray) -> np.ndarray:
    """Places near the sorted `angles` that are at least a number's width apart, and inside the axis."""
    steps = LABEL_DEGREES * np.arange(len(angles))
    pushed_right = np.maximum.accumulate(angles - steps)
    pushed_left = np.minimum.accumulate((angles - steps)[::-1])[::-1]
    return steps + ((pushed_right + pushed_left) / 2).clip(-86, 86 - steps.max(initial=0))
