"""The problem's own scales, measured by asking the blocks a few more questions.

One takes the prices away. What the blocks then save is the *stake*: by convexity it follows from
the prices and the moves, so no block need tell its cost. Two more lower and raise the prices by
their own size, with a nudge of the usual size on every row, so that one without a price moves too.
A row's *length* is how far its values move, in the direction in which they move less: the other
may have no end.

A ρ that is too large only shortens the moves, which makes the test stricter. One that is too small
lets the blocks go no further than their costs and limits allow, and where they have neither, the
lengths are held to what the run itself has covered.
"""

from contextlib import suppress

import numpy as np

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.hidden_costs import limits_alone_set_prices
from coblock.coordinator.stopping.residuals import (
    TINY,
    RowErrors,
    Scales,
    Summary,
    consistent_prices,
)
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.products import dot

_ONE_SIDED = 1e-3  # of a move that only one direction allows, or of a pull that limits hold back
_SOFTENING = 1e6
_SHORTENINGS = (1.0, 1e-2, 1e-4)  # of the probe, if a block's solver cannot go so far


async def measure_scales(
    run: Run, answer: Answer, summary: Summary, rows: RowErrors, reach: float
) -> Scales:
    """`reach` bounds the norm of the lengths."""
    layout, weight, root = run.layout, answer.weights.by_row, np.sqrt(run.layout.sharers)
    moves, saving, released = np.zeros((3, layout.rows)), 0.0, 0.0
    for shortening in _SHORTENINGS:
        with suppress(Numerical):
            moves, saving, released = await _probe(run, answer, summary, shortening)
            break
    pushed, moves = moves[0], moves[1:]
    one_sided = np.maximum(moves.max(axis=0), root * rows.price / weight)
    length = moves.min(axis=0) + _ONE_SIDED * np.minimum(one_sided, rows.size)
    length *= min(1.0, reach / (np.sqrt(dot(length**2, weight)) + TINY))
    whole = float(dot(root * rows.price, length))
    # Blocks that their limits hold in place save nothing, and no solver is exact enough for that.
    least = _ONE_SIDED if limits_alone_set_prices(released, summary.pull) else _ONE_SIDED**2
    stake = float(np.clip(saving, least * whole, whole))
    # A row without a price of its own is judged against its share of the stake.
    usual = np.sqrt(weight * stake / layout.entries)
    unresisted = moves.min(axis=0) > (1 - _ONE_SIDED) * pushed
    return Scales(length, rows.price + usual, stake, unresisted, released)


async def _probe(
    run: Run, answer: Answer, summary: Summary, shortening: float
) -> tuple[Floats, float, float]:
    """By row the push, and the move each way; without prices, the saving and the move's norm."""
    space, layout, weights = run.space, run.layout, answer.weights
    random = np.random.default_rng(0).uniform(0.5, 1.0, (2, layout.rows))
    against = np.where(layout.agree | (summary.centre == 0), random[0] - 0.75, -summary.centre)
    nudge = np.sign(against) * random[1] * summary.pull / np.sqrt(weights.by_row * layout.entries)
    pull = space.local(ops.scale, answer.prices, weights.prices)
    push = shortening * (space.spread(nudge) - pull)
    totals = [space.by_row(ops.squares, push)]
    for direction in (-1.0, 1.0):
        target = answer.values + (pull + direction * push)
        totals += [
            space.by_row(ops.squares, await run.probe(target, weights.metric) - answer.values)
        ]
    back = answer.values - await run.probe(answer.values + (1 - shortening) * pull, weights.metric)
    saving = space.total(ops.inner, answer.prices, back)
    released = np.sqrt(await space.total(ops.squared_norm, back, weights.values)) / shortening
    return np.sqrt([await total for total in totals]), float(await saving), float(released)


async def dual_gap(run: Run, answer: Answer, summary: Summary, rounding: float) -> float:
    """What the blocks would gain if each were left alone with the consistent prices.

    A small mismatch can hide a large error along a direction in which the costs are nearly flat,
    as between a raw year and an intercept. Under a far softer ρ the blocks go there, and convexity
    bounds their gain by the mismatch times the move. `rounding` is the error that is excused.
    """
    space, soft = run.space, answer.weights.by_row / _SOFTENING
    prices = consistent_prices(space, answer, summary)
    with suppress(Numerical):
        metric = space.local(ops.diagonal, space.spread(soft))
        move = (
            await run.probe(answer.values + space.scale(prices, 1 / soft), metric) - answer.values
        )
        gain = await space.total(ops.inner, prices - answer.prices, move)
        return max(float(gain) - _SOFTENING * rounding**2, 0.0)
    return 0.0
