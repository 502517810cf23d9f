"""Reading a sweep's config: its includes, its defaults and its paths."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from starnet.core.shipped import find_config
from starnet.errors import InputError
from starnet.experiments.plan.config import EvaluationConfig, Experiment, refuse_duplicates
from starnet.files.config import load_config
from starnet.system.channels.scenario import Scenario

MAX_INCLUDES = 200
PATH_KEYS = ("checkpoint", "solution")


def load_evaluation(source: str | Path | Mapping[str, Any], draws: int | None = None) -> EvaluationConfig:
    """The config with its includes spliced in, its defaults handed down and its paths taken from each file's folder.

    `draws` takes the place of every experiment's.
    """
    if isinstance(source, Mapping):
        config = _with_includes(EvaluationConfig(**source), Path("config"), [])
    elif isinstance(source, str | Path):
        config = _load(find_config(source), [])
    else:
        raise InputError(f"config: expected the path of a YAML file or a dictionary, found {type(source).__name__}")
    if not config.experiments:
        place = "config" if isinstance(source, Mapping) else source
        raise InputError(f"{place}: expected at least one entry under 'experiments' or 'include', found none")
    names = [experiment.name.lower() for experiment in config.experiments]
    refuse_duplicates("experiment", names)
    if "claims" in names:
        raise InputError("the experiment name 'claims' is taken by the table of claims; choose another")
    experiments = tuple(each.model_copy(update={"draws": draws or each.draws}) for each in config.experiments)
    return config.model_copy(update={"experiments": experiments})


def _load(path: Path, seen: list[Path]) -> EvaluationConfig:
    if path.resolve() in seen or len(seen) > MAX_INCLUDES:
        raise InputError(f"{path}: included twice, or among more than {MAX_INCLUDES} files")
    seen.append(path.resolve())
    return _with_includes(load_config(path, EvaluationConfig), path, seen)


def _with_includes(config: EvaluationConfig, path: Path, seen: list[Path]) -> EvaluationConfig:
    experiments = [each for name in config.include for each in _load(find_config(name, path.parent), seen).experiments]
    experiments += [_with_paths_from(experiment, path.parent) for experiment in config.experiments]
    if config.scenario != Scenario() and experiments and not any(each.uses_scenario for each in experiments):
        raise InputError(
            f"{path}: scenario has no effect on channel files or on a model's data; set their values under 'read', "
            "'constants' or 'vary'"
        )
    return config.model_copy(
        update={"include": (), "experiments": tuple(_with_defaults(each, config) for each in experiments)}
    )


def _with_paths_from(experiment: Experiment, folder: Path) -> Experiment:
    def from_folder(name: str) -> str:
        return str(folder / Path(name).expanduser())

    schemes = tuple(
        scheme.model_copy(update={key: from_folder(name) for key, name in scheme if key in PATH_KEYS and name})
        for scheme in experiment.schemes
    )
    files = {key: names for key in ("channels", "data") if isinstance(names := getattr(experiment, key), tuple)}
    paths = {key: tuple(map(from_folder, names)) for key, names in files.items()}
    return experiment.model_copy(update={"schemes": schemes, **paths})


def _with_defaults(experiment: Experiment, config: EvaluationConfig) -> Experiment:
    inherited = {key: getattr(config, key) for key in ("draws", "seed") if getattr(experiment, key) is None}
    if experiment.uses_scenario:
        inherited["scenario"] = config.scenario.replace(**experiment.scenario.model_dump(exclude_unset=True))
    return experiment.model_copy(update=inherited)
