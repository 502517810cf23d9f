"""Curves against a shared axis, and gains in rows."""

import logging
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from starnet.figures.layout import PlotOptions
from starnet.figures.style import COLOURS, StyledFigure, line_style, new_figure
from starnet.figures.text import as_label

MOST_LABELS = 24
MOST_DOTS = 200
LETTERS_PER_INCH = 15


class Drawable(Protocol):
    def draw(self) -> StyledFigure: ...


@dataclass(frozen=True)
class Curve:
    """`error` is the half-width of the 95% interval."""

    label: str
    x: list[Any]
    y: list[float]
    error: list[float] | None = None


@dataclass(frozen=True)
class Chart:
    """band: shade the intervals, in place of bars. zero: rule the line y = 0. `layout` overrides the rest."""

    curves: list[Curve]
    x_name: str
    y_name: str
    log_x: bool = False
    log_y: bool = False
    band: bool = False
    zero: bool = False
    layout: PlotOptions = field(default_factory=PlotOptions)

    def draw(self) -> StyledFigure:
        layout, letters = self.layout, int(LETTERS_PER_INCH * self.layout.width)
        names = [curve.label for curve in self.curves[:MOST_LABELS]]
        labels = [as_label(name, letters) for name in names]
        columns = 2 if max(map(len, labels), default=0) <= 0.42 * letters else 1
        legend_lines = -(-sum(label.count("\n") + 1 for label in labels) // columns) * (layout.legend == "below")
        texts = [*names, self.x_name, self.y_name, layout.x_label or "", layout.y_label or ""]
        with new_figure(layout.width, 1 + 0.4 * layout.width + 0.15 * legend_lines, texts) as figure:
            axes = figure.subplots()
            handles = [self._plot(axes, index, curve) for index, curve in enumerate(self.curves)][:MOST_LABELS]
            if self.zero:
                axes.axhline(0, color="black", linewidth=0.6)
            self._place_ticks(axes)
            _label_and_scale(axes, layout, self.x_name, self.y_name, self.log_x, self.log_y)
            if layout.legend == "below":
                figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1)
            elif layout.legend != "none":
                axes.legend(handles, labels, loc=layout.legend)
        return figure

    def _plot(self, axes: Axes, index: int, curve: Curve) -> Any:
        style, error = line_style(index), np.nan_to_num(curve.error or 0.0, posinf=0)
        colour, y = style["color"], np.where(np.isfinite(curve.y) & self._on_the_axes(curve), curve.y, np.nan)
        if len(curve.x) == 1:
            style["linestyle"] = "none"
        if self.band:
            axes.fill_between(curve.x, y - error, y + error, color=colour, alpha=0.15, linewidth=0)
            style["markevery"] = max(len(curve.x) // 12, 1)
        elif curve.error:
            axes.errorbar(curve.x, y, error, fmt="none", color=colour, capsize=1.5, elinewidth=0.6, capthick=0.6)
        return axes.plot(curve.x, y, **style)[0]

    def _on_the_axes(self, curve: Curve) -> np.ndarray:
        """Matplotlib would draw a point at or below 0 far off a logarithmic axis, and join it to the rest."""
        shown = np.ones(len(curve.x), bool)
        for values, asked, usual in (
            (curve.x, self.layout.log_x, self.log_x),
            (curve.y, self.layout.log_y, self.log_y),
        ):
            if usual if asked is None else asked:
                shown &= [isinstance(value, str) or not value <= 0 for value in values]
        if not shown.all():
            message = "'%s': a logarithmic axis leaves out %d point(s) at or below 0"
            logging.getLogger(__name__).warning(message, curve.label, (~shown).sum())
        return shown

    def _place_ticks(self, axes: Axes) -> None:
        values = {x for curve in self.curves for x in curve.x}
        if all(isinstance(x, int) for x in values):
            axes.xaxis.set_major_locator(MaxNLocator(nbins=7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        elif sum(len(x) for x in values if isinstance(x, str)) > 11 * self.layout.width:
            axes.tick_params("x", labelrotation=30)


@dataclass(frozen=True)
class Gain:
    """One row: each draw's value [B], their mean, its interval's half-width, and a remark for the margin."""

    label: str
    draws: np.ndarray
    mean: float
    error: float
    remark: str = ""


@dataclass(frozen=True)
class GainChart:
    """A row for each scheme, so that close results never hide each other."""

    gains: list[Gain]
    x_name: str
    zero: bool = False
    layout: PlotOptions = field(default_factory=PlotOptions)

    def draw(self) -> StyledFigure:
        layout, rows = self.layout, range(len(self.gains))
        labels = [as_label(gain.label, int(5 * layout.width)) for gain in self.gains]
        lines = max(2, *(label.count("\n") + 1 for label in labels))
        texts = [*labels, self.x_name, layout.x_label or "", layout.y_label or ""]
        with new_figure(layout.width, 0.8 + 0.16 * lines * len(rows), texts) as figure:
            axes = figure.subplots()
            if self.zero:
                axes.axvline(0, color="black", linewidth=0.6)
            for row, gain in enumerate(self.gains):
                dots = gain.draws[:MOST_DOTS]
                spread = np.linspace(-0.25, 0.25, len(dots) + 2)[1:-1]
                axes.plot(dots, row + spread, ".", color=COLOURS[5], markersize=2.5, markeredgewidth=0)
                if np.isfinite(gain.mean):
                    error = np.nan_to_num(gain.error, posinf=0)
                    axes.errorbar(gain.mean, row, xerr=error, fmt="o", color="black", markersize=3, capsize=2)
            axes.set_yticks(rows, labels, fontsize=7)
            axes.set_ylim(len(rows) - 0.5, -0.5)
            axes.grid(False, axis="y")
            margin = axes.secondary_yaxis("right")
            margin.set_yticks(rows, [gain.remark for gain in self.gains], fontsize=7)
            margin.tick_params(length=0)
            margin.spines["right"].set_visible(False)
            axes.xaxis.set_major_locator(MaxNLocator(nbins=5, steps=[1, 2, 5, 10], min_n_ticks=3))
            _label_and_scale(axes, layout, self.x_name, "")
        return figure


def _label_and_scale(
    axes: Axes, layout: PlotOptions, x_name: str, y_name: str, log_x: bool = False, log_y: bool = False
) -> None:
    across, up = int(12 * layout.width), int(9.5 * layout.width)
    axes.set_xlabel(as_label(x_name if layout.x_label is None else layout.x_label, across))
    axes.set_ylabel(as_label(y_name if layout.y_label is None else layout.y_label, up))
    for axis, logarithmic, limits, set_scale, set_limits in (
        (axes.xaxis, log_x if layout.log_x is None else layout.log_x, layout.x_limits, axes.set_xscale, axes.set_xlim),
        (axes.yaxis, log_y if layout.log_y is None else layout.log_y, layout.y_limits, axes.set_yscale, axes.set_ylim),
    ):
        if logarithmic:
            set_scale("log")
        if limits != (None, None):
            set_limits(*limits)
        if logarithmic:
            _tick_logarithmically(axis)


def _tick_logarithmically(axis: Axis) -> None:
    """Within one decade, the usual ticks could be just one."""
    low, high = sorted(axis.get_view_interval())
    if high < 10 * low:
        axis.set_major_locator(MaxNLocator(nbins=5, steps=[1, 2, 5, 10], min_n_ticks=3))
    else:
        axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
