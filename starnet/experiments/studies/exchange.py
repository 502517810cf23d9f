"""Designs made by another program: each point's channels go out as a file, and its designs come back as one."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from starnet.errors import InputError, suggestion
from starnet.experiments.machine import silenced
from starnet.experiments.plan.cells import Cell
from starnet.experiments.plan.config import EvaluationConfig, Experiment
from starnet.experiments.studies.channels import ChannelSource
from starnet.experiments.studies.downlink import DownlinkStudy
from starnet.experiments.studies.planning import plan_cells
from starnet.files.channels import save_channels
from starnet.files.designs.verification import load_design
from starnet.files.safe import check_output, digest
from starnet.system.channels import Channels
from starnet.system.results import scoring

SUFFIXES = (".mat", ".npz", ".pt")
PLACEHOLDER = re.compile(r"\{([\w.]+)\}")


def export_channels(config: EvaluationConfig, folder: Path, suffix: str, tell: Callable[[str], None]) -> Iterator[Path]:
    """Write what a designer knows at each point: under a channel error, the estimates."""
    cells: dict[Path, Cell] = {}
    for experiment in config.experiments:
        if any(scheme.model is not None for scheme in experiment.schemes):
            raise InputError(f"--export-channels is for the built-in downlink, and '{experiment.name}' has a model")
        for cell in plan_cells(experiment, config.threads, tell):
            path = folder / f"{_stem(experiment, cell)}.{suffix}"
            cells[path] = max(cells.get(path, cell), cell, key=lambda each: each.draws)
    inputs = [Path(name) for each in config.experiments if isinstance(each.channels, tuple) for name in each.channels]
    for path in cells:
        check_output(path, *inputs)
    for path, cell in cells.items():
        save_channels(_known_channels(cell), path)
        yield path


def with_designs(experiment: Experiment, cells: list[Cell]) -> list[Cell]:
    """The cells, with the designs of every `solution` read and scored."""
    done, owners = [], dict[tuple[str, Path], str]()
    for cell in cells:
        if cell.scheme.solution:
            path = _solution_file(experiment, cell, cell.scheme.solution)
            if owners.setdefault((cell.scheme.name, path), cell.key) != cell.key:
                raise InputError(
                    f"solution: {path} cannot serve every point of '{experiment.name}'; name a folder with a file "
                    f"for each, or put {' and '.join(f'{{{key}}}' for key in experiment.vary)} in the name"
                )
            assert isinstance(cell.source, ChannelSource)
            # The report warns of broken constraints, and names the scheme and the point.
            with silenced(scoring.__name__):
                designs = load_design(path, _known_channels(cell), **cell.scheme.formulation_options)
            source = replace(cell.source, designs=designs)
            cell = replace(cell, source=source, identity=cell.identity | {"solution": digest(path)})
        done.append(cell)
    return done


def _known_channels(cell: Cell) -> Channels:
    assert isinstance(cell.source, ChannelSource)
    assert isinstance(cell.study, DownlinkStudy)
    return cell.study.estimated(cell.source.draw(0, cell.draws).channels, 0)


def _solution_file(experiment: Experiment, cell: Cell, name: str) -> Path:
    def fill(match: re.Match[str]) -> str:
        if match[1] not in cell.point:
            raise InputError(f"solution: '{match[1]}' is not varied; {suggestion(match[1], cell.point)}")
        return _as_word(cell.point[match[1]])

    path = Path(PLACEHOLDER.sub(fill, name))
    candidates = [path / f"{_stem(experiment, cell)}{suffix}" for suffix in SUFFIXES] if path.is_dir() else [path]
    found = [each for each in candidates if each.is_file()]
    if len(found) > 1:
        raise InputError(f"solution: expected one file for this point, found {' and '.join(map(str, found))}")
    if not found:
        raise InputError(
            f"solution: {candidates[0]}: no such file; --export-channels writes the channels to design for"
        )
    return found[0]


def _stem(experiment: Experiment, cell: Cell) -> str:
    """Such as power-p_max_dbm=30. A scheme that changes the channels has files of its own."""
    factor = {"element_factor": cell.scheme.element_factor} if cell.scheme.element_factor > 1 else {}
    keys = cell.point | cell.scheme.scenario | factor
    return "-".join([experiment.name, *(f"{key}={_as_word(value)}" for key, value in keys.items())])


def _as_word(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "_".join(map(_as_word, value))
    return f"{value:.12g}" if isinstance(value, float) else re.sub(r"[^\w.+-]", "", str(value))
