"""The options of `solve`, shared by the Python interface, the command line and sweeps."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from starnet.core.limits import MAX_BITS
from starnet.core.registry import describe
from starnet.core.settings import Count, Dbm, Rate, Seed, Settings

PARTS = ("method", "start", "surface", "access", "objective")


def _tidy_name(value: Any) -> Any:
    """Names take any letter case; a plugin's `module.name` does not."""
    if not isinstance(value, str):
        return value
    return value.strip() if "." in value else value.strip().lower()


# A name, a plugin's `module.name`, or a Python object; its registry checks it.
Part = Annotated[Any, BeforeValidator(_tidy_name)]


class Constants(Settings):
    """Each belongs to the surface or objective that has a field of its name, which also holds the default."""

    surface_power_dbm: Dbm | None = None
    surface_noise_dbm: Dbm | None = None
    min_amplitude: float | None = Field(default=None, ge=0, le=1)
    phase_offset: float | None = Field(default=None, ge=-7, le=7)
    steepness: float | None = Field(default=None, gt=0, le=100)
    amplifier_efficiency: float | None = Field(default=None, gt=0, le=1)
    static_power_watts: float | None = Field(default=None, ge=0)
    element_power_watts: float | None = Field(default=None, ge=0)


class FormulationOptions(Constants):
    """What a design is judged by."""

    surface: Part = "es"
    bits: Count | None = Field(default=None, le=MAX_BITS)
    access: Part = "noma"
    objective: Part = "sum-rate"

    def described(self) -> dict[str, Any]:
        """The options as JSON can hold them, with every part by its name."""
        return {key: describe(value) if key in PARTS and value is not None else value for key, value in self}


class SolveOptions(FormulationOptions):
    """`starnet.solve` documents every option."""

    method: Part = "fast"
    backend: Literal["native", "cvxpylayers"] = "native"
    start: Part = None
    effort: Literal["low", "normal", "high"] = "normal"
    rate_margin: Rate = Field(default=0.0, le=20)
    checkpoint: str | None = None
    seed: Seed = 0
    device: str = "auto"
    batch_size: Count | None = None
    beams: Literal["optimised", "zf", "mrt", "random"] = "optimised"
    order: Literal["equivalent", "combined", "random", "exhaustive"] = "equivalent"
    rounded: bool = False
    kernels: bool = True
    differentiable: bool = False
    trace: bool = False

    @field_validator("device", mode="before")
    @classmethod
    def _lower_case(cls, value: Any) -> str:
        return str(value).strip().lower()

    @field_validator("checkpoint", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> str | None:
        return None if value is None else str(value)


def with_checked_hardware(settings: dict[str, Any]) -> dict[str, Any]:
    """A solution's settings, with those that it is judged by validated and tidied as options are."""
    model = {key: settings[key] for key in FormulationOptions.model_fields if key in settings}
    return settings | {key: value for key, value in FormulationOptions(**model).described().items() if key in model}
