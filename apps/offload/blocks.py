"""Stations and access points as blocks, each solved in closed form and in batches.

Both have a cost in their total traffic T alone. At a marginal value μ a party carries
`T(μ) = Σ max(0, v + μ/ρ)`, which is the largest of the lines `a_k + b_k μ` over its k most willing
links. So μ is the least of the values at which each line meets the party's own marginal curve.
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


def _lines(v: Floats, rho: Floats) -> tuple[Floats, Floats]:
    if (rho == rho[:, :1]).all():  # sorting values is several times faster than sorting indices
        return np.cumsum(np.sort(v)[:, ::-1], axis=1), np.arange(1, v.shape[1] + 1) / rho[:, :1]
    order = np.argsort(-rho * v)
    offsets, slopes = np.take_along_axis(v, order, 1), np.take_along_axis(1 / rho, order, 1)
    return np.cumsum(offsets, axis=1), np.cumsum(slopes, axis=1)


def _now(by_slot: Floats, slot: Floats) -> Floats:
    return np.take_along_axis(by_slot, slot.astype(int)[:, None], 1)


def _traffic(v: Floats, rho: Floats, *candidates: Floats) -> Floats:
    marginal = np.minimum.reduce([values.min(axis=1, keepdims=True) for values in candidates])
    traffic: Floats = np.maximum(v + marginal / rho, 0.0)
    return traffic


def _station_prox(v: Floats, rho: Floats, weight: Floats, demand: Floats, slot: Floats) -> Floats:
    (a, b), w = _lines(v, rho), _now(weight, slot)
    # μ (1 + a + b μ) = w, by whichever form of the root does not cancel.
    half = 0.5 * (1 + a)
    spread = np.abs(half) + np.sqrt(half * half + b * w) + 1e-300
    return _traffic(
        v, rho, w, np.where(half > 0, w / spread, spread / b), (_now(demand, slot) - a) / b
    )


def _point_prox(
    v: Floats, rho: Floats, capacity: Floats, linear: Floats, quadratic: Floats, slot: Floats
) -> Floats:
    (a, b), theta, curve = _lines(v, rho), _now(linear, slot), 2 * _now(quadratic, slot)
    rising = -(theta + curve * a) / (1 + curve * b) if curve.any() else -theta
    return _traffic(v, rho, -theta, rising, (_now(capacity, slot) - a) / b)


def _station_cost(x: Floats, weight: Floats, demand: Floats, slot: Floats) -> float:
    return float(-weight[int(slot)] * np.log1p(x.sum()))


def _point_cost(
    y: Floats, capacity: Floats, linear: Floats, quadratic: Floats, slot: Floats
) -> float:
    total = y.sum()
    return float(linear[int(slot)] * total + quadratic[int(slot)] * total**2)
