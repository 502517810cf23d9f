"""The options for reading channel files, shared by `load_channels`, the command line and configs."""

import re
import shlex
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from starnet.core.settings import Count, Dbm, Rate, Settings
from starnet.errors import suggestion
from starnet.files.inference.layouts import CANONICAL

IN_WATTS = {"p_max_dbm": "p_max_watts", "noise_dbm": "noise_watts"}
KEYS = (*CANONICAL, "cluster", "side", *IN_WATTS, *IN_WATTS.values(), "min_rate", "weight")


def _without_unit(value: Any) -> Any:
    return re.sub(r"\s*(W|watts?)\s*$", "", value) if isinstance(value, str) else value


Watts = Annotated[float, BeforeValidator(_without_unit), Field(gt=0)]


class ReadOptions(Settings):
    """How to understand a file; see docs/files.md. A value given here takes the place of the file's."""

    map: dict[str, str] = {}  # noqa: RUF012 (pydantic copies defaults)
    axes: dict[str, str] = {}  # noqa: RUF012
    g_conjugated: bool = False
    conjugate: tuple[str, ...] = ()
    clusters: Count | None = None
    cluster_labels: tuple[int, ...] | None = None
    side: str | None = None
    p_max_dbm: Dbm | None = None
    p_max_watts: Watts | None = None
    noise_dbm: Dbm | None = None
    noise_watts: Watts | None = None
    min_rate: Rate | None = None
    draws: Count | None = None

    @property
    def conjugated(self) -> set[str]:
        return {*self.conjugate, *("g", "direct") * self.g_conjugated}

    @field_validator("map", "axes", mode="before")
    @classmethod
    def _pairs(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        pairs: dict[str, str] = {}
        # The comma of an index such as A{1,2} separates nothing.
        for part in filter(str.strip, re.split(r",(?![\d\s,]*[})])", value)):
            key, _, name = (word.strip() for word in part.partition("="))
            if not key or not name or "=" in name:
                raise ValueError("expected pairs such as F=...,g=...; in a shell, put quotes around { and }")
            if key in pairs:
                raise ValueError(f"the key '{key}' is given twice; to join groups of users, write g=first+second")
            pairs[key] = name
        return pairs

    @field_validator("conjugate", "cluster_labels", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        if isinstance(value, str):
            return value.strip("[] ").replace(",", " ").split()
        value = value.tolist() if hasattr(value, "tolist") else value
        return [value] if isinstance(value, int) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        for flag, keys, known in (("map", self.map, KEYS), ("conjugate", self.conjugate, CANONICAL)):
            for key in keys:
                if key not in known:
                    raise ValueError(f"--{flag}: unknown key '{key}'; {suggestion(key, known)}")
        if self.cluster_labels == ():
            raise ValueError("cluster_labels: expected a label for each user, found none")
        for one, other in (("clusters", "cluster_labels"), *IN_WATTS.items()):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give {one} or {other}, not both")
        for one, other in (("cascade", "F"), ("cascade", "g"), *IN_WATTS.items()):
            if one in self.map and other in self.map:
                raise ValueError(f"--map: name {one} or {other}, not both")
        return self


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def as_flags(options: Mapping[str, Any]) -> str:
    """Options as they are typed in a shell."""
    words = []
    for key, value in options.items():
        if isinstance(value, dict):
            value = [f"{name}={item}" for name, item in value.items()]
        if isinstance(value, list | tuple):
            value = ",".join(map(str, value))
        words += [flag_of(key)] if value is True else [flag_of(key), str(value)]
    return shlex.join(words)
