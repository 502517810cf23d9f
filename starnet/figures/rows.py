"""Charts with a named row for each scheme, so that close results never hide each other and no legend is needed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from starnet.figures.chart import label_and_scale
from starnet.figures.layout import PlotOptions
from starnet.figures.style import StyledFigure, line_style, new_figure
from starnet.figures.text import as_label

MOST_DOTS = 200


@dataclass(frozen=True)
class Gain:
    """One row: each draw's value [B], their mean, its interval's half-width, a remark, and its scheme's style."""

    label: str
    draws: np.ndarray
    mean: float
    error: float
    remark: str = ""
    style: int = 0


@dataclass(frozen=True)
class GainChart:
    """A dot for each draw, and a marker for their mean."""

    gains: list[Gain]
    x_name: str
    zero: bool = False
    layout: PlotOptions = field(default_factory=PlotOptions)

    def draw(self) -> StyledFigure:
        layout = self.layout
        labels = [as_label(gain.label, int(5 * layout.width)) for gain in self.gains]
        lines = max(2, *(label.count("\n") + 1 for label in labels))
        texts = [*labels, self.x_name, layout.x_label or "", layout.y_label or ""]
        with new_figure(layout.width, layout.height or 0.8 + 0.16 * lines * len(labels), texts) as figure:
            axes = figure.subplots()
            if self.zero:
                axes.axvline(0, color="black", linewidth=0.6)
            for row, gain in enumerate(self.gains):
                dots = gain.draws[:MOST_DOTS]
                spread = np.linspace(-0.25, 0.25, len(dots) + 2)[1:-1]
                axes.plot(dots, row + spread, ".", color="#999999", markersize=2.5, markeredgewidth=0)
            _means(axes, self.gains, labels, layout)
            axes.grid(False, axis="y")
            label_and_scale(axes, layout, self.x_name, "")
        return figure


@dataclass(frozen=True)
class TradeoffChart:
    """Each row's mean, and beside it its time, the fastest first.

    As in the chart of one against the other, the layout's x is the time and its y the objective.
    """

    gains: list[Gain]
    times: list[float]
    time_name: str
    objective_name: str
    layout: PlotOptions = field(default_factory=PlotOptions)

    def draw(self) -> StyledFigure:
        layout, order = self.layout, np.argsort(self.times, kind="stable")
        gains, times = [self.gains[row] for row in order], [self.times[row] for row in order]
        labels = [as_label(gain.label, int(7 * layout.width)) for gain in gains]
        lines = max(label.count("\n") + 1 for label in labels)
        texts = [*labels, self.time_name, self.objective_name, layout.x_label or "", layout.y_label or ""]
        with new_figure(layout.width, layout.height or 0.6 + (0.08 + 0.12 * lines) * len(gains), texts) as figure:
            left, right = figure.subplots(1, 2, sharey=True, width_ratios=(4, 3))
            _means(left, gains, labels, layout)
            left.locator_params("x", nbins=3, min_n_ticks=2)
            narrow = PlotOptions(width=max(layout.width / 2, 2), y_label="")
            of_objective = narrow.replace(x_label=layout.y_label, x_limits=layout.y_limits, log_x=layout.log_y)
            label_and_scale(left, of_objective, self.objective_name, "")
            right.barh(range(len(times)), times, 0.6, color="#999999")
            _remarks(right, [f"{float(f'{time:.2g}'):,g}" for time in times])
            right.tick_params("y", length=0)
            right.grid(False, axis="y")
            limits = (min(times) / 2, 1.1 * max(times)) if layout.x_limits == (None, None) else layout.x_limits
            of_time = narrow.replace(x_label=layout.x_label, x_limits=limits, log_x=layout.log_x)
            label_and_scale(right, of_time, self.time_name, "", log_x=True)
            if right.get_xscale() == "log" and max(times) > 10 * min(times):
                right.locator_params("x", subs=(1,))
        return figure


def _means(axes: Axes, gains: list[Gain], labels: list[str], layout: PlotOptions) -> None:
    for row, gain in enumerate(gains):
        if np.isfinite(gain.mean):
            error = None if layout.intervals == "none" else np.nan_to_num(gain.error, posinf=0)
            style: Any = line_style(gain.style) | {"linestyle": "none", "markersize": 5}
            axes.errorbar(gain.mean, row, xerr=error, capsize=2, **style)
    axes.set_yticks(range(len(gains)), labels, fontsize=7)
    axes.set_ylim(len(gains) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=4, steps=[1, 2, 5, 10], min_n_ticks=3))
    _remarks(axes, [gain.remark for gain in gains])


def _remarks(axes: Axes, remarks: list[str]) -> None:
    margin = axes.secondary_yaxis("right")
    margin.set_yticks(range(len(remarks)), remarks, fontsize=7)
    margin.tick_params(length=0)
    margin.spines["right"].set_visible(False)
