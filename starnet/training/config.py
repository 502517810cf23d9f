"""The settings of a training run."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from starnet.core.registry import describe
from starnet.core.settings import Count, Dbm, Seed, Settings, as_tuple
from starnet.core.shipped import find_config
from starnet.errors import InputError
from starnet.experiments.plan.config import PLUGIN_NAME
from starnet.experiments.plan.scheme import NamedValues
from starnet.files.channels import ReadOptions
from starnet.files.config import load_config
from starnet.learn.network import Architecture
from starnet.learn.own import OwnNetwork
from starnet.system.channels.scenario import Scenario
from starnet.system.formulation import Formulation
from starnet.system.options import FormulationOptions

# The defaults of each checkpoint format, which a config may spell out.
DEFAULT_SIZES = (Architecture(layers=16, width=32, draft_layers=6), Architecture())

OF_A_MODEL = {"model", "data", "draw_axis", "constants", "fixed"}
OF_THE_DOWNLINK = {*FormulationOptions.model_fields, "variety", "curriculum", "new_branch", "heads"}
OF_THE_DOWNLINK |= {"unrolled_rounds", "varied_validation"}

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


class TrainingConfig(FormulationOptions):
    """See docs/training.md for every key."""

    format_version: Literal[1] = 1
    scenario: Scenario = Scenario()
    variety: Variety = Variety()
    curriculum: tuple[CurriculumStage, ...] = ()
    channels: str | None = None
    read: ReadOptions = ReadOptions()
    # For a user's model, as in an experiment of a sweep.
    model: Any = None
    data: Any = None
    draw_axis: Literal["first", "last"] = "first"
    constants: NamedValues = {}  # noqa: RUF012 (pydantic copies defaults)
    fixed: NamedValues = {}  # noqa: RUF012
    network: Architecture | OwnNetwork = Architecture()
    initial_weights: str | None = None
    new_branch: bool = False
    steps: Count = 1000
    batch_size: Count = Field(default=32, le=65_536)
    heads: Count = Field(default=4, le=256)
    learning_rate: float = Field(default=2e-3, gt=0)
    penalty: float = Field(default=4.0, gt=0)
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
        super().__init__(**with_present_names(values))

    def replace(self, **changes: Any) -> Self:
        # A dump would turn a user's surface into a dictionary.
        given = {key: value for key, value in self if key in self.model_fields_set}
        return type(self)(**given | with_present_names(changes))

    def formulation(self, **changes: Any) -> Formulation:
        options = {key: value for key, value in self if key in FormulationOptions.model_fields}
        formulation = Formulation.of(FormulationOptions(**options | changes))
        formulation.refuse_idle_constants()
        return formulation

    def recorded(self) -> dict[str, Any]:
        """As JSON holds it. A checkpoint has a digest in place of a model's data, and the model's name elsewhere."""
        named = {key: describe(getattr(self, key)) for key in ("surface", "access", "objective")}
        return self.model_dump(mode="json", exclude=OF_A_MODEL | named.keys()) | named

    @property
    def solving_device(self) -> str:
        return "cpu" if self.accelerator == "cpu" else "auto"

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
        if len(set(seeds := (self.seed, self.validation_seed, self.test_seed))) < 3:
            raise ValueError(f"seed, validation_seed, test_seed: expected three different values, found {seeds}")
        defaults = {key: field.default for key, field in type(self).model_fields.items()}
        changed = {key for key, value in self if value is not None and (key == "data" or value != defaults[key])}
        if self.model is None and (idle := changed & OF_A_MODEL):
            raise ValueError(f"'{min(idle)}' needs a model of your own, and no 'model' is given")
        if self.model is not None and (idle := changed & OF_THE_DOWNLINK):
            raise ValueError(f"'{min(idle)}' belongs to the built-in downlink, and has no effect on a model")
        if self.new_branch and not self.initial_weights:
            raise ValueError("new_branch is copied from the main layers of initial_weights, and none are given")
        if self.initial_weights and isinstance(self.network, Architecture) and self.network not in DEFAULT_SIZES:
            raise ValueError("initial_weights bring their own architecture; leave out network")
        if (share := sum(stage.share for stage in self.curriculum)) > 1 + 1e-9:
            raise ValueError(f"curriculum: expected shares that add up to at most 1, found {share:g}")
        if not self.channels and self.read != ReadOptions():
            raise ValueError("read says how to read a channel file, and no 'channels' is given; set the scenario")
        return self


def with_present_names(values: dict[str, Any]) -> dict[str, Any]:
    """`drills` is the released name of `curriculum`, in configs and in stored runs."""
    if {"drills", "curriculum"} <= values.keys():
        raise InputError("drills is another name for curriculum; give only one of them")
    return {"curriculum" if key == "drills" else key: value for key, value in values.items()}


def load_training(path: Path) -> TrainingConfig:
    """The config, with the files that it names taken from its own folder."""
    path = find_config(path)
    config = load_config(path, TrainingConfig)

    def from_folder(name: str) -> str:
        return str((path.parent / Path(name).expanduser()).resolve())

    files = {key: getattr(config, key) for key in ("channels", "initial_weights")}
    named: dict[str, Any] = {key: from_folder(name) for key, name in files.items() if name not in (None, "shipped")}
    names = as_tuple(config.data)
    if all(isinstance(name, str) and not PLUGIN_NAME.fullmatch(name.strip()) for name in names):
        named["data"] = [from_folder(name) for name in names]
    return config.replace(**named)
