"""How `auto` chooses ρ, an entry at a time.

Rows of one coupling and like magnitude form a group, whose level of ρ balances its relative primal
and dual residuals. Within a group, an entry that holds still while its price moves (one at a bound)
is given more, and one that moves at a steady price (on a linear cost) less.
"""

import numpy as np

from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.products import dot
from coblock.coordinator.run import Point
from coblock.protocols.arrays import Floats, Ints

LARGEST_CHANGE = 100.0
_WORTHWHILE_CHANGE = 3.0  # any change costs the acceleration its memory
_SPREAD = 30.0  # of an entry about its group's level
_RANGE = 1e40  # of ρ about 1, in the row's units
_LEAST_WEIGHT = 1e-6  # of a slack group's ρ·size², beside the most cost_scale that another moves
_BAND, _BANDS = 1e3, 3
_TINY = 1e-150


class Movement:
    """How much of the recent movement was in each entry's value, and how much in its price."""

    def __init__(self, entries: int) -> None:
        self.values, self.prices = np.zeros((2, entries))
        self._last: Point | None = None

    def record(self, point: Point) -> None:
        if self._last is not None:
            in_value = point.values - self._last.values
            in_price = point.target - self._last.target - in_value
            in_value *= in_value
            in_price *= in_price
            whole = dot(in_value, point.rho) + dot(in_price, point.rho)
            weight = point.rho * (1 / (whole + _TINY))  # each round counts alike
            self.values += np.multiply(in_value, weight, out=in_value)
            self.prices += np.multiply(in_price, weight, out=in_price)
        self._last = point


def retune(
    layout: Layout,
    point: Point,
    shares: tuple[Floats, Floats],
    peak: Floats,
    movement: Movement | None,
    tol: float,
) -> Floats | None:
    """A better ρ, or None to keep it. `shares` meet the couplings, before the round and after."""
    rho, values, (before, after) = point.rho, point.values, shares
    group = _groups(layout, peak)
    members = np.maximum(np.bincount(group), 1)

    def total(vector: Floats) -> Floats:
        sums = np.bincount(group, vector) if members.size > 1 else vector.sum(keepdims=True)
        return sums.astype(float, copy=False)

    def norm(vector: Floats) -> Floats:
        return np.sqrt(total(rho * np.square(vector))) + _TINY

    def log_mean(positive: Floats) -> Floats:
        return np.exp(total(np.log(positive)) / members).take(group)

    pull = point.target - values
    size = np.maximum(norm(values), norm(after))
    shared_price = norm(pull + after - before)
    price = np.maximum(norm(pull), shared_price)
    primal, dual = norm(values - after), norm(after - before)
    level = np.sqrt((primal / size) / (dual / price))
    # What has converged, or is mere rounding, says nothing about ρ.
    noise = 1e-12 * (size + price)
    settled = (primal <= 0.01 * tol * size + noise) & (dual <= 0.01 * tol * price + 1e-3 * noise)
    level = np.where(settled, 1.0, np.clip(level, 1 / LARGEST_CHANGE, LARGEST_CHANGE))
    # Unless the rounding is that of targets which dwarf the couplings' own numbers.
    stated = norm(layout.spread(layout.bound))
    level[(stated > 2 * _TINY) & (np.maximum(stated, size) < 1e-9 * price)] = LARGEST_CHANGE

    # A limit with slack would have ρ fall without end, and could not come back when it binds.
    slack = shared_price <= 1e-9 * (size + price)
    cost_scale = (size * price)[~slack].max(initial=0.0)
    least = np.minimum(_LEAST_WEIGHT * cost_scale / np.maximum(size * size, _TINY), 1.0)
    level = np.where(slack, np.maximum(level, least), level)

    unit = layout.spread(layout.unit**2)
    factor = level[group]
    if movement is not None:
        moved = total(movement.values + movement.prices)
        faint = (0.01 * np.maximum(moved / members, 1e-6 / layout.entries))[group]
        spread = rho * unit / log_mean(rho * unit)
        wanted = spread * np.sqrt(np.sqrt((movement.prices + faint) / (movement.values + faint)))
        wanted = np.clip(wanted, 1 / _SPREAD, _SPREAD)
        factor *= wanted / (log_mean(wanted) * spread)
    better = np.clip(rho * factor * unit, 1 / _RANGE, _RANGE) / unit
    change = better / rho
    return better if max(change.max(), 1 / change.min()) > _WORTHWHILE_CHANGE else None


def _groups(layout: Layout, peak: Floats) -> Ints:
    """Of each entry. A row that never left zero has no magnitude of its own."""
    share = peak / (np.maximum.reduceat(peak, layout.firsts)[layout.coupling] + _TINY)
    band = (np.log(share + _TINY) / -np.log(_BAND)).astype(np.int64)
    group: Ints = layout.coupling * _BANDS + np.where(band < _BANDS, band, 0)
    return group[layout.row]
