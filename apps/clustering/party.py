"""An exported data holder, and the method of an exported run."""

from collections.abc import Mapping
from typing import Any

from msgspec import convert, to_builtins

from coblock import InputError
from coblock.apps.clustering.model.holder import Holder
from coblock.apps.clustering.model.kmeans import KMeans
from coblock.apps.clustering.profiles import Axis, Profiles
from coblock.extend import Oracle, Payload

METHOD = "k-means"


def share(name: str, profiles: Profiles) -> Payload:
    stored = {field: value for field, value in vars(profiles).items() if field != "about"}
    return {"name": name, **stored, "axis": to_builtins(profiles.axis)}


def blocks(data: Payload) -> dict[str, Oracle]:
    fields = {**data, "axis": convert(data["axis"], Axis)}
    name = fields.pop("name")
    return {name: Holder(name, Profiles(**fields))}


def method(name: str, options: Mapping[str, Any]) -> KMeans:
    if name != METHOD or not {"clusters"} <= options.keys() <= {"clusters", "seed"}:
        raise InputError(f"Clustering takes method {METHOD!r}, with the options clusters and seed.")
    return KMeans(**options)
