"""How far an answer is from optimal. The same test serves every method, and never sees a cost.

Each block's values are optimal for it at its own prices. So they are optimal for all when they meet
the couplings (primal), and the prices agree and fit the couplings (dual). This is the test of Boyd
et al. (2011), section 3.3, but no residual is taken relative to a distance from zero:

    violation_r ≤ tol · length_r        how far row r's values move when the prices change
    mismatch_r  ≤ tol · price_r
    gap = Σ_r (price_r · violation_r + mismatch_r · length_r) ≤ tol · stake

`sensitivity.py` measures the lengths, and the stake: what the couplings cost the blocks. None of
these changes with a variable's origin, or with the unit of a row or of the costs.
"""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.space import Space
from coblock.protocols.arrays import Bools, Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.entrywise.products import dot

EPSILON = float(np.finfo(float).eps)
TINY = 1e-150


@dataclass(frozen=True)
class Summary:
    """What every round tells. The norms are weighted by the rows' ρ, so all are of one kind."""

    centre: Floats  # by row: the agreed value, or the price; zero where a limit has slack
    miss: Floats  # by row: how far a sum is from its bound, or the mean price along `Agree`
    primal: float
    dual: float
    pull: float  # the norm of the prices
    magnitude: float  # and of the values
    size: float  # of the values, in the rows' units
    level: float  # of the prices, per such unit

    @property
    def error(self) -> float:
        return float(np.hypot(self.primal, self.dual))


@dataclass(frozen=True)
class RowErrors:
    """By row. Values are roots of sums of squares over its entries, and prices of their means."""

    violation: Floats
    mismatch: Floats
    magnitude: Floats
    size: Floats  # the magnitude, or that of its c; without a c, the largest in its coupling
    price: Floats


async def summarise(layout: Layout, answer: Answer) -> Summary:
    weight, count, agree = answer.weights.by_row, layout.sharers, layout.agree
    balance, offset = await answer.balance, await answer.offset
    centre, common = answer.near + offset / count, offset * offset / count
    primal = dual = 0.0
    miss = balance / count
    if layout.agreeing:
        primal += max(await answer.value_scatter - dot(common, agree * weight), 0.0)
        dual += dot(balance * miss, agree / weight)
    if layout.summing:
        # A price may stand only on a bound that it would press the sum against.
        pressed = balance - centre * count / weight
        allowed = np.minimum(np.maximum(pressed, layout.lower), layout.upper)
        slack = (allowed == pressed) & (layout.lower < layout.upper) & ~agree
        allowed = np.where(slack, np.clip(balance, layout.lower, layout.upper), allowed)
        miss = np.where(agree, miss, balance - allowed)
        primal += dot(miss * miss, ~agree * weight / count)
        dual += max(await answer.price_scatter - dot(common, ~agree / weight), 0.0)
        dual += dot(centre * centre, slack * count / weight)
        centre = np.where(slack, 0.0, centre)
    squares = [await total for total in (answer.pull, answer.magnitude, answer.size, answer.level)]
    return Summary(centre, miss, *np.sqrt([primal, dual, *squares]).tolist())


def consistent_prices(space: Space, answer: Answer, summary: Summary) -> Vector:
    """The blocks' prices, made equal along a sum and made to cancel along `Agree`."""
    shared = space.spread(np.where(space.layout.agree, -summary.miss, summary.centre))
    return space.local(ops.scale, answer.prices, answer.weights.agree) + shared


async def row_errors(space: Space, answer: Answer, summary: Summary) -> RowErrors:
    """An exchange of its own, since it says more: it is asked only close to the end."""
    agree, count = space.layout.agree, space.layout.sharers
    agreeing = space.local(ops.select, answer.weights.agree, answer.values, answer.prices)
    vectors = agreeing - space.spread(summary.centre), answer.values, answer.prices
    totals = [space.by_row(ops.squares, vector) for vector in vectors]
    scatter, magnitude, price = np.sqrt([await total for total in totals])
    layout, unit = space.layout, answer.weights.unit
    size = np.maximum(magnitude, layout.bound)
    top = unit * np.maximum.reduceat(size / unit, layout.firsts)[layout.coupling]
    return RowErrors(
        np.where(agree, scatter, np.abs(summary.miss)),
        np.where(agree, np.abs(summary.miss), scatter / np.sqrt(count)),
        magnitude,
        np.where(layout.bound > 1e-9 * top, size, top),
        price / np.sqrt(count),
    )


@dataclass(frozen=True)
class Scales:
    """What the errors are relative to."""

    length: Floats
    price: Floats
    stake: float
    unresisted: Bools  # by row: neither a cost nor a limit held the values back
    released: float  # how far the blocks move without their prices, in the summary's norm


@dataclass(frozen=True)
class Verdict:
    """The worst relative residuals, each raised to the relative gap if that is worse still."""

    primal: float
    dual: float
    gap: float

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual)

    def with_gap(self, more: float, stake: float) -> "Verdict":
        return Verdict(self.primal, max(self.dual, more / (stake + TINY)), self.gap + more)


def judge(
    layout: Layout, rows: RowErrors, scales: Scales, excused: tuple[Floats, Floats] | None = None
) -> Verdict:
    """`excused` is taken off each row's violation and mismatch: their rounding."""
    violation, mismatch = rows.violation, rows.mismatch
    if excused:
        violation, mismatch = (
            np.maximum(e - x, 0) for e, x in zip((violation, mismatch), excused, strict=True)
        )
    root = np.sqrt(layout.sharers)
    costs = (
        float(dot(rows.price * np.where(layout.agree, root, 1.0), violation)),
        float(dot(mismatch * root, scales.length)),
    )
    relative = violation / (scales.length + TINY), mismatch / (scales.price + TINY)
    primal, dual = (
        max(float(by_row.max()), cost / (scales.stake + TINY))
        for by_row, cost in zip(relative, costs, strict=True)
    )
    return Verdict(primal, dual, sum(costs))


def is_priced(rows: RowErrors, noise: Floats, tol: float) -> Bools:
    """By row: whether its price is known relative to itself."""
    priced: Bools = rows.mismatch + noise < tol**0.5 * rows.price
    return priced
