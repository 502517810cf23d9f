"""What `starnet evaluate` reads; docs/sweeps.md lists every key."""

import itertools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from starnet.errors import InputError, suggestion
from starnet.files.channels import ReadOptions
from starnet.files.config import load_config
from starnet.limits import MAX_DRAWS
from starnet.options import SolveOptions
from starnet.settings import Count, Seed, Settings, as_tuple
from starnet.system.scenario import Scenario

MAX_CELLS = 10_000
MAX_INCLUDES = 200
FILE_PARAMETERS = ("p_max_dbm", "noise_dbm", "min_rate", "channel_error")
Draws = Annotated[Count, Field(le=MAX_DRAWS)]


class Scheme(SolveOptions):
    """One curve: the options of `solve`, and what only a comparison needs."""

    label: str | None = Field(default=None, max_length=200)
    draws: Draws | None = None
    element_factor: Count = 1
    access: Literal["noma", "tdma", "tdma-equal"] = "noma"
    trace: Literal["active", "passive", "inner", "outer"] | None = None

    @property
    def name(self) -> str:
        given = self.model_dump(exclude_defaults=True, exclude={"method", "draws"})
        return self.label or ", ".join([self.method, *(f"{key} {value}" for key, value in given.items())])

    @property
    def options(self) -> SolveOptions:
        return SolveOptions(**self.model_dump(include=set(SolveOptions.model_fields)))

    @model_validator(mode="after")
    def _check_scheme(self) -> Self:
        if self.trace and (self.method, self.access, self.beams, self.order) != (
            "paper",
            "noma",
            "optimised",
            "equivalent",
        ):
            raise ValueError("trace follows Algorithm 3 itself; it needs the method 'paper' with no part swapped")
        if self.trace and self.rate_margin:
            raise ValueError("trace takes no rate_margin; raise min_rate instead")
        if self.access != "noma" and (self.surface not in ("es", "split") or self.rate_margin):
            raise ValueError("access by TDMA needs the surface 'es' or 'split', and takes no rate_margin")
        return self


class Claim(Settings):
    """A statement to test on an experiment's draws."""

    text: str
    test: Literal["above", "near", "gap_grows", "rises", "exceeds", "at_most"]
    schemes: Annotated[tuple[str, ...], BeforeValidator(as_tuple)] = Field(min_length=1)
    metric: Literal["sum_rate", "sdp_solves", "iterations", "transmit_share"] = "sum_rate"
    value: float | None = None
    along: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.test in ("above", "near", "gap_grows") and len(self.schemes) < 2:
            raise ValueError(f"the test '{self.test}' compares the first of its schemes with others; give two or more")
        if self.test in ("near", "exceeds", "at_most") and self.value is None:
            raise ValueError(f"the test '{self.test}' needs a value")
        if self.test == "near" and not 0 <= (self.value or 0) < 1:
            raise ValueError(f"the test 'near' needs a fraction from 0 to 1, such as 0.05, found {self.value:g}")
        return self


def _method_name_as_scheme(schemes: Any) -> Any:
    return [{"method": scheme} if isinstance(scheme, str) else scheme for scheme in as_tuple(schemes)]


class Experiment(Settings):
    """Every scheme at every point of a grid, on common draws. The first key of `vary` is the figure's x axis."""

    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")
    title: str | None = None
    figure: Literal["rate", "outage", "tradeoff", "convergence", "amplitudes"] | None = None
    scenario: Scenario = Scenario()
    channels: str | None = None
    read: ReadOptions = ReadOptions()
    channel_error: float = Field(default=0.0, ge=0)
    vary: dict[str, Annotated[tuple[Any, ...], BeforeValidator(as_tuple), Field(min_length=1)]] = {}  # noqa: RUF012
    schemes: Annotated[tuple[Scheme, ...], BeforeValidator(_method_name_as_scheme)] = Field(min_length=1)
    draws: Draws | None = None
    seed: Seed | None = None
    claims: tuple[Claim, ...] = ()

    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.vary, values, strict=True)) for values in itertools.product(*self.vary.values())]

    @model_validator(mode="after")
    def _check(self) -> Self:
        known = FILE_PARAMETERS if self.channels else (*Scenario.model_fields, "channel_error")
        cells = len(self.schemes)
        for key, values in self.vary.items():
            cells *= len(values)
            if key not in known and key in Scheme.model_fields:
                raise ValueError(f"vary: '{key}' belongs to a scheme; list one scheme for each value")
            if key not in known:
                raise ValueError(
                    f"vary: cannot vary '{key}'{' in a file' if self.channels else ''}; {suggestion(key, known)}"
                )
        if cells > MAX_CELLS:
            raise ValueError(f"vary: expected at most {MAX_CELLS:,} pairs of point and scheme, found {cells:,}")
        names = [scheme.name for scheme in self.schemes]
        _refuse_twins("scheme", names)
        if self.channels and ("scenario" in self.model_fields_set or any(s.element_factor > 1 for s in self.schemes)):
            raise ValueError("a channel file takes the place of the scenario, and has no element_factor")
        if not self.channels and self.read != ReadOptions():
            raise ValueError("read says how to read a channel file, and no 'channels' is given; set the scenario")
        if self.figure in ("rate", "outage") and not self.vary:
            raise ValueError(f"the figure '{self.figure}' needs a key under vary for its x axis")
        self._check_metric({"convergence": "iterations", "amplitudes": "transmit_share"}.get(self.figure or ""), names)
        for claim in self.claims:
            for name in claim.schemes:
                if name not in names:
                    raise ValueError(f"claims: no scheme is labelled '{name}'; {suggestion(name, names)}")
            self._check_metric(claim.metric, list(claim.schemes))
            if claim.along is not None and claim.along not in self.vary:
                raise ValueError(f"claims: along: '{claim.along}' is not varied; {suggestion(claim.along, self.vary)}")
            along = claim.along or next(iter(self.vary), "")
            if claim.test in ("rises", "gap_grows") and len(self.vary.get(along, ())) < 2:
                raise ValueError(f"claims: the test '{claim.test}' needs a varied key with two or more values")
        return self

    def _check_metric(self, metric: str | None, names: list[str]) -> None:
        for scheme in (scheme for scheme in self.schemes if scheme.name in names):
            if metric == "iterations" and scheme.trace is None:
                raise ValueError(f"the scheme '{scheme.name}' needs a trace to give iterations")
            if metric == "transmit_share" and (scheme.trace or scheme.access != "noma"):
                raise ValueError(f"the scheme '{scheme.name}' gives no amplitudes")


class EvaluationConfig(Settings):
    """`scenario`, `draws` and `seed` are defaults for this file's experiments and for those that it includes."""

    format_version: Literal[1] = 1
    title: str = "starnet evaluation"
    scenario: Scenario = Scenario()
    draws: Draws | None = None
    seed: Seed | None = None
    chunk: Count = 32
    threads: Count = Field(default=1, le=1024)
    include: Annotated[tuple[str, ...], BeforeValidator(as_tuple)] = ()
    experiments: tuple[Experiment, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _inherit_scenario(cls, values: Any) -> Any:
        """An experiment's scenario is checked only once it has the file's keys too."""
        shared = values.get("scenario") if isinstance(values, dict) else None
        if not isinstance(shared, dict) or not isinstance(values.get("experiments"), list):
            return values

        def inherit(experiment: Any) -> Any:
            if not isinstance(experiment, dict) or not isinstance(experiment.get("scenario"), dict):
                return experiment
            return experiment | {"scenario": shared | experiment["scenario"]}

        return values | {"experiments": [inherit(experiment) for experiment in values["experiments"]]}


def _refuse_twins(kind: str, names: list[str]) -> None:
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(f"expected every {kind} to have a name of its own, found '{name}' twice")


def load_evaluation(path: Path) -> EvaluationConfig:
    """The config with its includes spliced in, its defaults handed down and its paths taken from each file's folder."""
    config = _load(path, [])
    if not config.experiments:
        raise InputError(f"{path}: expected at least one entry under 'experiments' or 'include', found none")
    _refuse_twins("experiment", [experiment.name.lower() for experiment in config.experiments])
    return config


def _load(path: Path, seen: list[Path]) -> EvaluationConfig:
    if path.resolve() in seen or len(seen) > MAX_INCLUDES:
        raise InputError(f"{path}: included twice, or among more than {MAX_INCLUDES} files")
    seen.append(path.resolve())
    config = load_config(path, EvaluationConfig)
    experiments = [each for name in config.include for each in _load(path.parent / name, seen).experiments]
    experiments += [_anchored(experiment, path.parent) for experiment in config.experiments]
    if config.scenario != Scenario() and experiments and all(experiment.channels for experiment in experiments):
        raise InputError(f"{path}: scenario has no effect on channel files; set their values under 'read' or 'vary'")
    return config.model_copy(
        update={"include": (), "experiments": tuple(_completed(each, config) for each in experiments)}
    )


def _anchored(experiment: Experiment, folder: Path) -> Experiment:
    def anchor(name: str | None) -> str | None:
        return name and str(folder / Path(name).expanduser())

    schemes = tuple(
        scheme.replace(checkpoint=anchor(scheme.checkpoint)) if scheme.checkpoint else scheme
        for scheme in experiment.schemes
    )
    paths = {"channels": anchor(experiment.channels)} if experiment.channels else {}
    return experiment.model_copy(update={"schemes": schemes, **paths})


def _completed(experiment: Experiment, config: EvaluationConfig) -> Experiment:
    inherited = {key: getattr(config, key) for key in ("draws", "seed") if getattr(experiment, key) is None}
    if not experiment.channels:
        inherited["scenario"] = config.scenario.replace(**experiment.scenario.model_dump(exclude_unset=True))
    return experiment.model_copy(update=inherited)
