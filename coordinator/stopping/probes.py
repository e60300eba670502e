"""Questions on the side, and what convexity makes of their answers.

Every prox gives values s and prices p at which s is best for its block. Two such pairs bound what
the block gains between them by `⟨p − p′, s − s′⟩`, which is a total. So no block tells its cost.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coblock.coordinator.run.open import Run
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.entrywise.products import dot


class Pair(NamedTuple):
    values: Vector
    prices: Vector


@dataclass(frozen=True)
class Descent:
    """What the blocks have done under ever softer ρ."""

    gain: float  # along moves that a cost or a limit has ended
    values: Vector
    move: Floats  # by row
    weight: Floats  # by row: the last ρ
    common: Floats | float = 0.0  # of the move, what all copies along `Agree` make together

    def gain_within(self, radius: Floats) -> float:
        """With the slope that still drives them on, counted over that radius."""
        return self.gain + float(dot(self.weight * self.move, radius))


class Probes:
    """Each question may raise `Numerical`."""

    def __init__(self, run: Run) -> None:
        self._run, self._space = run, run.space

    async def ask(self, offer: Pair, weight: Floats, verified: bool = False) -> Pair:
        """The blocks' answer to those prices, when ρ by row holds them to those values."""
        space = self._space
        target, weights = offer.values + space.scale(offer.prices, 1 / weight), space.spread(weight)
        found = await self._run.probe(target, space.local(ops.diagonal, weights), verified)
        return Pair(found, space.local(ops.scale, target - found, weights))

    async def nearest(self, target: Vector, weight: Floats) -> Vector:
        """The values that the blocks' limits allow, whatever they cost."""
        space = self._space
        return await self._run.nearest_in(target, space.local(ops.diagonal, space.spread(weight)))

    async def without_endless(self, found: Pair, offer: Pair, weight: Floats) -> Pair:
        """That answer, less its move without end, which half the ρ doubles."""
        further = await self.ask(offer, weight / 2)
        return Pair(2.0 * found.values - further.values, found.prices)

    async def gain(self, one: Pair, other: Pair) -> float:
        return abs(await self.inner(one.values - other.values, one.prices - other.prices))

    async def inner(self, values: Vector, prices: Vector) -> float:
        return float(await self._space.total(ops.inner, values, prices))

    async def common(self, vector: Vector) -> Floats:
        layout = self._run.layout
        total: Floats = await self._space.by_row(ops.entries, vector)
        return layout.agree * np.abs(total) / np.sqrt(layout.sharers)

    async def lengths(self, vector: Vector) -> Floats:
        squares: Floats = await self._space.by_row(ops.squares, vector)
        return np.sqrt(squares)


def fixed_random() -> np.random.RandomState:
    """The one stream that NumPy keeps the same in every version, so that an audit repeats it."""
    return np.random.RandomState(0)
