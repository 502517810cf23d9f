"""A scheme: one curve of an experiment."""

import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from starnet.core.limits import MAX_DRAWS
from starnet.core.registry import describe
from starnet.core.settings import Count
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
OF_THE_COMPARISON = {"label", "draws", "scenario", "element_factor", "solution"}


class Scheme(SolveOptions):
    """The options of `solve`, and what only a comparison needs."""

    label: Label | None = Field(default=None, max_length=200)
    draws: Draws | None = None
    scenario: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)
    element_factor: Count = 1
    solution: PathText | None = None
    trace: Literal["active", "passive", "inner", "outer"] | None = None

    @property
    def name(self) -> str:
        given = self.given()
        keys = [key for key in dict.fromkeys([*NAMED_IN_ORDER, *given]) if key in given]
        details = {key: given[key] for key in keys if key not in ("method", "draws", "scenario", "solution")}
        head = Path(self.solution).name if self.solution else describe(self.method)
        return self.label or ", ".join([head, *(f"{key} {value}" for key, value in (details | self.scenario).items())])

    @property
    def options(self) -> SolveOptions:
        return SolveOptions(**self._among(SolveOptions))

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
        if self.trace and (self.method != "paper" or given.keys() & {"access", "beams", "order"}):
            raise ValueError("trace follows Algorithm 3 itself; it needs the method 'paper' with no part swapped")
        if self.trace and self.rate_margin:
            raise ValueError("trace takes no rate_margin; raise min_rate instead")
        if self.solution and (idle := given.keys() - OF_THE_COMPARISON - FormulationOptions.model_fields.keys()):
            raise ValueError(f"the designs of a solution are only scored, so '{min(idle)}' has no effect on them")
        if self.differentiable:
            raise ValueError("a sweep keeps no gradients; call solve for them")
        if any(describe(getattr(self, part)) == "given" for part in PARTS if getattr(self, part) is not None):
            raise ValueError("a sweep solves chunk by chunk, so its methods and starts must be names or functions")
        return self


def as_plain(value: Any) -> Any:
    """Ranges, arrays and tensors as lists of Python's own numbers."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [as_plain(part) for part in value] if isinstance(value, list | tuple | range) else value
