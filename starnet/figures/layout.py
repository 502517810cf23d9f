"""What a user can set in a figure."""

from typing import Literal, Self

from pydantic import Field, model_validator

from starnet.core.settings import Settings

Limits = tuple[float | None, float | None]
Legend = Literal["below", "direct", "none", "best", "upper left", "upper right", "lower left", "lower right"]
Intervals = Literal["bars", "bands", "none"]


class PlotOptions(Settings):
    """Anything left out is chosen from the data. The default width, in inches, is an IEEE column's."""

    x_label: str | None = Field(default=None, max_length=200)
    y_label: str | None = Field(default=None, max_length=200)
    x_limits: Limits = (None, None)
    y_limits: Limits = (None, None)
    log_x: bool | None = None
    log_y: bool | None = None
    legend: Legend | None = None
    intervals: Intervals | None = None
    width: float = Field(default=3.5, ge=2, le=20)
    height: float | None = Field(default=None, ge=1, le=20)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for axis, limits, logarithmic in (("x", self.x_limits, self.log_x), ("y", self.y_limits, self.log_y)):
            if limits[0] is not None and limits[0] == limits[1]:
                raise ValueError(f"{axis}_limits: expected two different values, found {limits[0]:g} twice")
            if logarithmic and any(limit is not None and limit <= 0 for limit in limits):
                raise ValueError(f"{axis}_limits: a logarithmic axis needs positive limits")
        return self
