"""The solver's options under `vary`."""

from typing import Any

from starnet.core.registry import field_names
from starnet.errors import InputError
from starnet.experiments.plan.scheme import Scheme
from starnet.run.task import make_parts
from starnet.solvers.method import METHODS
from starnet.system.options import Constants, FormulationOptions, SolveOptions

# Each of the others needs a scheme of its own.
OPTION_KEYS = tuple(
    key
    for key in SolveOptions.model_fields
    if key not in ("method", "objective", "checkpoint", "trace", "differentiable")
)
MODEL_OPTION_KEYS = ("effort", "seed")
CONTINUOUS = ("none", "inf", ".inf", "∞", "continuous")


def options_at(point: dict[str, Any], scheme: Scheme) -> dict[str, Any]:
    """The point's values that are options of the scheme's solver, as they are understood: "10 dBm" is 10.0."""
    keys = OPTION_KEYS if scheme.model is None else MODEL_OPTION_KEYS
    typed = {key: value for key, value in point.items() if key in keys}
    if str(typed.get("bits", "")).strip().lower() in CONTINUOUS:
        typed["bits"] = None
    try:
        return {key: value for key, value in SolveOptions(**typed) if key in typed}
    except InputError as error:
        raise InputError(f"vary: {error}") from None


def varied_scheme(scheme: Scheme, options: dict[str, Any]) -> Scheme:
    """The scheme under its old name, with those of the options that it has a use for and does not set itself.

    A passive surface among active ones is thus the same at every `surface_power_dbm`, and is solved once.
    """
    taken = {key: value for key, value in options.items() if key not in scheme.model_fields_set}
    if not taken:
        return scheme
    whole = scheme.model_copy(update=taken)
    used = {key: value for key, value in taken.items() if _has_use_for(whole, key)}
    own = {key: value for key, value in scheme if key in scheme.model_fields_set}
    return Scheme(**own | used).model_copy(update={"label": scheme.name})


def _has_use_for(scheme: Scheme, key: str) -> bool:
    if scheme.model is not None:
        return scheme.own_method is None
    if scheme.solution and key not in FormulationOptions.model_fields:
        return False
    formulation, method = make_parts(scheme.options)
    if key in Constants.model_fields:
        return key in (*field_names(formulation.surface), *field_names(formulation.objective))
    return key in method.takes or not any(key in each.takes for each in METHODS.values())
