"""How far a point is from optimal. The same test serves every method, and never sees a cost.

Each block's answer is optimal for it at the prices that its question implied. So the point is
optimal when the entries meet the couplings (primal) and the blocks' prices agree and fit the
couplings (dual). Each row's error is taken relative to the row's own size, and the worst counts.
"""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from coblock.coordinator.layout import Layout
from coblock.coordinator.run import Point
from coblock.protocols.arrays import Floats

# A row that is nearly zero is judged against these shares of the largest row of its coupling.
_FLOOR_MOST, _FLOOR_LEAST, _FLOOR_LEAST_STATED = 0.1, 1e-3, 1e-5
# A coupling that tends to zero, in size or in price, is judged against this share of its past.
_VANISHING = 1e-3
_SOLVER_NOISE = 1e-9  # in units of the blocks' variables
_TINY = 1e-300


class Peaks(Struct):
    """The largest size and price that each row has had."""

    size: Floats
    price: Floats


@dataclass(frozen=True)
class Reading:
    primal: float
    dual: float
    optimal: bool
    priceless: bool  # every price is as good as zero
    prices: Floats  # of each entry, made consistent along its row


class Gauge:
    def __init__(self, layout: Layout, tol: float, peaks: Peaks | None = None) -> None:
        self._layout, self._tol = layout, tol
        self.peaks = peaks or Peaks(np.zeros(layout.rows), np.zeros(layout.rows))
        bounds = np.where(np.isfinite(layout.lower), layout.lower, layout.upper)
        self._stated = np.where(np.isfinite(bounds), np.abs(bounds), 0.0) / layout.unit
        self._stated[self._stated < 1e-13 * self._largest(self._stated)[layout.coupling]] = 0.0
        # Where c forces some row away from zero, the coupling cannot vanish.
        forced = ((layout.lower > 0) | (layout.upper < 0)) & (self._stated > 0)
        self._may_vanish = self._largest(forced.astype(float)) == 0
        self._one_sided = bool(((layout.lower < layout.upper) & ~layout.agree).any())
        self._agreeing, self._summing = bool(layout.agree.any()), not layout.agree.all()

    def read(self, point: Point) -> Reading:
        layout, tol, prices = self._layout, self._tol, point.prices
        total, size, violation = self._primal_parts(point.values)
        price, level, disagreement = self._dual_parts(prices)
        self.peaks = Peaks(np.maximum(self.peaks.size, size), np.maximum(self.peaks.price, level))
        rho = layout.total(point.rho) / layout.sharers * layout.unit**2 + _TINY

        top_size, top_level = self._largest(size), self._largest(level)
        past_size, past_level = self._largest(self.peaks.size), self._largest(self.peaks.price)
        size_floor = _VANISHING * np.minimum(past_size, self._largest(level / rho))
        size_floor = np.maximum(size_floor, _SOLVER_NOISE / max(tol, 1e-6)) * self._may_vanish
        # A price is also negligible when the money that it moves is, beside the other couplings'.
        money = 0.01 * float((level * size).max()) / (top_size + _TINY)
        price_floor = np.minimum(past_level, _VANISHING * self._largest(rho * size))
        price_floor = np.maximum(
            np.minimum(price_floor, _VANISHING * past_level), np.minimum(past_level, money)
        )
        at_rest = self._may_vanish & (top_size <= 10 * tol * size_floor)
        noise = np.maximum(1e-7 * self._largest(rho * size), at_rest * self._largest(rho) * 1e-4)
        price_floor = np.maximum(price_floor, noise)

        size_scale = self._size_scale(size)
        price_scale = self._scale(level, self.peaks.price, _FLOOR_LEAST)
        floored_size = np.maximum(size_scale, size_floor[layout.coupling])
        if self._one_sided:
            # A price may stand only on a bound that holds with equality.
            slack = np.where(price > 0, total - layout.lower, layout.upper - total) / layout.unit
            slack = np.where(layout.agree, 0.0, np.maximum(slack, 0.0))
            claimed = np.abs(price) * layout.unit
            with np.errstate(over="ignore"):
                misplaced = slack / floored_size * price_scale
            disagreement = np.maximum(disagreement, np.minimum(misplaced, claimed))
            price = np.where((misplaced > claimed) & (slack > 10 * tol * floored_size), 0.0, price)
            price = np.where(np.isinf(slack), 0.0, price)

        primal = float((violation / floored_size).max())
        dual = float((disagreement / np.maximum(price_scale, price_floor[layout.coupling])).max())
        no_price = top_level <= 10 * tol * price_floor
        # A floor may excuse a coupling that is as good as zero, but not a merely small one.
        optimal = (
            max(primal, dual) <= tol
            and bool((at_rest | (self._largest(violation / size_scale) <= 10 * tol)).all())
            and bool((no_price | (self._largest(disagreement / price_scale) <= 10 * tol)).all())
        )
        shared = price[layout.row]
        if self._agreeing:
            shared = np.where(layout.agree[layout.row], prices - shared, shared)
        return Reading(primal, dual, optimal, bool(no_price.all()), shared)

    def violation(self, values: Floats) -> float:
        """The primal residual of entries that have no prices."""
        _, size, violation = self._primal_parts(values)
        floor = _SOLVER_NOISE / max(self._tol, 1e-6) * self._may_vanish
        scale = np.maximum(self._size_scale(size), floor[self._layout.coupling])
        return float((violation / scale).max())

    def _primal_parts(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """By row: the sum, and in the row's units its size and its violation."""
        layout = self._layout
        total = layout.total(values)
        size = np.sqrt(layout.total(values * values))
        allowed = np.clip(total, layout.lower, layout.upper)
        violation = np.abs(total - allowed)
        if self._agreeing:
            spread = self._spread(values, total / layout.sharers)
            violation = np.where(layout.agree, spread, violation)
            allowed = np.where(layout.agree, 0.0, allowed)
            size = np.where(layout.agree, size / np.sqrt(layout.sharers), size)
        return total, np.maximum(size, np.abs(allowed)) / layout.unit, violation / layout.unit

    def _dual_parts(self, prices: Floats) -> tuple[Floats, Floats, Floats]:
        """By row: the mean price, and per row unit the prices' level and their disagreement."""
        layout = self._layout
        mean = layout.total(prices) / layout.sharers
        level = np.sqrt(layout.total(prices * prices) / layout.sharers)
        disagreement = np.abs(mean) * np.sqrt(layout.sharers)  # along `Agree`, prices cancel
        if self._summing:
            disagreement = np.where(layout.agree, disagreement, self._spread(prices, mean))
        return mean, level * layout.unit, disagreement * layout.unit

    def _spread(self, entries: Floats, mean: Floats) -> Floats:
        deviation = entries - mean[self._layout.row]
        return np.sqrt(self._layout.total(deviation * deviation) / self._layout.sharers)

    def _size_scale(self, size: Floats) -> Floats:
        stated = self._stated > 0
        typical = np.where(stated, np.minimum(10 * self._stated, self.peaks.size), self.peaks.size)
        return self._scale(size, typical, np.where(stated, _FLOOR_LEAST_STATED, _FLOOR_LEAST))

    def _scale(self, now: Floats, typical: Floats, least: Floats | float) -> Floats:
        top = self._largest(now)[self._layout.coupling]
        floor = np.minimum(np.maximum(typical, least * top), _FLOOR_MOST * top)
        return np.maximum(now, floor) + _TINY

    def _largest(self, by_row: Floats) -> Floats:
        return np.maximum.reduceat(by_row, self._layout.firsts)
