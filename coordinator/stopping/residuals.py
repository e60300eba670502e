"""How far an answer is from meeting the couplings, and its prices from being consistent.

Each block's answer is optimal at its own prices. So the answers are optimal together if they meet
the couplings, and the prices are equal along a sum, cancel along `Agree`, and are zero on slack.
"""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.space import Space
from coblock.coordinator.stopping.settings import CERTIFICATE
from coblock.protocols.arrays import Floats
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
    price_norm: float
    value_norm: float
    size: float  # of the values, in the rows' units
    level: float  # of the prices, per such unit
    violation: float  # the primal residual in those units, which no change of ρ changes

    @property
    def error(self) -> float:
        return float(np.hypot(self.primal, self.dual))


@dataclass(frozen=True)
class RowNorms:
    """By row, roots of sums of squares over its entries."""

    violation: Floats
    magnitude: Floats
    price: Floats
    size: Floats  # the magnitude, or that of its c; without a c, the largest in its coupling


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
    violation = await answer.scatter_in_units + dot(
        np.where(agree, -common, miss * miss / count), answer.weights.unit**-2.0
    )
    squares = [
        await total
        for total in (answer.squared_prices, answer.squared_values, answer.size, answer.level)
    ]
    return Summary(centre, miss, *np.sqrt([primal, dual, *squares, max(violation, 0.0)]).tolist())


def consistent_prices(space: Space, answer: Answer, summary: Summary) -> Vector:
    """The blocks' prices, made equal along a sum and made to cancel along `Agree`."""
    shared = space.spread(np.where(space.layout.agree, -summary.miss, summary.centre))
    return space.local(ops.scale, answer.prices, answer.weights.agree) + shared


def consistent_values(space: Space, answer: Answer, summary: Summary) -> Vector:
    """The blocks' values, moved in equal shares to meet the couplings."""
    layout = space.layout
    summing = answer.values - space.spread(summary.miss / layout.sharers)
    return space.local(ops.select, answer.weights.agree, space.spread(summary.centre), summing)


async def row_norms(space: Space, answer: Answer, summary: Summary) -> RowNorms:
    """An exchange of its own, since it says more: it is asked only close to the end."""
    layout, unit = space.layout, answer.weights.unit
    vectors = answer.values - space.spread(summary.centre), answer.values, answer.prices
    totals = [space.by_row(ops.squares, vector) for vector in vectors]
    scatter, magnitude, price = np.sqrt([await total for total in totals])
    size = np.maximum(magnitude, layout.bound)
    top = unit * np.maximum.reduceat(size / unit, layout.firsts)[layout.coupling]
    size = np.where(layout.bound > 0, np.maximum(size, CERTIFICATE.negligible * top), top)
    return RowNorms(np.where(layout.agree, scatter, np.abs(summary.miss)), magnitude, price, size)
