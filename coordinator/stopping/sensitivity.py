"""The problem's own scales, measured by asking the blocks two more questions.

One takes the prices away and the other doubles them. A nudge of the usual size is added on every
row, so that one without a price moves too. A row's *length* is how far its values move, in the
direction in which they move less: the other may have no end. The *stake* is what the moves are
worth at the prices, so no block need tell its cost.

A ρ that is too large only shortens the moves, which makes the test stricter. One that is too small
lets the blocks go no further than their costs and limits allow, and where they have neither, the
lengths are held to what the run itself has covered.
"""

from contextlib import suppress

import numpy as np

from coblock.coordinator.answer import Answer
from coblock.coordinator.run import Run
from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.residuals import TINY, RowErrors, Scales, Summary
from coblock.protocols.arrays import Floats
from coblock.protocols.local import operations as ops
from coblock.protocols.local.products import dot

_ONE_SIDED = 1e-3  # of a move that only one direction allows, or of a pull that limits hold back
_SHORTENINGS = (1.0, 1e-2, 1e-4)  # of the probe, if a block's solver cannot go so far


async def measure_scales(
    run: Run, answer: Answer, summary: Summary, rows: RowErrors, reach: float
) -> Scales:
    """`reach` bounds the norm of the lengths."""
    layout, weight, root = run.layout, answer.weights.by_row, np.sqrt(run.layout.sharers)
    moves, worth = np.zeros((2, layout.rows)), 0.0
    for shortening in _SHORTENINGS:
        with suppress(Numerical):
            moves, worth = await _probe(run, answer, summary, shortening)
            break
    one_sided = np.maximum(moves.max(axis=0), root * rows.price / weight)
    length = moves.min(axis=0) + _ONE_SIDED * np.minimum(one_sided, rows.size)
    length *= min(1.0, reach / (np.sqrt(dot(length**2, weight)) + TINY))
    # Prices that limits bear are worth nothing, however far the values move along those limits.
    whole = float(dot(root * rows.price, length))
    stake = float(np.clip(worth, _ONE_SIDED * whole, whole))
    # A row without a price of its own is judged against its share of the stake.
    usual = np.sqrt(weight * stake / layout.entries)
    return Scales(length, rows.price + usual, stake)


async def _probe(
    run: Run, answer: Answer, summary: Summary, shortening: float
) -> tuple[Floats, float]:
    space, layout, weights = run.space, run.layout, answer.weights
    random = np.random.default_rng(0).uniform(0.5, 1.0, (2, layout.rows))
    against = np.where(layout.agree | (summary.centre == 0), random[0] - 0.75, -summary.centre)
    nudge = np.sign(against) * random[1] * summary.pull / np.sqrt(weights.by_row * layout.entries)
    pull = space.local(ops.scale, answer.prices, weights.prices)
    push, totals = shortening * (space.spread(nudge) - pull), []
    for direction in (1.0, -1.0):
        target = answer.values + (pull + direction * push)
        move = await run.probe(target, weights.metric) - answer.values
        totals += [space.by_row(ops.squares, move), space.total(ops.inner, answer.prices, move)]
    found = [await total for total in totals]
    return np.sqrt(found[::2]), float(np.abs(found[1::2]).max())
