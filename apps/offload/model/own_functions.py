"""Stations and access points whose utility or cost is the user's own function, through cvxpy."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from coblock import Block, InputError, Rows
from coblock.apps.offload.model.blocks import own_account
from coblock.apps.offload.network import Party
from coblock.extend import Floats, Payload


class ModelledParty(Block):
    """As in `blocks`, the parameter `slot` chooses among its numbers."""

    def __init__(self, party: Party, coupling: str) -> None:
        self._numbers, self._slot = party.numbers(), 0
        self._by_slot: list[tuple[Any, Floats]] = []
        self._traffic = traffic = cp.Variable(party.links.size, nonneg=True, name="x")
        build = self._station if party.role == "station" else self._point
        super().__init__(*build(party, traffic), {coupling: Rows(party.links, traffic)})

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        self._slot = int(parameters["slot"][0]) if parameters else 0
        for parameter, values in self._by_slot:
            parameter.value = values[self._slot]
        super().prepare({})

    def settle(self, solved: bool) -> Payload:
        solution = super().settle(solved)
        now = {name: by_slot[self._slot] for name, by_slot in self._numbers.items()}
        return solution | own_account(now, solution.get("x"), self.objective())

    def _station(self, party: Party, traffic: Any) -> tuple[Any, list[Any]]:
        numbers, scaled = self._numbers, traffic
        limits = self._at_most(cp.sum(traffic), numbers["demand"])
        if "link_up" in numbers:
            limits += self._at_most(traffic, np.where(numbers["link_up"], np.inf, 0.0))
        if "scale" in numbers:  # a variable, since two parameters may not multiply
            scaled = cp.Variable(traffic.size, nonneg=True, name="scaled")
            limits.append(self._slotted(numbers["scale"]) * scaled == traffic)
        return -self._slotted(numbers["weight"]) * _applied(party, scaled), limits

    def _point(self, party: Party, traffic: Any) -> tuple[Any, list[Any]]:
        numbers, loads = self._numbers, traffic
        if "link_rate" in numbers:
            loads = cp.multiply(self._slotted(1 / numbers["link_rate"]), traffic)
        cost, limits = _applied(party, loads), self._at_most(cp.sum(loads), numbers["capacity"])
        if "link_cost" in numbers:
            cost += self._slotted(numbers["link_cost"]) @ traffic
        if "link_capacity" in numbers:
            limits += self._at_most(traffic, numbers["link_capacity"])
        return cost, limits

    def _slotted(self, values: Floats) -> Any:
        if (values == values[0]).all():
            return values[0]
        parameter = cp.Parameter(values.shape[1:], nonneg=True, value=values[0])
        self._by_slot.append((parameter, values))
        return parameter

    def _at_most(self, expression: Any, limits: Floats) -> list[Any]:
        """An infinite limit becomes 0 ≤ 1."""
        if not (finite := np.isfinite(limits)).any():
            return []
        counted, most = self._slotted(1.0 * finite), self._slotted(np.where(finite, limits, 1.0))
        return [cp.multiply(counted, expression) <= most]


def evaluator(party: Party) -> Callable[[Floats], float]:
    """The party's function at given amounts on its links; NaN if it has variables of its own."""
    amounts = cp.Variable(party.links.size, nonneg=True)
    expression = _applied(party, amounts)

    def evaluate(values: Floats) -> float:
        amounts.value = values.clip(0)
        with np.errstate(all="ignore"):
            found = expression.value
        return np.nan if found is None else float(np.sum(found))

    return evaluate


def _applied(party: Party, amounts: Any) -> Any:
    assert party.function
    found = party.function(amounts if party.by_link else cp.sum(amounts))
    found = found if isinstance(found, cp.Expression) else cp.Constant(found)
    kind, shape = ("utility", "concave") if party.role == "station" else ("cost", "convex")
    if found.size != 1:
        raise InputError(f"Its {kind} has shape {found.shape}, and must be one number.")
    if not (found.is_concave() if party.role == "station" else found.is_convex()):
        raise InputError(f"Its {kind} is not {shape} by cvxpy's rules.")
    return found
