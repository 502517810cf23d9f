"""The settings of a training run."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from starnet.core.settings import Count, Dbm, Seed, Settings, as_tuple
from starnet.core.shipped import find_config
from starnet.errors import InputError
from starnet.files.channels import ReadOptions
from starnet.files.config import load_config
from starnet.learn.network import Architecture
from starnet.learn.own import OwnNetwork
from starnet.system.channels.scenario import Scenario

# The defaults of each checkpoint format, which a config may spell out.
DEFAULT_SIZES = (Architecture(layers=16, width=32, draft_layers=6), Architecture())

Share = Annotated[float, Field(ge=0, le=1)]
Ideal = Literal["es", "reflect", "split"]


class Variety(Settings):
    """How training batches differ from the scenario. Each batch picks from the lists; each draw picks a power."""

    elements: Annotated[tuple[Count, ...], BeforeValidator(as_tuple)] = ()
    antennas: Annotated[tuple[Count, ...], BeforeValidator(as_tuple)] = ()
    p_max_dbm: tuple[Dbm, Dbm] | None = None
    # The share of batches with random clusters, sides, minimum rates, weights and direct links.
    random_layouts: Share = 0.0
    # Shares of those layouts.
    crowded: Share = 0.0
    single_users: Share = 0.0
    # Shares of all batches.
    tight_rates: Share = 0.0
    strong_direct: Share = 0.0
    planar: Share = 0.0
    surfaces: Annotated[tuple[Ideal, ...], BeforeValidator(as_tuple)] = ()
    # Shares of the draws.
    random_fading: Share = 0.0
    random_geometry: Share = 0.0
    rank_one: Share = 0.0


class CurriculumStage(Settings):
    """More training on a hard case: from a step on, a share of the batches takes another variety."""

    variety: Variety
    share: Share
    from_step: int = Field(default=0, ge=0)


class TrainingConfig(Settings):
    """See docs/training.md for every key."""

    format_version: Literal[1] = 1
    scenario: Scenario = Scenario()
    variety: Variety = Variety()
    curriculum: tuple[CurriculumStage, ...] = ()
    surface: Ideal = "es"
    channels: str | None = None
    read: ReadOptions = ReadOptions()
    network: Architecture | OwnNetwork = Architecture()
    initial_weights: str | None = None
    new_branch: bool = False
    steps: Count = 1000
    batch_size: Count = Field(default=32, le=65_536)
    heads: Count = Field(default=4, le=256)
    learning_rate: float = Field(default=2e-3, gt=0)
    penalty: float = Field(default=4.0, gt=0, allow_inf_nan=False)
    unrolled_rounds: int = Field(default=0, ge=0, le=100)
    validate_every: Count = 100
    validation_draws: Count = Field(default=256, le=65_536)
    varied_validation: bool = False
    keep: Literal["best", "last"] = "best"
    seed: Seed = 1
    validation_seed: Seed = 1001
    test_seed: Seed = 1002
    accelerator: Literal["auto", "cpu", "gpu", "cuda"] = "auto"
    devices: Count = 1
    strategy: str = "auto"
    threads: Count | None = None

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**_with_present_names(values))

    def replace(self, **changes: Any) -> Self:
        return super().replace(**_with_present_names(changes))

    @field_validator("network", mode="before")
    @classmethod
    def _choose_kind(cls, value: Any) -> Any:
        if isinstance(value, str):
            return OwnNetwork(module=value)
        if isinstance(value, dict):
            return OwnNetwork(**value) if value.keys() & OwnNetwork.model_fields.keys() else Architecture(**value)
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_weights and isinstance(self.network, Architecture) and self.network not in DEFAULT_SIZES:
            raise ValueError("initial_weights bring their own architecture; leave out network")
        if (share := sum(stage.share for stage in self.curriculum)) > 1 + 1e-9:
            raise ValueError(f"curriculum: expected shares that add up to at most 1, found {share:g}")
        if not self.channels and self.read != ReadOptions():
            raise ValueError("read says how to read a channel file, and no 'channels' is given; set the scenario")
        return self


def _with_present_names(values: dict[str, Any]) -> dict[str, Any]:
    """`drills` is the released name of `curriculum`, in configs and in stored runs."""
    if {"drills", "curriculum"} <= values.keys():
        raise InputError("drills is another name for curriculum; give only one of them")
    return {"curriculum" if key == "drills" else key: value for key, value in values.items()}


def load_training(path: Path) -> TrainingConfig:
    """The config, with the files that it names taken from its own folder."""
    path = find_config(path)
    config = load_config(path, TrainingConfig)
    files = {key: getattr(config, key) for key in ("channels", "initial_weights")}
    named = {key: name for key, name in files.items() if name not in (None, "shipped")}
    return config.replace(
        **{key: str((path.parent / Path(name).expanduser()).resolve()) for key, name in named.items()}
    )
