"""An exported station, and the method of an exported run."""

from collections.abc import Mapping
from typing import Any

from coblock import InputError
from coblock.apps.air.model.method import METHOD, NetworkFit
from coblock.apps.air.model.station import Station
from coblock.apps.air.record import Record
from coblock.extend import Oracle, Payload


def blocks(data: Payload) -> dict[str, Oracle]:
    return {data["block"]: Station(Record(**data["record"]))}


def method(name: str, options: Mapping[str, Any]) -> NetworkFit:
    if name != METHOD or not options.keys() <= {"penalty", "places"}:
        raise InputError(f"Air quality takes method {METHOD!r}, with options penalty and places.")
    return NetworkFit(**options)
