"""Is a price zero, or only too small to show beside ρ?

At 1e8 bits a second, a logarithmic utility moves its block by less than rounding under ρ = 1, and
any feasible point looks optimal. So where the blocks answer as if they had no cost, ρ is lowered
until the cost shows, and they must then stay where they are. An answer without a cost is the
projection on the block's limits, which is the same under any multiple of ρ.
"""

from contextlib import suppress

import numpy as np

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical
from coblock.protocols.arrays import Bools, Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector

_LOOSENING, _STAGES = 1e6, 6
# The share of a displacement that a cost must change: to have been seen by the method, and, once
# ρ is being lowered, for a small move to mean a small error.
_VISIBLE, _DOMINANT = 1e-3, 0.2


def limits_alone_set_prices(released: float, pull: float) -> bool:
    """Limits that leave no room can bear any price. If no cost pulls back, no block moves when its
    price is taken away."""
    return released <= _VISIBLE * pull


async def revealing_weights(
    run: Run, answer: Answer, doubted: Bools, size: Floats, leeway: Floats
) -> Floats | None:
    """A lower ρ under which a `doubted` row moves by more than its `leeway`, if there is one.

    `size` is, by row, the scale on which to look for a cost.
    """
    space, layout, weight = run.space, run.layout, answer.weights.by_row
    target = answer.values + space.scale(answer.prices, ~doubted / weight)
    # Both ways, since a limit may block one.
    lengths = doubted * size * np.random.default_rng(0).uniform(0.3, 0.9, (2, layout.rows))
    shifts, unseen = lengths * [[1], [-1]] / np.sqrt(layout.sharers), doubted.copy()

    # By shift, and the same at every stage: the answer without costs, and how far that moves.
    costless: dict[int, tuple[Vector, Floats]] = {}
    for stage in range(_STAGES):
        for number, shift in enumerate(shifts):
            with suppress(Numerical):  # beyond a solver's range, nothing is learnt
                shifted = target + space.spread(shift)
                if number not in costless:
                    origin = await _ask(run, shifted, np.where(doubted, 1e3, 1.0) * weight)
                    costless[number] = origin, await _lengths(run, origin - answer.values)
                origin, moved = costless[number]
                change = await _lengths(run, await _ask(run, shifted, weight) - origin)
                unseen &= change <= (_DOMINANT if stage else _VISIBLE) * moved + leeway
            if not unseen.any():
                return None
        weight = np.where(unseen, weight / _LOOSENING, weight)
        with suppress(Numerical):
            moved = await _lengths(run, await _ask(run, target, weight) - answer.values)
            if (moved > leeway)[unseen].any():
                return weight
    return None


async def _ask(run: Run, target: Vector, weight: Floats) -> Vector:
    return await run.probe(target, run.space.local(ops.diagonal, run.space.spread(weight)))


async def _lengths(run: Run, vector: Vector) -> Floats:
    squares: Floats = await run.space.by_row(ops.squares, vector)
    return np.sqrt(squares)
