"""From an experiment to its cells."""

import functools
import logging
from collections.abc import Callable

from starnet.errors import InputError
from starnet.experiments.plan.cells import Cell, needs_user_rates
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.options import options_at
from starnet.experiments.studies.downlink_cells import downlink_cells
from starnet.experiments.studies.model_cells import model_cells


def plan_cells(experiment: Experiment, threads: int, tell: Callable[[str], None]) -> list[Cell]:
    """Every scheme's cell at the first point, then at the second, and so on."""
    # Each scheme reads the experiment's files for itself.
    tell_once = functools.cache(tell)
    try:
        cells = model_cells(experiment, threads, tell_once)
        for scheme in (scheme for scheme in experiment.schemes if scheme.model is None):
            cells += downlink_cells(experiment, scheme, threads, tell_once)
        _refuse_idle_options(experiment, cells)
        needs_user_rates(experiment, cells)
    except InputError as error:
        raise InputError(f"experiment '{experiment.name}': {error}") from error.__cause__
    curves = [[cell for cell in cells if cell.scheme.name == scheme.name] for scheme in experiment.schemes]
    cells = [cell for at_point in zip(*curves, strict=True) for cell in at_point]
    for line in dict.fromkeys(line for cell in cells for line in cell.warnings):
        logging.getLogger(__name__).warning("%s: %s", experiment.name, line)
    return cells


def _refuse_idle_options(experiment: Experiment, cells: list[Cell]) -> None:
    """Some scheme must take each varied option. A model may read any as data, and has its own check."""
    point, own = experiment.points()[0], {scheme.name: scheme.model_fields_set for scheme in experiment.schemes}
    for key in point:
        if all(key in options_at(point, scheme) for scheme in experiment.schemes) and not any(
            key in cell.scheme.model_fields_set - own[cell.scheme.name] for cell in cells
        ):
            raise InputError(
                f"vary: '{key}' has no effect, as each scheme sets it itself or has a surface, an objective or a "
                "method that does not take it"
            )
