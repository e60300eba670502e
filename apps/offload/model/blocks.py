"""Stations and access points as blocks, each solved in closed form and in batches.

Both have a cost in one total T. At a marginal value μ a party carries `T(μ) = Σ max(0, v + μ/ρ)`,
the largest of the lines `a + b μ` that sets of its links give. So μ is the least of the values at
which such a line meets the party's own marginal curve.

Every number has a row for each time slot, and the parameter `slot` chooses among them.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from coblock import ProxBlock, Rows
from coblock.apps.offload import utilities
from coblock.apps.offload.network import NUMBERS
from coblock.extend import Floats, Ints, Oracle, Payload

# From a and b to the μ at which the line `a + b μ` meets the marginal curve.
_Meeting: TypeAlias = Callable[[Floats, Floats], Floats]


class _Party(ProxBlock):
    def settle(self, solved: bool) -> Payload:
        """Its owner also wants to see its cost, and how full a point is."""
        solution, slot = super().settle(solved), int(self._parameters["slot"])
        now = {name: own[slot] for name, own in self._parameters.items() if name != "slot"}
        return solution | own_account(now, self.value, self.objective())


def own_account(now: Mapping[str, Floats], traffic: Floats | None, cost: float | None) -> Payload:
    """What a party adds to its solution, given its numbers for this slot."""
    account = {} if cost is None else {"cost": cost}
    if "capacity" in now:
        account["capacity"] = float(now["capacity"])
        if traffic is not None:
            account["load"] = float((traffic / now.get("link_rate", 1.0)).sum())
    return account


def party(
    role: str, coupling: str, links: Ints, numbers: Mapping[str, Floats], slot: int = 0
) -> Oracle:
    """A station or a point, with the `numbers` that `network.NUMBERS` describes."""
    for name in numbers.keys() - NUMBERS[role]:
        raise KeyError(name)
    prox, cost = (_station_prox, _station_cost) if role == "station" else (_point_prox, _point_cost)
    parameters = {**numbers, "slot": slot}
    return _Party(prox, {coupling: Rows(links)}, cost=cost, parameters=parameters, batched=True)


def station_gains(now: Mapping[str, Floats], totals: Floats, reached: Floats) -> Floats:
    """Of several stations. One that `reached` no point, or has nothing to send, gains nothing."""
    none = np.zeros(totals.shape)
    scaled = totals / now.get("scale", 1.0)
    gains = utilities.value(now.get("family", none), now.get("exponent", none), scaled)
    return np.where((reached > 0) & (now["demand"] > 0), now["weight"] * gains, 0.0)


def load_costs(now: Mapping[str, Floats], loads: Floats) -> Floats:
    costs: Floats = now["cost"] * loads + now["quadratic_cost"] * loads**2
    return costs


def _now(slot: Floats, numbers: Mapping[str, Floats]) -> dict[str, Floats]:
    """Of a batch, each party's numbers in its slot."""
    own = np.arange(slot.size), slot.astype(int)
    return {name: by_slot[own] for name, by_slot in numbers.items()}


def _traffic(
    v: Floats, give: Floats, most: Floats, meeting: _Meeting, fixed: Floats | float = 0.0
) -> Floats:
    """Newton's method from above, which ends after finitely many steps. `give` is 1/ρ, and `fixed`
    is what the party carries besides."""
    marginal, used = np.full(len(v), np.inf), (v > 0).astype(float)
    used[~used.any(axis=1)] = 1.0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        threshold, room = -v / give, np.maximum(most - fixed, 0.0)
        while True:
            a, b = np.einsum("ij,ij->i", used, v), np.einsum("ij,ij->i", used, give)
            lower = np.fmin(meeting(a + fixed, b), (room - a) / b)
            if not (lower < marginal).any():
                traffic: Floats = np.maximum(v + marginal[:, None] * give, 0.0)
                return traffic
            marginal = np.fmin(marginal, lower)
            np.less(threshold, marginal[:, None], out=used)


def _within(
    limits: Floats | None, v: Floats, give: Floats, most: Floats, meeting: _Meeting
) -> Floats:
    """`_traffic` with a limit on each link. Holding a link at its limit only raises μ, so one that
    is once over it stays so."""
    if limits is None:
        return _traffic(v, give, most, meeting)
    full = limits <= 0
    while True:
        held = np.where(full, limits, 0.0)
        free = _traffic(v * ~full, give * ~full, most, meeting, held.sum(axis=1))
        if not (over := ~full & (free > limits)).any():
            return np.where(full, limits, free)
        full |= over


def _station_prox(v: Floats, rho: Floats, slot: Floats, **numbers: Floats) -> Floats:
    now, none = _now(slot, numbers), np.zeros(len(v))
    family, exponent = now.get("family", none), now.get("exponent", none)
    scale = now.get("scale", 1.0)
    worth = now["weight"] / scale

    def meeting(a: Floats, b: Floats) -> Floats:
        marginal = utilities.marginal_on_line(family, exponent, a / scale, b * worth / scale)
        return np.where(worth > 0, worth * marginal, 0.0)

    limits = np.where(now["link_up"], np.inf, 0.0) if "link_up" in now else None
    return _within(limits, v, 1 / rho, now["demand"], meeting)


def _point_prox(v: Floats, rho: Floats, slot: Floats, **numbers: Floats) -> Floats:
    now, give = _now(slot, numbers), 1 / rho
    theta, curve = now["cost"], 2 * now["quadratic_cost"]
    limits, rate = now.get("link_capacity"), now.get("link_rate")
    if "link_cost" in now:
        v = v - now["link_cost"] * give
    if rate is not None:  # solve for each link's part of the load
        v, give, limits = v / rate, give / rate**2, None if limits is None else limits / rate
    loads = _within(
        limits, v, give, now["capacity"], lambda a, b: -(theta + curve * a) / (1 + curve * b)
    )
    return loads if rate is None else np.minimum(loads * rate, now.get("link_capacity", np.inf))


def _station_cost(x: Floats, slot: Floats, **numbers: Floats) -> float:
    now = {name: by_slot[[int(slot)]] for name, by_slot in numbers.items()}
    reached = np.sum(now.get("link_up", 1.0), keepdims=True).ravel()
    return -float(station_gains(now, x.sum(keepdims=True), reached)[0])


def _point_cost(y: Floats, slot: Floats, **numbers: Floats) -> float:
    now = {name: by_slot[int(slot)] for name, by_slot in numbers.items()}
    load = (y / now.get("link_rate", 1.0)).sum()
    return float(load_costs(now, load) + (y * now.get("link_cost", 0.0)).sum())
