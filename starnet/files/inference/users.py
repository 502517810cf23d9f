"""Everything in a channel file but the channels: sides, clusters, weights, minimum rates and powers."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.inference.keys import Needs, Sources
from starnet.files.inference.options import IN_WATTS, ReadOptions, flag_of
from starnet.files.inference.readings import Reading
from starnet.system.channels import Channels, as_tensor
from starnet.system.channels.clustering import cluster_users

# Nobody means a power this near to 0 dBm, and above it.
LIKELY_WATTS = 1e-2


def read_powers(sources: Sources, reading: Reading, draws: int, notes: list[str]) -> dict[str, np.ndarray]:
    """p_max_dbm and noise_dbm, each a scalar or [B]."""
    powers = {}
    for dbm, watts in IN_WATTS.items():
        key = watts if watts in sources.values else dbm
        value = as_tensor(key, sources.values[key], torch.float64, torch.device("cpu")).numpy().squeeze()
        value = _first_draws(key, value, 1, reading, draws)
        if key == watts:
            if (value <= 0).any():
                raise InputError(f"{watts}: expected a power above 0, found {value.min():g}; in dBm, the key is {dbm}")
            notes.append(f"{dbm} comes from {span(value)} W")
            value = 10 * np.log10(value) + 30
        elif value.size and ((value > 0) & (value < LIKELY_WATTS)).all():
            message = "%s is %s, which is implausible in dBm; for watts, use the key %s or the flag %s"
            logging.getLogger(__name__).warning(message, dbm, span(value), watts, flag_of(watts))
        powers[dbm] = value
    return powers


def read_users(sources: Sources, reading: Reading, needs: Needs, draws: int, notes: list[str]) -> dict[str, np.ndarray]:
    """side and min_rate, and cluster and weight if there are any, in the shapes that `Channels` takes."""
    keys: list[str] = [key for key in ("cluster", "side", "min_rate", "weight") if key in sources.values]
    values = {
        key: _draws_first(sources.values[key], reading, key == "weight" and _one_cluster(sources)) for key in keys
    }
    values = {key: _first_draws(key, value, 2, reading, draws) for key, value in values.items()}
    users = reading.sizes["K"]
    if "side" not in values:
        values["side"] = _default_sides(sources, reading, notes)
    if "min_rate" not in values:
        values["min_rate"] = np.zeros(1)
        notes.append("no min_rate is given, so it is 0")
    if values["side"].size == 1:
        values["side"] = np.repeat(values["side"], users)
    if values["min_rate"].size == 1:
        values["min_rate"] = values["min_rate"].reshape(())
    if not needs.clusters and "weight" in values and values["weight"].shape[-1] == users:
        _keep_weights_with_users(values, users, notes)
    return values


def with_clusters(values: dict[str, Any], options: ReadOptions, notes: list[str]) -> Channels:
    if options.clusters is not None:
        return _found_clusters(values, options.clusters, notes)
    if "cluster" not in values:
        notes.append("no cluster is given, so each user has a beam of its own")
        return Channels(**values, cluster=None)
    cluster = values["cluster"]
    if cluster.dtype.kind not in "iuf" or not cluster.size or cluster.min() != 1:
        return Channels(**values)
    notes.append("cluster counts from 1")
    try:
        return Channels(**(values | {"cluster": cluster - 1}))
    except InputError as error:
        shifted = " (the labels given start at 1; these are one lower)" * str(error).startswith("cluster")
        raise InputError(f"{error}{shifted}") from None


def span(values: Any) -> str:
    low, high = float(values.min()), float(values.max())
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _one_cluster(sources: Sources) -> bool:
    return "cluster" in sources.values and len(np.unique(sources.values["cluster"])) == 1


def _first_draws(key: str, value: np.ndarray, rank: int, reading: Reading, draws: int) -> np.ndarray:
    """With `rank` axes, a value has an entry for each stored draw. One as long as the draws taken must not pass so."""
    stored = reading.sizes["B"]
    if value.ndim != rank:
        return value
    if len(value) == draws != stored:
        raise InputError(f"{key}: expected the same for all {stored} draws or one each, found {list(value.shape)}")
    return value[:draws] if len(value) == stored else value


def _draws_first(array: np.ndarray, reading: Reading, one_value: bool) -> np.ndarray:
    """A row or a column as a vector; a matrix with its draws where the channels have them, if either would fit."""
    array = np.atleast_1d(array.squeeze())
    draws = reading.sizes["B"]
    draws_last = reading.layouts["g" if "g" in reading.layouts else "cascade"].axes.replace("I", "").endswith("B")
    if array.ndim == 2 and array.shape[1] == draws and (array.shape[0] != draws or draws_last):
        return array.T
    if array.ndim == 1 and (one_value or reading.sizes["K"] == 1) and len(array) == draws:
        return array[:, None]
    return array


def _default_sides(sources: Sources, reading: Reading, notes: list[str]) -> np.ndarray:
    key = "g" if "g" in reading.layouts else "cascade"
    groups = sources.links[key]
    if len(groups) != 2:
        notes.append("no side is given and the surface does not transmit, so every user is on side r")
        return np.zeros(1)
    notes.append(f"no side is given, so the users of '{groups[0].name}' are on side r, and of '{groups[1].name}' on t")
    lengths = [length for length in groups[0].array().shape if length != 1]
    reflected = dict(zip(reading.layouts[key].groups[0], lengths, strict=True)).get("K", 1)
    return np.arange(reading.sizes["K"]) >= reflected


def _keep_weights_with_users(values: dict[str, np.ndarray], users: int, notes: list[str]) -> None:
    """A weight for each user cannot belong to fewer clusters, which this access scheme would dissolve anyway."""
    if "cluster" in values and len(np.unique(values["cluster"])) < users:
        del values["cluster"]
        notes.append("weight has a value for each user, so the clusters are set aside")


def _found_clusters(values: dict[str, Any], count: int, notes: list[str]) -> Channels:
    weight = values.get("weight")
    if weight is not None and len(np.unique(weight)) > 1:
        raise InputError("weight: the file's weights belong to its own clusters, and --clusters would regroup them")
    if weight is not None:
        weight = np.full(count, weight.flat[0])
    ungrouped: dict[str, Any] = values | {"cluster": None, "weight": None}
    unclustered = Channels(**ungrouped)
    found = cluster_users(unclustered.F, unclustered.g, unclustered.side, count, unclustered.direct)
    replaced = ", in place of the file's" if "cluster" in values else ""
    notes.append(f"users grouped into {count} clusters by correlation and side{replaced}")
    return replace(unclustered, cluster=found, weight=weight)  # type: ignore[arg-type]
