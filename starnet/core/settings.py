"""Validated, immutable settings that accept values as people type them."""

import re
import typing
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from starnet.core.limits import MAX_DECIBELS
from starnet.errors import InputError, suggestion


def _with_unit(*units: str) -> Callable[[Any], Any]:
    def strip_unit(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", value.strip().replace("−", "-"))
        if not match or match[2].lower() not in ("", *(unit.lower() for unit in units)):
            raise ValueError(f"expected a number, in {units[0]}")
        return float(match[1])

    return strip_unit


def _whole_number(value: Any) -> Any:
    """YAML reads 1e3 as text."""
    if isinstance(value, str) and re.fullmatch(r"\s*\d+\.?\d*[eE]\+?\d+\s*", value):
        return float(value)
    return value


Dbm = Annotated[float, BeforeValidator(_with_unit("dBm")), Field(ge=-MAX_DECIBELS, le=MAX_DECIBELS)]
Decibels = Annotated[float, BeforeValidator(_with_unit("dB")), Field(ge=-MAX_DECIBELS, le=MAX_DECIBELS)]
Metres = Annotated[float, BeforeValidator(_with_unit("m"))]
Rate = Annotated[float, BeforeValidator(_with_unit("bit/s/Hz", "bits/s/Hz", "bps/Hz")), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_whole_number), Field(ge=1)]
Seed = Annotated[int, BeforeValidator(_whole_number), Field(ge=0, lt=2**63)]


def as_tuple(value: Any) -> Any:
    """Let one value stand for a list of one."""
    return value if isinstance(value, list | tuple) else (value,)


class Settings(BaseModel):
    """Base of every config. Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_describe(error)) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed."""
        return type(self)(**(self.model_dump(exclude_unset=True) | changes))

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        tidied = {}
        for key, value in values.items():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggestion(key, cls.model_fields)}")
            annotation = cls.model_fields[key].annotation
            options = (annotation, *typing.get_args(annotation))
            if isinstance(value, bool) and bool not in options:
                raise ValueError(f"{key}: expected no yes/no value here, found {value}")
            is_choice = any(typing.get_origin(option) is Literal for option in options)
            tidied[key] = value.strip().lower() if is_choice and isinstance(value, str) else value
        return tidied


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    place = ".".join(str(part + 1) if isinstance(part, int) else part for part in first["loc"])
    message = first["msg"].removeprefix("Value error, ")
    if first["type"] == "missing":
        message = "this key is required"
    elif not isinstance(first["input"], dict):
        message = f"{message[0].lower()}{message[1:]}, found {first['input']!r:.80}"
    return f"{place}: {message}" if place else message
