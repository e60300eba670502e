"""A duality gap from the blocks' proxes alone, and the saving that it is compared with.

Every prox gives values s and prices p at which s is best for its block. By convexity, two such
pairs bound what the block gains between them by `⟨p − p′, s − s′⟩`, which is a total. So the blocks
are asked at the consistent values and prices, on a ladder of ρ. Under a stiff ρ they meet the
couplings, which bounds the optimum from above. Under ever softer ones they minimise the Lagrangian,
which bounds it from below. Neither bound depends on where the run has been.
"""

from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.residuals import (
    TINY,
    RowNorms,
    Summary,
    consistent_prices,
    consistent_values,
)
from coblock.coordinator.stopping.settings import CERTIFICATE
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.entrywise.products import dot

Pair: TypeAlias = tuple[Vector, Vector]  # values, and prices at which they are best


@dataclass(frozen=True)
class Descent:
    """What the blocks have done, down to some rung of the ladder."""

    gain: float  # along moves that a cost or a limit has ended
    move: Floats  # by row
    weight: Floats  # by row: the rung's ρ
    values: Vector

    def gain_within(self, radius: Floats) -> float:
        """With the slope that still drives them on, counted over that radius."""
        return self.gain + float(dot(self.weight * self.move, radius))


class Certificate:
    """The questions that test one answer. Each may raise `Numerical`.

    Random numbers come from the one stream that NumPy keeps fixed, so that an audit repeats them.
    """

    def __init__(self, run: Run, answer: Answer, summary: Summary, rows: RowNorms) -> None:
        self.answer, self.summary, self.rows = answer, summary, rows
        self._run, self._space, self._weight = run, run.space, answer.weights.by_row
        self._own, self._price_norm = (answer.values, answer.prices), summary.price_norm
        self._values = consistent_values(run.space, answer, summary)
        self._prices = consistent_prices(run.space, answer, summary)
        turnover = self.worth(rows.size) + CERTIFICATE.negligible * summary.price_norm**2
        # Far bounds and faint curvature would flatter the gap, so no saving counts beyond this.
        self._most = min(turnover, summary.price_norm**2)

    async def saving(self) -> float:
        """What the blocks save when their prices are halved.

        A block that then moves without end adds nothing, since how far it gets only tells of ρ. If
        only such blocks have costs, the others do not care for the prices' level: their proportions
        are then changed too.
        """
        resisted, saved = await self._response(np.full(self._weight.size, 0.5))
        if resisted < CERTIFICATE.negligible * self._most < saved:
            shares = np.random.RandomState(0).uniform(0.25, 0.75, self._weight.size)
            resisted = max(resisted, (await self._response(shares))[0])
        return max(min(resisted, saved, self._most), 0.0)

    async def excess_stiffness(self) -> float:
        """The saving, over what it would be if ρ were the blocks' curvature."""
        return min(await self._response(np.full(self._weight.size, 0.5))) / self._price_norm**2

    async def _response(self, shares: Floats) -> tuple[float, float]:
        """At these shares of the prices: the worth of the moves that end, and a lower bound on the
        cost that is saved. A price that limits alone bear raises neither."""
        (values, prices), space = self._own, self._space
        weight, lowered = (
            self._suited(self._most) * CERTIFICATE.softening,
            space.scale(prices, shares),
        )
        near = await self._ask(values, lowered, weight)
        ended = values - await self._without_endless(near, values, lowered, weight)
        resisted = space.total(ops.inner, ended, prices - near[1])
        saved = space.total(ops.inner, values - near[0], near[1])
        return float(await resisted), float(await saved)

    async def saving_without_prices(self) -> float:
        """The same at prices of zero, and counting a move without end up to its row's size."""
        weight = self._suited(self._most) * CERTIFICATE.softening
        values, prices = self._own
        start = await self._ask(values, 0.0 * prices, weight * CERTIFICATE.rung)
        descent = await anext(self._ladder(start, values, 0.0 * prices, weight))
        return min(descent.gain_within(self.rows.size), self._most)

    async def gap(self, saving: float, allowed: float) -> tuple[float, Descent]:
        """The duality gap, but for the worth of the violation. It stops short once over `allowed`.

        A slope that nothing has ended counts over its row's radius: the row's size, unless that is
        mostly an offset, and so worth far more than the `saving` at the row's price.
        """
        rows, suited = self.rows, self._suited(saving)
        usual = np.sqrt(saving / (suited * suited.size))
        length = np.maximum(np.minimum(rows.size, saving / (rows.price + TINY)), usual)
        radius = np.clip(rows.size, length, CERTIFICATE.horizon * length)
        descent = await self._descend(saving / length**2, allowed)
        gap = descent.gain_within(radius)
        if gap <= allowed:
            # Whatever its ρ, a row is pressed hard enough to show a cost of ten times that.
            least = (
                10 * allowed / (rows.violation**2 + (CERTIFICATE.finest * rows.size) ** 2 + TINY)
            )
            gap += await self._ascent(np.maximum(suited, least / CERTIFICATE.stiffnesses[0]))
        return gap, descent

    async def _descend(self, top: Floats, allowed: float) -> Descent:
        """What the blocks gain under ever less of `top`, as far as their solvers can follow."""
        values, prices, last, gain = self._values, self._prices, self._own, 0.0
        descent, softest = None, top * CERTIFICATE.softenings[-1]
        for weight in (top * softening for softening in CERTIFICATE.softenings):
            try:
                found = await self._ask(values, prices, weight)
                move = await self._lengths(found[0] - values)
                step = await self._between(last, found)
                if step > allowed / 2:  # a solver's error grows with a move that has no end
                    ended = await self._without_endless(found, values, prices, weight)
                    step = min(step, 2 * await self._between(last, (ended, found[1])))
            except Numerical:
                if not descent:
                    raise
                break
            if descent:  # and with the distance to its target, which is the price over ρ
                error = CERTIFICATE.solver_error * self.rows.price / weight
                step -= min(step, float(dot(descent.weight * descent.move, error)))
            last, gain = found, gain + step
            descent = Descent(gain, move, weight, found[0])
            if gain > allowed or gain + dot((weight * move) ** 2, 1 / softest) <= allowed / 2:
                break
        assert descent
        return descent

    async def _ascent(self, suited: Floats) -> float:
        """What it costs the blocks to meet the couplings, as far as their limits let them."""
        space, weights = self._space, self._space.spread(suited)
        mismatch = space.scale(self._prices - self._own[1], 1 / suited)
        errors = [
            space.total(ops.squared_norm, v, weights)
            for v in (self._values - self._own[0], mismatch)
        ]
        error = sum([await total for total in errors])
        for stiffness in CERTIFICATE.stiffnesses:
            with suppress(Numerical):
                met = await self._ask(self._values, self._prices, suited * stiffness)
                # A true prox comes closer. An answer that does not is its solver's error.
                if await space.total(ops.squared_norm, met[0] - self._values, weights) <= 4 * error:
                    break
        else:
            met = await self._ask(self._values, self._prices, suited)
        return await self._between(self._own, met)

    def violation(self, rounding: Floats, saving: float) -> float:
        """The worst coupling's, as a root mean square so that no run waits for its last row."""
        layout, rows = self._run.layout, self.rows
        usual = saving / (self._price_norm + TINY) / np.sqrt(self._weight * layout.rows)
        size = rows.size + (layout.bound == 0) * CERTIFICATE.least_size * usual
        relative = np.maximum(rows.violation - rounding, 0.0) / (size + TINY)
        squares = np.add.reduceat(relative * relative, layout.firsts)
        mean = np.sqrt((squares / np.bincount(layout.coupling)).max())
        return float(max(mean, relative.max() / CERTIFICATE.worst_row))

    def worth(self, lengths: Floats) -> float:
        return float(dot(self.rows.price, lengths))

    def dwarfs(self, gain: float) -> bool:
        return gain < CERTIFICATE.negligible * self._most

    def within_reach(self, move: Floats) -> Floats:
        return np.minimum(move, self.rows.size + self.answer.weights.unit)

    async def violation_worth(self) -> float:
        """To first order, by how much the cost would change if the couplings were met."""
        total = self._space.total(ops.inner, self._prices, self._values - self._own[0])
        return abs(float(await total))

    async def descent_without_prices(self, noise: float, saving: float) -> Descent | None:
        """None if, left alone, the blocks would move no further than `noise` explains.

        Rounding also drives a block along a direction without cost. That is told from a true gain
        by what a move of the same length costs in another direction.
        """
        values, none, layout = self._own[0], 0.0 * self._prices, self._run.layout
        rungs = 1
        async for descent in self._ladder(self._own, values, none, self._weight / CERTIFICATE.rung):
            rungs += 1
            if self._norm(descent.move) > CERTIFICATE.resolved * noise:
                break
        else:
            return None
        if saving > CERTIFICATE.softening * descent.gain:  # a gain that the prices foretold
            return descent
        move = self.within_reach(descent.move)
        length, draws = self._norm(move), np.random.RandomState(0).normal(size=layout.rows)
        shift = self._space.spread(draws * length / np.sqrt(self._weight * layout.entries))
        cost = 0.0
        for shifted in (values + shift, values - shift):  # both ways, since a limit may block one
            start = await self._ask(shifted, none, self._weight * CERTIFICATE.rung)
            ladder = self._ladder(start, shifted, none, self._weight, rungs)
            cost += max([other.gain async for other in ladder])
        # By convexity, the answer's own prices bound the gain too, but for their rounding.
        bound = await self._space.total(ops.inner, self._own[1], values - descent.values)
        gain = min(descent.gain_within(move), abs(bound) + noise * self._norm(descent.move))
        explained = gain <= CERTIFICATE.negligible * cost
        return None if explained else descent

    async def _ladder(
        self,
        last: Pair,
        values: Vector,
        prices: Vector,
        weight: Floats,
        rungs: int = CERTIFICATE.most_rungs,
    ) -> AsyncIterator[Descent]:
        """It ends early where a block's solver cannot follow, but not before the first rung."""
        gain = 0.0
        for rung in range(rungs):
            try:
                found = await self._ask(values, prices, weight)
                move = await self._lengths(found[0] - values)
                gain += await self._between(last, found)
            except Numerical:
                if not rung:
                    raise
                return
            yield Descent(gain, move, weight, found[0])
            last, weight = found, weight / CERTIFICATE.rung

    async def _ask(self, values: Vector, prices: Vector, weight: Floats) -> Pair:
        space = self._space
        target, weights = values + space.scale(prices, 1 / weight), space.spread(weight)
        found = await self._run.probe(target, space.local(ops.diagonal, weights))
        return found, space.local(ops.scale, target - found, weights)

    async def _without_endless(
        self, found: Pair, values: Vector, prices: Vector, weight: Floats
    ) -> Vector:
        """The values that were found, less their move without end, which half the ρ doubles."""
        return 2.0 * found[0] - (await self._ask(values, prices, weight / 2))[0]

    async def _between(self, one: Pair, other: Pair) -> float:
        total = self._space.total(ops.inner, one[0] - other[0], one[1] - other[1])
        return abs(float(await total))

    async def _lengths(self, vector: Vector) -> Floats:
        squares: Floats = await self._space.by_row(ops.squares, vector)
        return np.sqrt(squares)

    def _suited(self, saving: float) -> Floats:
        """ρ, raised until the prices would move a block by what is worth that saving."""
        return self._weight * (self._price_norm**2 / saving)

    def _norm(self, by_row: Floats) -> float:
        return float(np.sqrt(dot(by_row * by_row, self._weight)))
