"""An area from its share of the data, and the method that an exported run file names."""

from collections.abc import Mapping
from typing import Any

from coblock import InputError
from coblock.apps.estimation.model.meters import Meters
from coblock.apps.estimation.model.subnetwork import Subnetwork
from coblock.apps.estimation.solving.area import Area
from coblock.apps.estimation.solving.gauss_newton import GaussNewton
from coblock.extend import Payload, suggestion


def blocks(data: Payload) -> Area:
    remarks = {"ignored": data["ignored"], "reading": data.get("reading", [])}
    remarks["inputs"] = data.get("inputs", [])
    return Area(Subnetwork.from_payload(data["territory"]), Meters(**data["meters"]), remarks)


def method(name: str, options: Mapping[str, Any]) -> GaussNewton:
    methods = {method.name: method for method in (GaussNewton(), GaussNewton(robust=True))}
    if name not in methods:
        raise InputError(f"State estimation has no method {name!r}.{suggestion(name, methods)}")
    for option in options:
        raise InputError(f"Method {name!r} has no option {option!r}.")
    return methods[name]
