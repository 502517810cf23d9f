"""Figures at IEEE column width, in colours that stay apart under colour blindness, with markers as a second cue."""

import io
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from starnet.experiments.statistics import Results, describe_point, mean_interval

COLUMN_INCHES = 3.5
# Okabe and Ito's palette without its yellow, and a grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MARKERS = "os^vDPX*<>"
STYLE: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "text.parse_math": False,
    "pdf.fonttype": 42,
}
RATE = "Sum rate (bit/s/Hz)"
AXIS_NAMES = {
    "elements": "Surface elements M",
    "antennas": "Base-station antennas N",
    "p_max_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "channel_error": "Channel error (normalised MSE)",
}
SYMBOLS = {"elements": "M", "antennas": "N", "p_max_dbm": "P (dBm)"}


@dataclass(frozen=True)
class Curve:
    """`error` is the half-width of the 95% interval."""

    label: str
    x: list[Any]
    y: list[float]
    error: list[float] | None = None


@dataclass(frozen=True)
class Chart:
    curves: list[Curve]
    x_name: str
    y_name: str
    log_x: bool = False
    log_y: bool = False
    band: bool = False

    def render(self) -> dict[str, bytes]:
        """The figure as "png" and "pdf"."""
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            labels = [textwrap.fill(curve.label, 58) for curve in self.curves[:24]]
            columns = 2 if max(map(len, labels)) <= 25 else 1
            lines = sum(label.count("\n") + 1 for label in labels)
            figure = Figure(figsize=(COLUMN_INCHES, 2.4 + 0.15 * -(-lines // columns)), layout="constrained")
            axes = figure.subplots()
            handles = [self._draw(axes, index, curve) for index, curve in enumerate(self.curves)]
            self._dress(axes)
            figure.legend(handles[:24], labels, loc="outside lower center", ncols=columns, columnspacing=1)
            files = {"png": io.BytesIO(), "pdf": io.BytesIO()}
            figure.savefig(files["png"], format="png", dpi=300)
            figure.savefig(files["pdf"], format="pdf", metadata={"CreationDate": None})
        return {kind: file.getvalue() for kind, file in files.items()}

    def _draw(self, axes: Axes, index: int, curve: Curve) -> Any:
        colour, error = COLOURS[index % len(COLOURS)], np.nan_to_num(curve.error or 0.0, posinf=0)
        style: dict[str, Any] = {"color": colour, "marker": MARKERS[index % len(MARKERS)]}
        style["linestyle"] = "none" if len(curve.x) == 1 else ("-", "--", ":")[index // len(COLOURS) % 3]
        if self.band:
            axes.fill_between(curve.x, curve.y - error, curve.y + error, color=colour, alpha=0.15, linewidth=0)
            style["markevery"] = max(len(curve.x) // 12, 1)
        elif curve.error:
            axes.errorbar(curve.x, curve.y, error, fmt="none", color=colour, capsize=1.5, elinewidth=0.6, capthick=0.6)
        return axes.plot(curve.x, curve.y, **style)[0]

    def _dress(self, axes: Axes) -> None:
        axes.set(xlabel=self.x_name, ylabel=self.y_name)
        for logarithmic, axis, scale in (
            (self.log_x, axes.xaxis, axes.set_xscale),
            (self.log_y, axes.yaxis, axes.set_yscale),
        ):
            if logarithmic:
                scale("log")
                low, high = axis.get_view_interval()
                axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())
        if not self.log_x and all(isinstance(x, int) for curve in self.curves for x in curve.x):
            axes.xaxis.set_major_locator(MaxNLocator(nbins=7, steps=[1, 2, 5, 10], integer=True))


def _label(name: str, point: dict[str, Any], several: bool) -> str:
    place = describe_point({SYMBOLS.get(key, key): value for key, value in point.items()})
    return ", ".join(part for part in (name if several or not place else "", place) if part)


def _several(results: Results) -> bool:
    return len({cell.scheme.name for cell, _ in results}) > 1


def _against_first_key(results: Results, metric: str, y_name: str) -> Chart:
    key = next(iter(results[0][0].point))
    numeric = all(type(cell.point[key]) in (int, float) for cell, _ in results)
    curves: dict[str, Curve] = {}
    for cell, measures in sorted(results, key=lambda result: result[0].point[key]) if numeric else results:
        label = _label(cell.scheme.name, {k: v for k, v in cell.point.items() if k != key}, _several(results))
        curve, estimate = curves.setdefault(label, Curve(label, [], [], [])), mean_interval(measures[metric])
        assert curve.error is not None
        curve.x.append(cell.point[key] if numeric else str(cell.point[key]))
        curve.y.append(estimate.mean)
        curve.error.append(estimate.half_width)
    values = [cell.point[key] for cell, _ in results]
    wide = numeric and min(values) > 0 and max(values) >= 30 * min(values)
    return Chart(list(curves.values()), AXIS_NAMES.get(key, key), y_name, log_x=wide)


def _tradeoff(results: Results) -> Chart:
    curves = []
    for cell, measures in results:
        rate, milliseconds = mean_interval(measures["sum_rate"]), max(1e3 * float(measures["seconds"].mean()), 1e-4)
        curves.append(Curve(_label(cell.scheme.name, cell.point, True), [milliseconds], [rate.mean], [rate.half_width]))
    return Chart(curves, "Time per draw (ms)", RATE, log_x=True)


def _series(label: str, values: np.ndarray, first: int) -> Curve:
    estimates = [mean_interval(column) for column in values.T]
    x = list(range(first, first + len(estimates)))
    return Curve(label, x, [each.mean for each in estimates], [each.half_width for each in estimates])


def _convergence(results: Results) -> Chart:
    histories = [measures.get("history", np.zeros((cell.draws, 1))) for cell, measures in results]
    length = max(history.shape[1] for history in histories)
    curves = [
        _series(
            _label(cell.scheme.name, cell.point, _several(results)),
            np.pad(history, ((0, 0), (0, length - history.shape[1])), "edge"),
            0,
        )
        for (cell, _), history in zip(results, histories, strict=True)
    ]
    return Chart(curves, "Iteration", "Objective (bit/s/Hz)", band=True)


def _amplitudes(results: Results) -> Chart:
    curves = []
    for cell, measures in results:
        label = _label(cell.scheme.name, cell.point, True)
        energy = measures.get("transmitted", np.zeros((cell.draws, 1)))
        curves += [_series(f"{label}: transmit", energy, 1), _series(f"{label}: reflect", 1 - energy, 1)]
    return Chart(curves, "Element", "Share of the element's energy, β", band=True)


CHARTS: dict[str, Callable[[Results], Chart]] = {
    "rate": lambda results: _against_first_key(results, "sum_rate", RATE),
    "outage": lambda results: _against_first_key(results, "outage", "Share of users in outage"),
    "tradeoff": _tradeoff,
    "convergence": _convergence,
    "amplitudes": _amplitudes,
}
