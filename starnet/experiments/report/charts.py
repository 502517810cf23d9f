"""Which curves each kind of figure shows."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from starnet.core.limits import MAX_DECIBELS
from starnet.experiments.plan.cells import Cell, Results, describe_point, needs_user_rates
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.grid import COORDINATES
from starnet.experiments.plan.study import Quantity
from starnet.experiments.report.series import achieved_history, user_rates
from starnet.experiments.report.statistics import differences, distribution, mean_cost, mean_interval, plus_minus
from starnet.experiments.studies.traces import RELAXED
from starnet.figures.chart import Chart, Curve
from starnet.figures.rows import Gain, GainChart, TradeoffChart

POSITIONS = {"surface_position": "Surface position", "base_station": "Base-station position"}
AXIS_NAMES = {
    "elements": "Surface elements M",
    "antennas": "Base-station antennas N",
    "p_max_dbm": "Transmit power budget (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "bits": "Phase resolution (bits)",
    "surface_power_dbm": "Surface's power budget (dBm)",
    "surface_noise_dbm": "Surface's noise power (dBm)",
    "min_amplitude": "Minimum amplitude",
    "phase_offset": "Phase offset (rad)",
    "rate_margin": "Rate margin (bit/s/Hz)",
    "amplifier_efficiency": "Amplifier efficiency",
    "static_power_watts": "Static power (W)",
    "element_power_watts": "Power for each element (W)",
    "channel_error": "Channel error (normalised MSE)",
    **{f"{key}.{axis}": f"{name}, {axis} (m)" for key, name in POSITIONS.items() for axis in COORDINATES},
}
SYMBOLS = {"elements": "M", "antennas": "N", "p_max_dbm": "P (dBm)"}
MOST_STEPS = 2000
MOST_POINTS = 6
TIME = "Time per draw (ms)"
Styles = dict[str, int]
AnyChart = Chart | GainChart | TradeoffChart


def charts_of(experiment: Experiment, results: Results, styles: Styles) -> list[tuple[Quantity, AnyChart]]:
    """A figure for each objective among the schemes, if the kind shows the objective."""
    kind, groups = experiment.chosen_figure, dict[Quantity, Results]()
    if needs_user_rates(experiment, [cell for cell, _ in results]):
        kind = "rates"
    for cell, measures in results:
        quantity = results[0][0].quantity if kind in ("outage", "amplitudes", "rates") else cell.quantity
        groups.setdefault(quantity, []).append((cell, measures))
    charts = [(quantity, CHARTS[kind](group, experiment, styles)) for quantity, group in groups.items()]
    # One figure's axis would not suit another's objective.
    axis = "x" if kind == "cdf" else "y"
    rest = experiment.plot.replace(**{f"{axis}_label": None, f"{axis}_limits": (None, None)})
    return [
        (quantity, replace(chart, layout=rest if index else experiment.plot))
        for index, (quantity, chart) in enumerate(charts)
    ]


def _label(name: str, point: dict[str, Any], several: bool) -> str:
    place = describe_point({SYMBOLS.get(key, key): value for key, value in point.items()})
    return ", ".join(part for part in (name if several or not place else "", place) if part)


def _several(results: Results) -> bool:
    return len({cell.scheme.name for cell, _ in results}) > 1


def _styled(curves: list[tuple[Cell, Curve]], styles: Styles) -> list[Curve]:
    """A scheme's curves share its colour and marker. Those of a figure's only scheme are told apart by all means."""
    names = [cell.scheme.name for cell, _ in curves]
    if len(set(names)) == 1:
        return [replace(curve, style=styles[names[0]] + index) for index, (_, curve) in enumerate(curves)]
    repeated = len(set(names)) < len(names)
    return [
        replace(curve, style=styles[name], variant=names[:index].count(name) if repeated else None)
        for index, (name, (_, curve)) in enumerate(zip(names, curves, strict=True))
    ]


def _x_axis(key: str, values: list[Any]) -> tuple[str, list[Any]]:
    """Numbers stay numbers, and so do positions that move along one coordinate. Anything else is a category."""
    if key in POSITIONS and len(moving := np.flatnonzero(np.ptp(values, axis=0))) == 1:
        key, values = f"{key}.{COORDINATES[moving[0]]}", [value[moving[0]] for value in values]
    if key.endswith("rician_db"):
        # The limits are stored as huge numbers, which would squeeze the rest of the axis to a point.
        values = [{-MAX_DECIBELS: "Rayleigh", MAX_DECIBELS: "LoS"}.get(value, value) for value in values]
    if key == "bits":
        values = ["∞" if value is None else value for value in values]
    if not all(type(value) in (int, float) for value in values):
        values = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return AXIS_NAMES.get(key, key), values


def _along_first_key(results: Results, samples: list[np.ndarray], y_name: str, styles: Styles) -> Chart:
    key = next(iter(results[0][0].point))
    x_name, xs = _x_axis(key, [cell.point[key] for cell, _ in results])
    places = [cell.point[key] for cell, _ in results] if isinstance(xs[0], str) else xs
    numeric, lines = not isinstance(xs[0], str), dict[str, list[tuple[Any, Any, float, float]]]()
    owners = {}
    for place, (cell, _), x, sample in zip(places, results, xs, samples, strict=True):
        label = _label(cell.scheme.name, {k: v for k, v in cell.point.items() if k != key}, _several(results))
        estimate, owners[label] = mean_interval(sample), cell
        lines.setdefault(label, []).append((place, x, estimate.mean, estimate.half_width))
    ordered = all(type(place) in (int, float) for place in places)
    curves = []
    for label, line in lines.items():
        _, across, means, errors = map(list, zip(*(sorted(line) if ordered else line), strict=True))
        curves.append((owners[label], Curve(label, across, means, errors)))
    is_place = key.partition(".")[0] in (*POSITIONS, "cluster_centres")
    wide = numeric and not is_place and not key.endswith(("_db", "_dbm")) and max(xs) >= 30 * min(xs) > 0
    return Chart(_styled(curves, styles), x_name, y_name, log_x=wide)


def _objective(results: Results, experiment: Experiment, styles: Styles) -> Chart:
    """Where every draw is lost, an infeasible value other than 0 would pass for a result, so the point is left out."""
    quantity = results[0][0].quantity
    shown = [measures["feasible"].any() or quantity.lost_as == "0" for _, measures in results]
    samples = [
        np.where(show, measures["objective"], np.nan) for show, (_, measures) in zip(shown, results, strict=True)
    ]
    return _along_first_key(results, samples, quantity.title, styles)


def _outage(results: Results, experiment: Experiment, styles: Styles) -> Chart:
    return _along_first_key(
        results, [measures["outage"] for _, measures in results], "Share of users in outage", styles
    )


def _tradeoff(results: Results, experiment: Experiment, styles: Styles) -> AnyChart:
    """Few results are labelled points in a plane. Many would crowd there, and get a row each."""
    title, curves, rows = results[0][0].quantity.title, [], []
    times = [1e3 * mean_cost(measures, "seconds") for _, measures in results]
    for (cell, measures), time in zip(results, times, strict=True):
        value, label = mean_interval(measures["objective"]), _label(cell.scheme.name, cell.point, True)
        curves.append((cell, Curve(label, [time], [value.mean], [value.half_width])))
        remark = plus_minus(value.mean, math.inf, small=0.05).replace("-", "−")
        rows.append(Gain(label, measures["objective"], value.mean, value.half_width, remark, styles[cell.scheme.name]))
    # Designs from a file, and a scheme that always crashed, have no time to plot.
    if not all(time > 0 for time in times):
        return GainChart(rows, title)
    if len(rows) > MOST_POINTS and experiment.plot.legend is None:
        return TradeoffChart(rows, times, TIME, title)
    return Chart(_styled(curves, styles), TIME, title, log_x=True, legend="direct")


def _gain(results: Results, experiment: Experiment, styles: Styles) -> AnyChart:
    gains = zip(results, differences(results, experiment.against), strict=True)
    compared = [(result, gain) for result, gain in gains if gain is not None]
    if not compared:
        return (_objective if experiment.vary else _tradeoff)(results, experiment, styles)
    quantity = results[0][0].quantity
    name = quantity.with_unit(f"{quantity.label} minus that of “{experiment.against}”", difference=True)
    if experiment.vary:
        chart = _along_first_key([result for result, _ in compared], [gain for _, gain in compared], name, styles)
        return replace(chart, zero=True)
    base = next(measures for cell, measures in results if cell.scheme.name == experiment.against)
    rows = []
    for (cell, measures), gain in compared:
        estimate, level = mean_interval(gain), float(base["objective"][: len(gain)].mean())
        relative = 0 < level < math.inf and not quantity.in_decibels
        size = f"{estimate.mean / level:+.1%}" if relative else plus_minus(estimate.mean, math.inf, "+")
        remark = f"{size}\n{_speed_ratio(mean_cost(measures, 'seconds'), mean_cost(base, 'seconds'))}".replace("-", "−")
        label = cell.scheme.name
        rows.append(Gain(label, gain, estimate.mean, estimate.half_width, remark.strip(), styles[label]))
    return GainChart(rows, name, zero=True)


def _speed_ratio(mine: float, theirs: float) -> str:
    if not (mine > 0 and theirs > 0):
        return ""
    ratio = float(f"{max(mine / theirs, theirs / mine):.2g}")
    return f"{ratio:,g}× {'faster' if mine < theirs else 'slower'}" if ratio > 1 else "same speed"


def _series(label: str, values: np.ndarray, first: int) -> Curve:
    estimates = [mean_interval(column) for column in values.T]
    x = list(range(first, first + len(estimates)))
    return Curve(label, x, [each.mean for each in estimates], [each.half_width for each in estimates])


def _convergence(results: Results, experiment: Experiment, styles: Styles) -> Chart:
    """A scheme without a trace is a level line."""
    histories = []
    for cell, measures in results:
        label, achieved = _label(cell.scheme.name, cell.point, _several(results)), achieved_history(cell, measures)
        if cell.scheme.trace not in RELAXED:
            histories.append((cell, label, achieved))
            continue
        histories.append((cell, f"{label}: relaxed objective", measures.get("history", achieved)))
        if not np.isnan(achieved).any():
            histories.append((cell, f"{label}: achieved rate", achieved))
    length = max(history.shape[1] for _, _, history in histories)
    curves = [
        (cell, _series(label, np.pad(history, ((0, 0), (0, length - history.shape[1])), "edge"), 0))
        for cell, label, history in histories
    ]
    return Chart(_styled(curves, styles), "Iteration", results[0][0].quantity.title, intervals="bands", dense=True)


def _amplitudes(results: Results, experiment: Experiment, styles: Styles) -> Chart:
    curves = []
    for cell, measures in results:
        label = _label(cell.scheme.name, cell.point, True)
        energy = measures.get("transmitted", np.zeros((cell.draws, 1)))
        curves += [
            (cell, _series(f"{label}: transmit", energy, 1)),
            (cell, _series(f"{label}: reflect", 1 - energy, 1)),
        ]
    return Chart(_styled(curves, styles), "Element", "Share of the element's energy, β", intervals="bands", dense=True)


def _cdf(results: Results, samples: list[Any], x_name: str, styles: Styles) -> Chart:
    """`samples` are [B, K] for each result. An infinite one counts in the shares, and is not drawn."""
    curves = []
    for (cell, _), sample in zip(results, samples, strict=True):
        x, share, error = distribution(sample)
        shown = np.flatnonzero(np.isfinite(x))
        if len(shown) > MOST_STEPS:
            # The lower tail is kept whole, for a logarithmic axis.
            rest = np.linspace(MOST_STEPS // 10, len(shown) - 1, MOST_STEPS).round().astype(int)
            shown = shown[np.union1d(np.arange(MOST_STEPS // 10), rest)]
        label = _label(cell.scheme.name, cell.point, _several(results))
        curves.append((cell, Curve(label, *(each[shown].tolist() for each in (x, share, error)))))
    return Chart(_styled(curves, styles), x_name, "Cumulative probability", intervals="none", dense=True, steps=True)


def _cdf_of_rates(results: Results, experiment: Experiment, styles: Styles) -> Chart:
    return _cdf(results, [user_rates(*result) for result in results], "A user's rate (bit/s/Hz)", styles)


def _cdf_of_objective(results: Results, experiment: Experiment, styles: Styles) -> Chart:
    samples = [measures["objective"][:, None] for _, measures in results]
    return _cdf(results, samples, results[0][0].quantity.title, styles)


CHARTS: dict[str, Callable[[Results, Experiment, Styles], AnyChart]] = {
    "rate": _objective,
    "gain": _gain,
    "outage": _outage,
    "tradeoff": _tradeoff,
    "convergence": _convergence,
    "amplitudes": _amplitudes,
    "cdf": _cdf_of_objective,
    "rates": _cdf_of_rates,
}
