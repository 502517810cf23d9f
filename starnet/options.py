"""The options of `solve`, shared by the Python interface, the command line and sweeps."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from starnet.limits import MAX_BITS
from starnet.settings import Count, Rate, Seed, Settings

DEFAULT_STARTS = {"paper": "random", "fast": "heuristic", "learned": "learned"}


class SolveOptions(Settings):
    """See docs/api.md for every option."""

    method: Literal["paper", "fast", "learned"] = "fast"
    backend: Literal["native", "cvxpylayers"] = "native"
    start: Literal["random", "heuristic", "learned"] | None = None
    effort: Literal["low", "normal", "high"] = "normal"
    surface: str = "es"
    bits: Count | None = Field(default=None, le=MAX_BITS)
    rate_margin: Rate = Field(default=0.0, le=20)
    checkpoint: str | None = None
    seed: Seed = 0
    device: str = "auto"
    batch_size: Count | None = None
    beams: Literal["optimised", "zf", "mrt", "random"] = "optimised"
    order: Literal["equivalent", "combined", "random", "exhaustive"] = "equivalent"
    rounded: bool = False

    @property
    def chosen_start(self) -> str:
        return self.start or DEFAULT_STARTS[self.method]

    @field_validator("surface", "device", mode="before")
    @classmethod
    def _lower_case(cls, value: Any) -> str:
        return str(value).strip().lower()

    @field_validator("checkpoint", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> str | None:
        return None if value is None else str(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        swapped = (self.beams != "optimised") + (self.order != "equivalent")
        for broken, message in (
            (swapped and self.method != "paper", "beams and order swap a part of Algorithm 3; add the method 'paper'"),
            (swapped > 1, "a baseline swaps one part of Algorithm 3; set beams or order, not both"),
            (self.beams == "random" and self.chosen_start != "random", "random beams need the start 'random'"),
            (self.backend != "native" and self.method != "paper", "only the method 'paper' has a back end to choose"),
            (self.rounded and self.method != "fast", "rounded needs the method 'fast'"),
            (self.rounded and self.surface == "ts", "rounded does not apply to the surface 'ts'"),
            (self.method == "learned" and self.chosen_start != "learned", "the method 'learned' takes no other start"),
            (self.checkpoint and self.chosen_start != "learned", "a checkpoint needs the method or start 'learned'"),
        ):
            if broken:
                raise ValueError(message)
        return self


def with_checked_hardware(settings: dict[str, Any]) -> dict[str, Any]:
    """A solution's settings, with its surface and bits validated and tidied as options are."""
    hardware: dict[str, Any] = {key: settings[key] for key in ("surface", "bits") if key in settings}
    return settings | SolveOptions(**hardware).model_dump(include=set(hardware))
