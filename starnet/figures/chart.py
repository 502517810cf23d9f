"""Curves against a shared axis."""

import logging
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from starnet.figures.labels import label_ends, label_points, legend_below
from starnet.figures.layout import Intervals, Legend, PlotOptions
from starnet.figures.style import StyledFigure, line_style, new_figure
from starnet.figures.text import as_label

MOST_LABELS = 24
LETTERS_PER_INCH = 15
MARKERS_ON_DENSE_CURVES = 10
BARS: dict[str, Any] = {"capsize": 1.5, "elinewidth": 0.6, "capthick": 0.6}


class Drawable(Protocol):
    def draw(self) -> StyledFigure: ...


@dataclass(frozen=True)
class Curve:
    """error: the half-width of the 95% interval. style, variant: as in `line_style`; by default, the curve's place."""

    label: str
    x: list[Any]
    y: list[float]
    error: list[float] | None = None
    style: int | None = None
    variant: int | None = None


@dataclass(frozen=True)
class Chart:
    """dense: mark only some points. steps: the curves are CDFs. zero: rule the line y = 0.

    `layout` overrides the rest.
    """

    curves: list[Curve]
    x_name: str
    y_name: str
    log_x: bool = False
    log_y: bool = False
    intervals: Intervals = "bars"
    legend: Legend = "below"
    dense: bool = False
    steps: bool = False
    zero: bool = False
    layout: PlotOptions = field(default_factory=PlotOptions)

    def draw(self) -> StyledFigure:
        layout, legend = self.layout, self.layout.legend or self.legend
        names = [curve.label for curve in self.curves[:MOST_LABELS]]
        letters = LETTERS_PER_INCH * layout.width * (0.45 if legend == "direct" else 1)
        labels = [as_label(name, int(letters)) for name in names]
        texts = [*names, self.x_name, self.y_name, layout.x_label or "", layout.y_label or ""]
        with new_figure(layout.width, layout.height or 1 + 0.4 * layout.width, texts) as figure:
            axes = figure.subplots()
            lines = [self._plot(axes, index, curve) for index, curve in enumerate(self.curves)][:MOST_LABELS]
            if self.zero:
                axes.axhline(0, color="black", linewidth=0.6)
            if self.steps and not layout.log_y:
                axes.set_ylim(-0.02, 1.02)
            points = all(len(curve.x) == 1 for curve in self.curves)
            if legend == "direct" and points:
                axes.margins(0.16)
            self._place_ticks(axes)
            label_and_scale(axes, layout, self.x_name, self.y_name, self.log_x, self.log_y)
            if legend == "below":
                legend_below(figure, lines, labels, grow=layout.height is None)
            elif legend == "direct":
                (label_points if points else label_ends)(axes, lines, labels)
            elif legend != "none":
                axes.legend(lines, labels, loc=legend)
        return figure

    def _plot(self, axes: Axes, index: int, curve: Curve) -> Any:
        style = line_style(index if curve.style is None else curve.style, curve.variant)
        intervals, error = self.layout.intervals or self.intervals, np.nan_to_num(curve.error or 0.0, posinf=0)
        colour, y = style["color"], np.where(np.isfinite(curve.y) & self._on_the_axes(curve), curve.y, np.nan)
        gap = max(len(curve.x) // MARKERS_ON_DENSE_CURVES, 1) if self.dense else 1
        # Each curve begins its markers elsewhere, so that curves which coincide still show them all.
        every = (gap * index // len(self.curves), gap)
        if len(curve.x) == 1:
            style["linestyle"] = "none"
        if curve.error and intervals == "bands" and len(curve.x) > 1:
            step: Any = "post" if self.steps else None
            axes.fill_between(curve.x, y - error, y + error, step=step, color=colour, alpha=0.15, linewidth=0)
        elif curve.error and intervals != "none":
            axes.errorbar(curve.x, y, error, errorevery=every, fmt="none", color=colour, **BARS)
        return axes.plot(curve.x, y, markevery=every, drawstyle="steps-post" if self.steps else "default", **style)[0]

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
        if not self.steps and all(not isinstance(x, str) and float(x).is_integer() for x in values):
            axes.xaxis.set_major_locator(MaxNLocator(nbins=7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        elif sum(len(x) for x in values if isinstance(x, str)) > 11 * self.layout.width:
            axes.tick_params("x", labelrotation=30)


def label_and_scale(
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
