"""Which curves each kind of figure shows."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from starnet.core.limits import MAX_DECIBELS
from starnet.experiments.plan.cells import Results, describe_point
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.grid import COORDINATES
from starnet.experiments.plan.study import Quantity
from starnet.experiments.report.statistics import differences, mean_cost, mean_interval, plus_minus
from starnet.experiments.studies.traces import RELAXED
from starnet.figures.chart import Chart, Curve, Gain, GainChart

POSITIONS = {"surface_position": "Surface position", "base_station": "Base-station position"}
AXIS_NAMES = {
    "elements": "Surface elements M",
    "antennas": "Base-station antennas N",
    "p_max_dbm": "Transmit power budget (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "channel_error": "Channel error (normalised MSE)",
    **{f"{key}.{axis}": f"{name}, {axis} (m)" for key, name in POSITIONS.items() for axis in COORDINATES},
}
SYMBOLS = {"elements": "M", "antennas": "N", "p_max_dbm": "P (dBm)"}


def charts_of(experiment: Experiment, results: Results) -> list[tuple[Quantity, Chart | GainChart]]:
    """A figure for each objective among the schemes, if the kind shows the objective."""
    kind, groups = experiment.chosen_figure, dict[Quantity, Results]()
    for cell, measures in results:
        quantity = cell.quantity if kind in ("rate", "gain", "tradeoff") else results[0][0].quantity
        groups.setdefault(quantity, []).append((cell, measures))
    charts = [(quantity, CHARTS[kind](group, experiment)) for quantity, group in groups.items()]
    # One figure's y axis would not suit another's objective.
    rest = experiment.plot.replace(y_label=None, y_limits=(None, None))
    return [
        (quantity, replace(chart, layout=rest if index else experiment.plot))
        for index, (quantity, chart) in enumerate(charts)
    ]


def _label(name: str, point: dict[str, Any], several: bool) -> str:
    place = describe_point({SYMBOLS.get(key, key): value for key, value in point.items()})
    return ", ".join(part for part in (name if several or not place else "", place) if part)


def _several(results: Results) -> bool:
    return len({cell.scheme.name for cell, _ in results}) > 1


def _x_axis(key: str, values: list[Any]) -> tuple[str, list[Any]]:
    """Numbers stay numbers, and so do positions that move along one coordinate. Anything else is a category."""
    if key in POSITIONS and len(moving := np.flatnonzero(np.ptp(values, axis=0))) == 1:
        key, values = f"{key}.{COORDINATES[moving[0]]}", [value[moving[0]] for value in values]
    if key.endswith("rician_db"):
        # The limits are stored as huge numbers, which would squeeze the rest of the axis to a point.
        values = [{-MAX_DECIBELS: "Rayleigh", MAX_DECIBELS: "LoS"}.get(value, value) for value in values]
    if not all(type(value) in (int, float) for value in values):
        values = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return AXIS_NAMES.get(key, key), values


def _along_first_key(results: Results, samples: list[np.ndarray], y_name: str) -> Chart:
    key = next(iter(results[0][0].point))
    x_name, xs = _x_axis(key, [cell.point[key] for cell, _ in results])
    places = [cell.point[key] for cell, _ in results] if isinstance(xs[0], str) else xs
    numeric, lines = not isinstance(xs[0], str), dict[str, list[tuple[Any, Any, float, float]]]()
    for place, (cell, _), x, sample in zip(places, results, xs, samples, strict=True):
        label = _label(cell.scheme.name, {k: v for k, v in cell.point.items() if k != key}, _several(results))
        estimate = mean_interval(sample)
        lines.setdefault(label, []).append((place, x, estimate.mean, estimate.half_width))
    ordered = all(type(place) in (int, float) for place in places)
    curves = [
        Curve(label, *map(list, list(zip(*(sorted(line) if ordered else line), strict=True))[1:]))
        for label, line in lines.items()
    ]
    is_place = key.partition(".")[0] in (*POSITIONS, "cluster_centres")
    return Chart(curves, x_name, y_name, log_x=numeric and not is_place and max(xs) >= 30 * min(xs) > 0)


def _objective(results: Results, experiment: Experiment) -> Chart:
    """Where every draw is lost, an infeasible value other than 0 would pass for a result, so the point is left out."""
    quantity = results[0][0].quantity
    shown = [measures["feasible"].any() or quantity.lost_as == "0" for _, measures in results]
    samples = [
        np.where(show, measures["objective"], np.nan) for show, (_, measures) in zip(shown, results, strict=True)
    ]
    return _along_first_key(results, samples, quantity.title)


def _outage(results: Results, experiment: Experiment) -> Chart:
    return _along_first_key(results, [measures["outage"] for _, measures in results], "Share of users in outage")


def _tradeoff(results: Results, experiment: Experiment) -> Chart | GainChart:
    quantity, curves, rows = results[0][0].quantity, [], []
    for cell, measures in results:
        value, label = mean_interval(measures["objective"]), _label(cell.scheme.name, cell.point, True)
        curves.append(Curve(label, [1e3 * mean_cost(measures, "seconds")], [value.mean], [value.half_width]))
        rows.append(Gain(label, measures["objective"], value.mean, value.half_width))
    # Designs from a file, and a scheme that always crashed, have no time to plot.
    timed = all(curve.x[0] > 0 for curve in curves)
    return Chart(curves, "Time per draw (ms)", quantity.title, log_x=True) if timed else GainChart(rows, quantity.title)


def _gain(results: Results, experiment: Experiment) -> Chart | GainChart:
    gains = zip(results, differences(results, experiment.against), strict=True)
    compared = [(result, gain) for result, gain in gains if gain is not None]
    if not compared:
        return (_objective if experiment.vary else _tradeoff)(results, experiment)
    quantity = results[0][0].quantity
    name = quantity.with_unit(f"{quantity.label} minus that of “{experiment.against}”", difference=True)
    if experiment.vary:
        chart = _along_first_key([result for result, _ in compared], [gain for _, gain in compared], name)
        return replace(chart, zero=True)
    base = next(measures for cell, measures in results if cell.scheme.name == experiment.against)
    rows = []
    for (cell, measures), gain in compared:
        estimate, level = mean_interval(gain), float(base["objective"][: len(gain)].mean())
        relative = 0 < level < math.inf and not quantity.in_decibels
        size = f"{estimate.mean / level:+.1%}" if relative else plus_minus(estimate.mean, math.inf, "+")
        remark = f"{size}\n{_speed_ratio(mean_cost(measures, 'seconds'), mean_cost(base, 'seconds'))}".replace("-", "−")
        rows.append(Gain(cell.scheme.name, gain, estimate.mean, estimate.half_width, remark.strip()))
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


def _convergence(results: Results, experiment: Experiment) -> Chart:
    histories = {}
    for cell, measures in results:
        label, history = _label(cell.scheme.name, cell.point, _several(results)), np.zeros((cell.draws, 1))
        if cell.scheme.trace not in RELAXED:
            histories[label] = measures.get("history", history)
            continue
        histories[f"{label}: relaxed objective"] = measures.get("history", history)
        if not np.isnan(achieved := measures.get("achieved", history)).any():
            histories[f"{label}: achieved rate"] = achieved
    length = max(history.shape[1] for history in histories.values())
    curves = [
        _series(label, np.pad(history, ((0, 0), (0, length - history.shape[1])), "edge"), 0)
        for label, history in histories.items()
    ]
    return Chart(curves, "Iteration", "Sum rate (bit/s/Hz)", band=True)


def _amplitudes(results: Results, experiment: Experiment) -> Chart:
    curves = []
    for cell, measures in results:
        label = _label(cell.scheme.name, cell.point, True)
        energy = measures.get("transmitted", np.zeros((cell.draws, 1)))
        curves += [_series(f"{label}: transmit", energy, 1), _series(f"{label}: reflect", 1 - energy, 1)]
    return Chart(curves, "Element", "Share of the element's energy, β", band=True)


CHARTS: dict[str, Callable[[Results, Experiment], Chart | GainChart]] = {
    "rate": _objective,
    "gain": _gain,
    "outage": _outage,
    "tradeoff": _tradeoff,
    "convergence": _convergence,
    "amplitudes": _amplitudes,
}
