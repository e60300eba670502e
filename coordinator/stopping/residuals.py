"""How far a point is from optimal. The same test serves every method, and never sees a cost.

Each block's answer is optimal for it at the prices that its question implied. So the point is
optimal when the entries meet the couplings (primal), and the blocks' prices agree and fit the
couplings (dual). A residual is a coupling's worst row over its largest, in the rows' own units.
"""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.result import Peaks
from coblock.coordinator.run import Point
from coblock.protocols.arrays import Bools, Floats

# A coupling that tends to zero, in size or in price, is judged against this share of its past.
_VANISHING = 1e-3
# Each row must also be right to so many times `tol` of its own size. A row that is nearly zero
# counts as a share of its coupling's largest: a smaller share if its size is stated in c.
_ROW_SLACK, _SHARE_MOST, _SHARE_LEAST, _SHARE_LEAST_STATED = 10, 0.1, 1e-4, 1e-6
_SOLVER_NOISE = 1e-9  # in units of the blocks' variables
_ROUNDING = 1e-15
_TINY = 1e-150


@dataclass(frozen=True)
class Residuals:
    primal: float
    dual: float
    optimal: bool
    zero_price: Bools  # by coupling, at an optimum: its prices are as good as zero
    size: float  # of the largest row, in its units
    level: float  # of the largest price, per such unit
    row_prices: Floats


class ResidualTest:
    def __init__(self, layout: Layout, tol: float, peaks: Peaks | None = None) -> None:
        self._layout, self._tol = layout, tol
        zero = Peaks(np.zeros(layout.rows), np.zeros(layout.rows))
        self.peaks = Peaks((peaks or zero).size.copy(), (peaks or zero).price.copy())
        forced = np.abs(np.clip(0.0, layout.lower, layout.upper)) / layout.unit
        self._stated = np.where(forced > 1e-13 * self._top(forced)[layout.coupling], forced, 0.0)
        self._may_vanish = self._top(forced) == 0
        bound = layout.bound / layout.unit
        # No floor under a size may exceed a stated limit, or slack would pass for none.
        self._bound = np.where(bound > 1e-13 * self._top(bound)[layout.coupling], bound, np.inf)
        self._highest_floor = np.where(self._top(bound) > 0, self._top(bound), np.inf)
        noise = self._may_vanish * _SOLVER_NOISE / max(tol, 1e-6)
        self._noise = np.minimum(noise, self._highest_floor)
        self._one_sided = bool(((layout.lower < layout.upper) & ~layout.agree).any())
        self._rho: Floats | None = None

    def read(self, point: Point) -> Residuals:
        tol = self._tol
        total, size, violation = self._primal_parts(point.values)
        price, level, disagreement = self._dual_parts(point.prices)
        np.maximum(self.peaks.size, size, out=self.peaks.size)
        np.maximum(self.peaks.price, level, out=self.peaks.price)
        top_size, top_level = self._top(size), self._top(level)
        size_floor, price_floor = self._floors(point.rho, top_size, top_level)
        size_scale, price_scale = (
            np.maximum(top_size, size_floor),
            np.maximum(top_level, price_floor),
        )
        if self._one_sided:
            price, unfounded = self._at_bounds(total, size, price, size_scale, price_scale)
            disagreement = np.maximum(disagreement, unfounded)

        primal = float((self._top(violation) / size_scale).max())
        dual = float((self._top(disagreement) / price_scale).max())
        optimal, zero_price = False, np.zeros(top_size.size, bool)
        if primal <= tol and dual <= tol:
            # A floor may excuse a coupling that is as good as zero, but not a merely small one.
            no_size, no_price = (
                top_size <= 10 * tol * size_floor,
                top_level <= 10 * tol * price_floor,
            )
            rows_priced = self._rows_within(disagreement, level, self.peaks.price, _SHARE_LEAST)
            optimal = bool(
                ((no_size | self._rows_met(violation, size)) & (no_price | rows_priced)).all()
            )
            zero_price = no_price & optimal
        return Residuals(primal, dual, optimal, zero_price, top_size.max(), top_level.max(), price)

    def entry_prices(self, point: Point, residuals: Residuals) -> Floats:
        """The blocks' prices made consistent: equal along a sum, and cancelling along `Agree`."""
        shared = residuals.row_prices[self._layout.row]
        return np.where(self._layout.agree[self._layout.row], point.prices - shared, shared)

    def zero_price_sizes(self, point: Point, zero_price: Bools) -> Floats:
        """By entry: its coupling's size, if a price too small to see could matter; else zero."""
        layout = self._layout
        size = self._top(self._primal_parts(point.values)[1])
        size = np.maximum(size, self._noise)
        hidden = np.abs(point.prices) + _ROUNDING * point.rho * np.abs(point.values)
        cost_scale = self._top(self._dual_parts(hidden)[1]) * size
        matters = cost_scale >= 0.1 * self._tol * cost_scale[~zero_price].max(initial=0.0)
        return layout.spread(((zero_price & matters) * size)[layout.coupling] * layout.unit)

    def sizes_beyond_noise(self, sizes: Floats) -> Floats:
        """By coupling: `sizes`, but that of its limits, or else 1, where one is mere rounding."""
        stated = np.where(np.isfinite(self._highest_floor), self._highest_floor, 1.0)
        return np.where(sizes > _SOLVER_NOISE * stated, sizes, stated)

    def is_feasible(self, values: Floats) -> bool:
        _, size, violation = self._primal_parts(values)
        top_size, worst = self._top(size), self._top(violation)
        met = (worst <= self._tol * top_size) & self._rows_met(violation, size)
        return bool((met | (worst <= self._tol * self._noise)).all())

    def _primal_parts(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """By row: the sum, and in the row's units its size and its violation."""
        layout = self._layout
        total = layout.total(values)
        if layout.summing:
            allowed = np.minimum(np.maximum(total, layout.lower), layout.upper)
            size = np.maximum(np.sqrt(layout.total(values * values)), np.abs(allowed))
            violation = np.abs(total - allowed)
        if layout.agreeing:
            level, spread = self._spread(values, total / layout.sharers)
            size = np.where(layout.agree, level, size) if layout.summing else level
            violation = np.where(layout.agree, spread, violation) if layout.summing else spread
        return total, size / layout.unit, violation / layout.unit

    def _dual_parts(self, prices: Floats) -> tuple[Floats, Floats, Floats]:
        """By row: the mean price, and per row unit the prices' level and their disagreement."""
        layout = self._layout
        mean = layout.total(prices) / layout.sharers
        if layout.summing:
            level, disagreement = self._spread(prices, mean)
            if layout.agreeing:
                disagreement = np.where(layout.agree, np.abs(mean), disagreement)
        else:
            level = np.sqrt(layout.total(prices * prices) / layout.sharers)
            disagreement = np.abs(mean)  # along `Agree`, prices cancel
        return mean, level * layout.unit, disagreement * layout.unit

    def _spread(self, entries: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """By row: the root mean square, and the standard deviation."""
        deviation = self._layout.spread(mean)
        deviation -= entries
        variance = self._layout.total(np.square(deviation, out=deviation)) / self._layout.sharers
        return np.sqrt(variance + mean * mean), np.sqrt(variance)

    def _floors(self, entry_rho: Floats, size: Floats, level: Floats) -> tuple[Floats, Floats]:
        """By coupling: the least size and price that a residual is taken relative to."""
        if entry_rho is not self._rho:
            layout = self._layout
            weight = layout.total(np.log(entry_rho)) + 2 * layout.count * np.log(layout.unit)
            sums = np.add.reduceat(np.stack([weight, layout.count]), layout.firsts, axis=1)
            self._rho, self._typical_rho = entry_rho, np.exp(sums[0] / sums[1])
        # The past can be wild, and so can ρ, but seldom both.
        rho, past_level = self._typical_rho, self._top(self.peaks.price)
        size_floor = _VANISHING * np.minimum(self._top(self.peaks.size), level / rho)
        size_floor = np.clip(size_floor * self._may_vanish, self._noise, self._highest_floor)
        nothing = size <= 10 * max(self._tol, 1e-6) * self._noise
        rounding = rho * np.where(nothing, np.minimum(1e-4, self._highest_floor), 1e-8 * size)
        price_floor = np.maximum(_VANISHING * np.minimum(past_level, rho * size), rounding)
        if size.size > 1:  # a price is also negligible if the cost_scale that it moves is
            cost_scale = 0.01 * (level * size).max() / (size + _TINY)
            price_floor = np.maximum(price_floor, np.minimum(past_level, cost_scale))
        return size_floor + _TINY, price_floor + _TINY

    def _at_bounds(
        self, total: Floats, size: Floats, price: Floats, size_scale: Floats, price_scale: Floats
    ) -> tuple[Floats, Floats]:
        """A price may stand only on a bound that is reached. Those that do, and the errors."""
        layout = self._layout
        slack = np.where(price > 0, total - layout.lower, layout.upper - total)
        whole = size_scale[layout.coupling]
        own = np.clip(
            _ROW_SLACK * np.maximum(self._bound, size), _SHARE_LEAST_STATED * whole, whole
        )
        slack = np.where(layout.agree, 0.0, slack) / (layout.unit * own)
        claimed, scale = np.abs(price) * layout.unit, price_scale[layout.coupling]
        founded = slack <= np.maximum(claimed / scale, 10 * self._tol)
        return np.where(founded, price, 0.0), np.minimum(np.minimum(slack, 1.0) * scale, claimed)

    def _rows_met(self, violation: Floats, size: Floats) -> Bools:
        stated = self._stated > 0
        typical = np.where(stated, self._stated, self.peaks.size)
        least = np.where(stated, _SHARE_LEAST_STATED, _SHARE_LEAST)
        return self._rows_within(violation, size, typical, least)

    def _rows_within(
        self, error: Floats, now: Floats, typical: Floats, least: Floats | float
    ) -> Bools:
        """By coupling."""
        top = self._top(now)[self._layout.coupling]
        scale = np.maximum(now, np.minimum(np.maximum(typical, least * top), _SHARE_MOST * top))
        return self._top(error - _ROW_SLACK * self._tol * scale) <= 0

    def _top(self, by_row: Floats) -> Floats:
        """The largest in each coupling."""
        return np.maximum.reduceat(by_row, self._layout.firsts)
