"""A claim, as a config states it."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from starnet.core.settings import Settings, as_tuple
from starnet.experiments.plan.scheme import Label

COMPARING_TESTS = ("above", "near", "gap_grows")
TREND_TESTS = ("rises", "falls", "gap_grows")
DOWNLINK_METRICS = ("objective", "sum_rate", "sdp_solves", "iterations", "transmit_share")


def _tidy_metric(name: str) -> str:
    """starnet's own names take any letter case; a model's do not."""
    return name.strip().lower() if name.strip().lower() in DOWNLINK_METRICS else name.strip()


class Claim(Settings):
    """A statement to test on an experiment's draws."""

    text: str
    test: Literal["above", "near", "gap_grows", "rises", "falls", "exceeds", "at_most"]
    schemes: Annotated[tuple[Label, ...], BeforeValidator(as_tuple)] = Field(min_length=1)
    metric: Annotated[str, AfterValidator(_tidy_metric)] = "objective"
    value: float | None = None
    along: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.test in COMPARING_TESTS and len(self.schemes) < 2:
            raise ValueError(f"the test '{self.test}' compares the first of its schemes with others; give two or more")
        if self.test in ("near", "exceeds", "at_most") and self.value is None:
            raise ValueError(f"the test '{self.test}' needs a value")
        if self.test == "near" and not 0 <= (self.value or 0) < 1:
            raise ValueError(f"the test 'near' needs a fraction from 0 to 1, such as 0.05, found {self.value:g}")
        return self
