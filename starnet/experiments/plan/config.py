"""What `starnet evaluate` reads; docs/sweeps.md lists every key."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from starnet.core.settings import Count, Seed, Settings, as_tuple
from starnet.errors import InputError, suggestion
from starnet.experiments.plan.claim import TREND_TESTS, Claim
from starnet.experiments.plan.grid import FILE_KEYS, scenario_keys
from starnet.experiments.plan.options import OPTION_KEYS
from starnet.experiments.plan.scheme import Draws, Label, NamedValues, PathText, Scheme, Trace, as_plain
from starnet.figures.layout import PlotOptions
from starnet.files.channels import ReadOptions
from starnet.system.channels import Channels
from starnet.system.channels.scenario import Scenario

MAX_CELLS = 10_000
MODEL_KEYS = {"data", "draw_axis", "constants", "quantity", "unit", "infeasible_value"}
# `mine.draw` names a plugin's function, and `mine.mat` a file.
PLUGIN_NAME = re.compile(r"[^\W\d]\w*\.(?!(?i:npz|npy|mat|pth?|h5|hdf5|csv|tsv|txt|dat)$)\w+")
Values = Annotated[tuple[Any, ...], BeforeValidator(lambda values: as_tuple(as_plain(values))), Field(min_length=1)]


def _file_stem(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        raise ValueError(
            "expected a name for its files, of up to 64 letters a to z, digits, - and _ (free text goes in title)"
        )
    return name


def _methods_as_schemes(schemes: Any) -> Any:
    return [{"method": each} if isinstance(each, str) or callable(each) else each for each in as_tuple(schemes)]


class Experiment(Settings):
    """Every scheme at every point of a grid, on common draws. The first key of `vary` is the figure's x axis."""

    name: Annotated[str, AfterValidator(_file_stem)]
    title: str | None = None
    figure: Literal["rate", "gain", "outage", "tradeoff", "convergence", "amplitudes", "cdf", "pattern"] | None = None
    cdf_of: Literal["rates", "objective"] | None = None
    plot: PlotOptions = PlotOptions()
    against: Label | None = None
    design: Label | None = None
    scenario: Scenario = Scenario()
    # Paths, or Channels.
    channels: Any = None
    read: ReadOptions = ReadOptions()
    channel_error: float = Field(default=0.0, ge=0)
    vary: dict[str, Values] = {}  # noqa: RUF012 (pydantic copies defaults)
    schemes: Annotated[tuple[Scheme, ...], BeforeValidator(_methods_as_schemes)] = Field(min_length=1)
    draws: Draws | None = None
    seed: Seed | None = None
    claims: tuple[Claim, ...] = ()
    # For every scheme that does not say.
    trace: Trace = None
    # The rest is for a user's model, which each scheme inherits. `data` is a function, a plugin's `module.name`, paths,
    # or a mapping of arrays.
    model: Any = None
    data: Any = None
    draw_axis: Literal["first", "last"] = "first"
    constants: NamedValues = {}  # noqa: RUF012
    quantity: str = Field(default="Objective", min_length=1, max_length=100)
    unit: str = Field(default="", max_length=40)
    infeasible_value: float | None = None

    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.vary, values, strict=True)) for values in itertools.product(*self.vary.values())]

    @property
    def uses_scenario(self) -> bool:
        return self.channels is None and self.data is None

    @property
    def chosen_figure(self) -> str:
        if self.figure is None and all(scheme.trace is True for scheme in self.schemes):
            return "convergence"
        return self.figure or ("rate" if self.vary else "gain" if self.against else "tradeoff")

    @field_validator("schemes")
    @classmethod
    def _tell_traced_apart(cls, schemes: tuple[Scheme, ...]) -> tuple[Scheme, ...]:
        """A trace does not change a scheme's results, and so is named only where nothing else differs."""
        names = [scheme.name for scheme in schemes if not scheme.trace]
        return tuple(
            each.model_copy(update={"label": f"{each.name}, traced"})
            if each.trace and not each.label and each.name in names
            else each
            for each in schemes
        )

    @field_validator("channels")
    @classmethod
    def _paths_or_channels(cls, value: Any) -> tuple[str, ...] | Channels | None:
        if value is None or isinstance(value, Channels):
            return value
        return _paths(value, "a file, or a list of files")

    @field_validator("data")
    @classmethod
    def _paths_or_data(cls, value: Any) -> Any:
        if value is None or callable(value) or isinstance(value, Mapping):
            return value
        if isinstance(value, str) and PLUGIN_NAME.fullmatch(value.strip()):
            return value.strip()
        return _paths(value, "a draw function as FILE.NAME, a file, a list of files, or a mapping of arrays")

    @model_validator(mode="before")
    @classmethod
    def _hand_down(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        if isinstance(values.get("data"), Channels) and "channels" not in values:
            values = values | {"data": None, "channels": values["data"]}
        if not (shared := {key: values[key] for key in ("model", "trace") if values.get(key) is not None}):
            return values
        schemes = _methods_as_schemes(values.get("schemes", {}))
        return values | {"schemes": [shared | s if isinstance(s, dict) else s for s in schemes]}

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        builtin = [scheme.name for scheme in self.schemes if scheme.model is None]
        if len(builtin) == len(self.schemes):
            if idle := given & MODEL_KEYS:
                hint = "; the built-in downlink reads its files from 'channels'" if "data" in idle else ""
                raise ValueError(f"'{min(idle)}' needs a model of your own, and no 'model' is given{hint}")
            return self
        if self.data is not None:
            if builtin:
                raise ValueError(f"the scheme '{builtin[0]}' has no model, and the built-in downlink cannot use 'data'")
            if given & {"scenario", "channels"} or any(scheme.element_factor > 1 for scheme in self.schemes):
                raise ValueError(
                    "data takes the place of scenario, channels and element_factor; set its values under constants"
                )
        if "draw_axis" in given and not isinstance(self.data, tuple):
            raise ValueError("draw_axis says how to read a file under 'data', and none is given")
        if self.channel_error or ("channel_error" in self.vary and self.data is None):
            raise ValueError(
                "channel_error is for the built-in downlink; let a draw function return both the estimates and the "
                "true channels, and report the true rate as a metric"
            )
        if self.figure in ("outage", "amplitudes", "pattern"):
            raise ValueError(
                f"the figure '{self.figure}' is for the built-in downlink; use rate, gain, tradeoff, cdf or convergence"
            )
        if self.design is not None and self.design not in builtin:
            raise ValueError("design: only a scheme of the built-in downlink can be drawn")
        return self

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        known = [*(FILE_KEYS if self.channels else scenario_keys(self.scenario)), "channel_error", *OPTION_KEYS]
        cells = len(self.schemes)
        for key, values in self.vary.items():
            cells *= len(values)
            # A model's keys are known only once it has run.
            if all(scheme.model is not None for scheme in self.schemes):
                continue
            if key not in known and key in Scheme.model_fields:
                raise ValueError(f"vary: '{key}' belongs to a scheme; list one scheme for each value")
            # The scenario may yet inherit more clusters.
            if key not in known and (self.channels or not key.startswith("cluster_centres.")):
                raise ValueError(
                    f"vary: cannot vary '{key}'{' in a file' if self.channels else ''}; {suggestion(key, known)}"
                )
        if cells > MAX_CELLS:
            raise ValueError(f"vary: expected at most {MAX_CELLS:,} pairs of point and scheme, found {cells:,}")
        if self.channels and ("scenario" in self.model_fields_set or any(s.element_factor > 1 for s in self.schemes)):
            raise ValueError("a channel file takes the place of the scenario, and has no element_factor")
        for key in (key for scheme in self.schemes for key in scheme.scenario):
            if self.channels and key not in FILE_KEYS:
                raise ValueError(f"a scheme cannot set '{key}' in a channel file; {suggestion(key, FILE_KEYS)}")
        if not isinstance(self.channels, tuple) and self.read != ReadOptions():
            raise ValueError("read says how to read a channel file, and no 'channels' is given; set the scenario")
        return self

    @model_validator(mode="after")
    def _check_report(self) -> Self:
        names = [scheme.name for scheme in self.schemes]
        refuse_duplicates("scheme", names)
        named = [("against", self.against), ("design", self.design)]
        for key, name in named + [("claims", name) for claim in self.claims for name in claim.schemes]:
            if name is not None and name not in names:
                raise ValueError(f"{key}: no scheme is labelled '{name}'; {suggestion(name, names)}")
        if self.figure == "gain" and not self.against:
            raise ValueError("the figure 'gain' needs the label of a scheme under 'against'")
        if self.against and len(names) < 2:
            raise ValueError("against: expected other schemes to compare with it, found none")
        for scheme in self.schemes:
            if scheme.paper_trace and (scheme.name == self.design or self.figure == "pattern"):
                raise ValueError(f"the scheme '{scheme.name}' traces a part of an algorithm, and so gives no design")
        if self.figure == "convergence" and not any(scheme.trace for scheme in self.schemes):
            raise ValueError("the figure 'convergence' needs a trace; give the experiment or a scheme 'trace: true'")
        if self.cdf_of and self.figure != "cdf":
            raise ValueError("cdf_of has no effect without 'figure: cdf'")
        if self.figure in ("rate", "outage") and not self.vary:
            raise ValueError(f"the figure '{self.figure}' needs a key under vary for its x axis")
        self._check_metric("transmit_share" if self.figure == "amplitudes" else None, names)
        for claim in self.claims:
            self._check_metric(claim.metric, list(claim.schemes))
            if claim.along is not None and claim.along not in self.vary:
                raise ValueError(f"claims: along: '{claim.along}' is not varied; {suggestion(claim.along, self.vary)}")
            along = claim.along or next(iter(self.vary), "")
            if claim.test in TREND_TESTS and len(self.vary.get(along, ())) < 2:
                raise ValueError(f"claims: the test '{claim.test}' needs a varied key with two or more values")
        return self

    def _check_metric(self, metric: str | None, names: list[str]) -> None:
        for scheme in (scheme for scheme in self.schemes if scheme.name in names and scheme.model is None):
            if metric == "iterations" and scheme.trace is None:
                raise ValueError(f"the scheme '{scheme.name}' needs a trace to give iterations")
            if metric == "transmit_share" and scheme.paper_trace:
                raise ValueError(f"the scheme '{scheme.name}' gives no amplitudes")


class EvaluationConfig(Settings):
    """`scenario`, `draws` and `seed` are defaults for this file's experiments and for those that it includes."""

    format_version: Literal[1] = 1
    title: str = "starnet evaluation"
    scenario: Scenario = Scenario()
    draws: Draws | None = None
    seed: Seed | None = None
    chunk: Count | None = None
    threads: Count = Field(default=1, le=1024)
    include: Annotated[tuple[PathText, ...], BeforeValidator(as_tuple)] = ()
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


def _paths(value: Any, expected: str) -> tuple[str, ...]:
    if not as_tuple(value) or not all(isinstance(path, str | Path) and path for path in as_tuple(value)):
        raise ValueError(f"expected {expected}")
    return tuple(map(str, as_tuple(value)))


def refuse_duplicates(kind: str, names: list[str]) -> None:
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(f"expected every {kind} to have a name of its own, found '{name}' twice")
