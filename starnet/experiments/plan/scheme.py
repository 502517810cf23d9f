"""A scheme: one curve of an experiment."""

import contextlib
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from starnet.core.limits import MAX_DRAWS
from starnet.core.registry import describe
from starnet.core.settings import Count
from starnet.errors import InputError
from starnet.system.channels.scenario import Scenario
from starnet.system.options import PARTS, FormulationOptions, SolveOptions

Draws = Annotated[Count, Field(le=MAX_DRAWS)]
# An accent can be stored in two ways that look alike.
Label = Annotated[str, AfterValidator(lambda text: unicodedata.normalize("NFC", text))]
PathText = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, Path) else value)]
# Claims refer to a scheme by its automatic name, so these keys must keep their order in it.
NAMED_IN_ORDER = (
    *("backend", "start", "effort", "surface", "bits", "rate_margin", "checkpoint", "seed", "device", "batch_size"),
    *("beams", "order", "rounded", "element_factor", "access", "trace"),
)
PAPER_TRACES = ("active", "passive", "inner", "outer")
OF_THE_COMPARISON = {"label", "draws", "scenario", "element_factor", "solution"}
OF_A_MODEL = {"model", "fixed", "constants"}
# All else belongs to the built-in downlink.
FOR_A_MODEL = OF_A_MODEL | (OF_THE_COMPARISON - {"solution"})
FOR_A_MODEL |= {"method", "start", "effort", "seed", "device", "batch_size", "trace"}


def with_numbers(value: Any) -> Any:
    """The config's reader leaves 1e-3 and 0.50 as text, for the key that takes them to read. A model takes numbers."""
    if isinstance(value, dict):
        return {key: with_numbers(part) for key, part in value.items()}
    if isinstance(value, list):
        return [with_numbers(part) for part in value]
    if isinstance(value, str) and re.fullmatch(r"[-+−]?\.?\d[-+\d.eE]*\s*(dBm?|m?W)|[-+]?\d+,\d+", value.strip()):
        raise InputError(f"expected a plain number for the model, in the unit that it works in, found '{value}'")
    if isinstance(value, str) and re.fullmatch(r"[-+−]?(\.?\d[-+\d.eEj]*|\.?inf)", value.strip()):
        for kind in (int, float, complex):
            with contextlib.suppress(ValueError):
                return kind(value.replace("−", "-").replace(".inf", "inf"))
    return value.item() if isinstance(value, np.generic) else value


def _as_trace(value: Any) -> Any:
    """`false` is no trace, and so shares its stored results."""
    word = str(value).strip().lower()
    if word in PAPER_TRACES:
        return word
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0", "none"):
        raise ValueError(f"expected true, false, or a part of the paper's algorithm: {', '.join(PAPER_TRACES)}")
    return word in ("true", "yes", "on", "1") or None


Trace = Annotated[bool | str | None, BeforeValidator(_as_trace)]
NamedValues = Annotated[dict[str, Any], AfterValidator(with_numbers)]


class Scheme(SolveOptions):
    """The options of `solve`, and what only a comparison needs."""

    label: Label | None = Field(default=None, max_length=200)
    draws: Draws | None = None
    scenario: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)
    element_factor: Count = 1
    solution: PathText | None = None
    trace: Trace = None  # type: ignore[assignment]
    # A user's function, or a plugin's `module.name`. None is the built-in downlink.
    model: Any = None
    fixed: NamedValues = {}  # noqa: RUF012
    constants: NamedValues = {}  # noqa: RUF012

    @property
    def name(self) -> str:
        given = self.given()
        keys = [key for key in dict.fromkeys([*NAMED_IN_ORDER, *given]) if key in given]
        unnamed = {"method", "draws", "scenario", "solution", *OF_A_MODEL, *["trace"] * (self.trace is True)}
        details = {key: given[key] for key in keys if key not in unnamed} | self.scenario
        details |= {
            key: value if np.isscalar(value) else "given" for key, value in (self.constants | self.fixed).items()
        }
        head = Path(self.solution).name if self.solution else describe(self.own_method or self.model or self.method)
        return self.label or ", ".join([head, *(f"{key} {value}" for key, value in details.items())])

    @property
    def own_method(self) -> Any:
        """The function that stands in for starnet's solver of a model, if any does."""
        return self.method if self.model is not None and "method" in self.model_fields_set else None

    @property
    def paper_trace(self) -> str | None:
        """The part of the paper's algorithm that is followed on its own, in place of a whole solve."""
        return self.trace if isinstance(self.trace, str) else None

    @property
    def options(self) -> SolveOptions:
        values: dict[str, Any] = self._among(SolveOptions) | {"trace": self.trace is True}
        return SolveOptions(**values)

    @property
    def formulation_options(self) -> dict[str, Any]:
        return self._among(FormulationOptions)

    def given(self) -> dict[str, Any]:
        """The keys that differ from their defaults, with every part by its name."""
        return {key: value for key, value in self.described().items() if value != Scheme.model_fields[key].default}

    def _among(self, kind: type[FormulationOptions]) -> dict[str, Any]:
        return {key: value for key, value in self if key in kind.model_fields and key in self.model_fields_set}

    @model_validator(mode="before")
    @classmethod
    def _gather_scenario_keys(cls, values: Any) -> Any:
        """They may stand under `scenario`, or among the scheme's own."""
        if not isinstance(values, dict):
            return values
        nested = values.get("scenario", {})
        nested = nested.model_dump(exclude_unset=True) if isinstance(nested, Scenario) else nested
        loose = {key: value for key, value in values.items() if key.partition(".")[0] in Scenario.model_fields}
        if not isinstance(nested, dict) or not (nested or loose):
            return values
        own = {key: value for key, value in values.items() if key not in loose}
        return own | {"scenario": {key: as_plain(value) for key, value in (nested | loose).items()}}

    @model_validator(mode="after")
    def _check_scheme(self) -> Self:
        given = self.given()
        if self.model is not None:
            return self._check_for_a_model(set(given))
        if idle := given.keys() & OF_A_MODEL:
            raise ValueError(
                f"'{min(idle)}' needs a model of your own, and neither the scheme nor its experiment has one"
            )
        if self.paper_trace and (self.method != "paper" or given.keys() & {"access", "beams", "order"}):
            raise ValueError(
                f"the trace '{self.trace}' follows Algorithm 3 itself, and needs the method 'paper' with no part "
                "swapped; 'trace: true' follows other methods"
            )
        if self.paper_trace and self.rate_margin:
            raise ValueError("trace takes no rate_margin; raise min_rate instead")
        if self.solution and (idle := given.keys() - OF_THE_COMPARISON - FormulationOptions.model_fields.keys()):
            raise ValueError(f"the designs of a solution are only scored, so '{min(idle)}' has no effect on them")
        if self.differentiable:
            raise ValueError("a sweep keeps no gradients; call solve for them")
        if any(describe(getattr(self, part)) == "given" for part in PARTS if getattr(self, part) is not None):
            raise ValueError("a sweep solves chunk by chunk, so its methods and starts must be names or functions")
        return self

    def _check_for_a_model(self, given: set[str]) -> Self:
        builtin = "; for the built-in downlink, give the scheme 'model: null'"
        learned = "learned" in (self.own_method, self.start)
        if learned != bool(self.checkpoint):
            raise ValueError("a network for a model needs both its checkpoint and the method or start 'learned'")
        if idle := given - FOR_A_MODEL - {"checkpoint"}:
            raise ValueError(
                f"'{min(idle)}' has no effect on a model; a value that it reads goes under constants{builtin}"
            )
        if self.paper_trace:
            raise ValueError(f"the trace '{self.trace}' follows the paper's algorithm; for a model, give 'trace: true'")
        if isinstance(self.own_method, str) and "." not in self.own_method and self.own_method != "learned":
            raise ValueError(
                f"the method '{self.method}' cannot solve a model; leave it out for starnet's solver{builtin}"
            )
        if self.own_method is not None:
            if idle := given & {"start", "effort", "seed", "device", "batch_size"}:
                raise ValueError(f"'{min(idle)}' has no effect on a method of your own")
            if any(isinstance(value, str) for value in self.fixed.values()):
                raise ValueError("fixed: a method of your own could not know random values; let it draw its own")
        return self


def as_plain(value: Any) -> Any:
    """Ranges, arrays and tensors as lists of Python's own numbers."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [as_plain(part) for part in value] if isinstance(value, list | tuple | range) else value
