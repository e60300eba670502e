"""Stations and access points as blocks, each solved in closed form and in batches.

Both have a cost in their total traffic T alone. At a marginal value μ a party carries
`T(μ) = Σ max(0, v + μ/ρ)`, the largest of the lines `a + b μ` that sets of its links give. So μ is
the least of the values at which such a line meets the party's own marginal curve.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from coblock import ProxBlock, Rows
from coblock.extend import Floats, Ints, Oracle, Payload

# From a station's total traffic, as a cvxpy expression, to a concave expression.
Utility: TypeAlias = Callable[[Any], Any]


class _Point(ProxBlock):
    def settle(self, solved: bool) -> Payload:
        """Its owner also wants to see how full it is."""
        capacity = self._parameters["capacity"][int(self._parameters["slot"])]
        return {**super().settle(solved), "capacity": float(capacity)}


def station(coupling: str, links: Ints, weight: Floats, demand: Floats, slot: int = 0) -> Oracle:
    """Gains `weight · log(1 + T)` for T up to `demand`. Both hold a value for each time slot."""
    parameters = {"weight": weight, "demand": demand, "slot": slot}
    return ProxBlock(
        _station_prox,
        {coupling: Rows(links)},
        cost=_station_cost,
        parameters=parameters,
        batched=True,
    )


def point(
    coupling: str,
    links: Ints,
    capacity: Floats,
    cost: Floats,
    quadratic_cost: Floats,
    slot: int = 0,
) -> Oracle:
    """Pays `cost · T + quadratic_cost · T²` for T up to `capacity`."""
    parameters = {"capacity": capacity, "linear": cost, "quadratic": quadratic_cost, "slot": slot}
    return _Point(
        _point_prox, {coupling: Rows(links)}, cost=_point_cost, parameters=parameters, batched=True
    )


def modelled_station(
    coupling: str, links: Ints, weight: Floats, demand: Floats, utility: Utility
) -> Oracle:
    """Gains `weight · utility(T)`, through cvxpy."""
    import cvxpy as cp

    from coblock import Block

    class Station(Block):
        def prepare(self, parameters: Any) -> None:
            slot = int(parameters["slot"][0]) if parameters else 0
            limited = np.isfinite(demand[slot])
            worth.value, counted.value = weight[slot], float(limited)
            most.value = demand[slot] if limited else 1.0
            super().prepare({})

    traffic = cp.Variable(links.size, nonneg=True, name="x")
    worth = cp.Parameter(nonneg=True, value=1.0)
    counted, most = cp.Parameter(value=0.0), cp.Parameter(value=1.0)
    total = cp.sum(traffic)
    return Station(
        -worth * utility(total), [counted * total <= most], {coupling: Rows(links, traffic)}
    )


def _now(by_slot: Floats, slot: Floats) -> Floats:
    return np.take_along_axis(by_slot, slot.astype(int)[:, None], 1).ravel()


def _traffic(
    v: Floats, rho: Floats, most: Floats, meeting: Callable[[Floats, Floats], Floats]
) -> Floats:
    """Newton's method from above, which ends after finitely many steps."""
    give, threshold = 1 / rho, -rho * v
    marginal, used = np.full(len(v), np.inf), (v > 0).astype(float)
    while True:
        a, b = np.einsum("ij,ij->i", used, v), np.einsum("ij,ij->i", used, give)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower = np.fmin(meeting(a, b), (most - a) / b)
        if not (lower < marginal).any():
            traffic: Floats = np.maximum(v + marginal[:, None] * give, 0.0)
            return traffic
        marginal = np.minimum(marginal, lower)
        np.less(threshold, marginal[:, None], out=used)


def _station_prox(v: Floats, rho: Floats, weight: Floats, demand: Floats, slot: Floats) -> Floats:
    w = _now(weight, slot)

    def meeting(a: Floats, b: Floats) -> Floats:
        """μ (1 + a + b μ) = w, by whichever form of the root does not cancel."""
        half = 0.5 * (1 + a)
        larger = np.abs(half) + np.sqrt(half * half + b * w)
        root: Floats = np.minimum(w, np.where(half > 0, w / larger, larger / b))
        return root

    return _traffic(v, rho, _now(demand, slot), meeting)


def _point_prox(
    v: Floats, rho: Floats, capacity: Floats, linear: Floats, quadratic: Floats, slot: Floats
) -> Floats:
    theta, curve = _now(linear, slot), 2 * _now(quadratic, slot)
    return _traffic(
        v, rho, _now(capacity, slot), lambda a, b: -(theta + curve * a) / (1 + curve * b)
    )


def _station_cost(x: Floats, weight: Floats, demand: Floats, slot: Floats) -> float:
    return float(-weight[int(slot)] * np.log1p(x.sum()))


def _point_cost(
    y: Floats, capacity: Floats, linear: Floats, quadratic: Floats, slot: Floats
) -> float:
    total = y.sum()
    return float(linear[int(slot)] * total + quadratic[int(slot)] * total**2)
