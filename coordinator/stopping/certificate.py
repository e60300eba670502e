"""The terms of the test of optimality: the violation, the duality gap and the saving.

The blocks are asked at values that meet the couplings, and at prices that agree. Under a stiff ρ
they take those values, which bounds the optimum from above. Under soft ones they minimise the
Lagrangian, which bounds it from below. Neither bound depends on where the run has been.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.probes import Descent, Pair, Probes, fixed_random
from coblock.coordinator.stopping.residuals import (
    EPSILON,
    TINY,
    RowNorms,
    Summary,
    consistent_prices,
    consistent_values,
)
from coblock.coordinator.stopping.settings import CERTIFICATE, PRECISION
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.entrywise.products import dot


class Certificate:
    """Of one answer. Each question may raise `Numerical`."""

    def __init__(self, run: Run, answer: Answer, summary: Summary, rows: RowNorms) -> None:
        self.run, self.answer, self.summary, self.rows = run, answer, summary, rows
        self.probes, self.weight = Probes(run), answer.weights.by_row
        self.own, given = Pair(answer.values, answer.prices), (run.space, answer, summary)
        self._consistent = Pair(consistent_values(*given), consistent_prices(*given))
        turnover = self.worth(rows.size) + CERTIFICATE.negligible * summary.price_norm**2
        # Far bounds and faint curvature would flatter the gap, so no saving counts beyond this.
        self.most_saving = min(turnover, summary.price_norm**2)

    def worth(self, lengths: Floats) -> float:
        return float(dot(self.rows.price, lengths))

    def suited(self, saving: float) -> Floats:
        """ρ, raised until the prices would move a block by what is worth that saving."""
        return self.weight * (self.summary.price_norm**2 / saving)

    def within_reach(self, move: Floats) -> Floats:
        return np.minimum(move, self.rows.size + self.answer.weights.unit)

    def violation(self, rounding: Floats, saving: float) -> float:
        """The worst coupling's, as a root mean square so that no run waits for its last row."""
        layout, rows = self.run.layout, self.rows
        usual = saving / (self.summary.price_norm + TINY) / np.sqrt(self.weight * layout.rows)
        size = rows.size + (layout.bound == 0) * CERTIFICATE.least_size * usual
        relative = np.maximum(rows.violation - rounding, 0.0) / (size + TINY)
        squares = np.add.reduceat(relative * relative, layout.firsts)
        mean = np.sqrt((squares / np.bincount(layout.coupling)).max())
        return float(max(mean, relative.max() / CERTIFICATE.worst_row))

    def own_violation(self, rounding: Floats) -> float:
        """The worst row's, beside its own values. Those that tend to zero have none."""
        rows = self.rows
        missed = np.maximum(rows.violation - rounding, 0.0)
        valued = rows.magnitude > CERTIFICATE.resolved * missed
        size = np.maximum(rows.magnitude, self.run.layout.bound)
        return float((valued * missed / (size + TINY)).max() / CERTIFICATE.worst_row)

    async def violation_worth(self) -> float:
        """To first order, by how much the cost would change if the couplings were met."""
        values, prices = self._consistent
        return abs(await self.probes.inner(values - self.own.values, prices))

    async def saving(self) -> float:
        """What the blocks save when their prices are halved.

        A block that then moves without end adds nothing, since how far it gets only tells of ρ. If
        only such blocks have costs, the others do not care for the prices' level: their proportions
        are then changed too.
        """
        resisted, saved = await self.response(0.5)
        if resisted < CERTIFICATE.negligible * self.most_saving < saved:
            shares = fixed_random().uniform(0.25, 0.75, self.weight.size)
            resisted = max(resisted, (await self.response(shares))[0])
        return max(min(resisted, saved, self.most_saving), 0.0)

    async def response(self, shares: Floats | float) -> tuple[float, float]:
        """At these shares of the prices: the worth of the moves that end, and a lower bound on the
        cost that is saved. A price that limits alone bear raises neither."""
        (values, prices), probes = self.own, self.probes
        weight = self.suited(self.most_saving) * CERTIFICATE.softening
        offer = Pair(values, self.run.space.scale(prices, shares * np.ones(weight.size)))
        found = await probes.ask(offer, weight)
        ended = await probes.without_endless(found, offer, weight)
        resisted = await probes.inner(values - ended.values, prices - found.prices)
        return resisted, await probes.inner(values - found.values, found.prices)

    async def gap(self, saving: float, allowed: float) -> tuple[float, Descent]:
        """The duality gap, but for the worth of the violation. It stops short once over `allowed`.

        A slope that nothing has ended counts over its row's radius: the row's size, unless that is
        mostly an offset, and so worth far more than the `saving` at the row's price.
        """
        rows, suited = self.rows, self.suited(saving)
        usual = np.sqrt(saving / (suited * suited.size))
        length = np.maximum(np.minimum(rows.size, saving / (rows.price + TINY)), usual)
        descent = await self._descend(saving / length**2, allowed)
        gap = descent.gain_within(np.clip(rows.size, length, CERTIFICATE.horizon * length))
        if gap <= allowed:
            # Whatever its ρ, a row is pressed hard enough to show a cost well over that.
            squares = rows.violation**2 + (CERTIFICATE.finest * rows.size) ** 2 + TINY
            least = CERTIFICATE.pressure * allowed / squares / CERTIFICATE.stiffnesses[0]
            gap += await self._ascend(np.maximum(suited, least), saving, allowed)
        return gap, descent

    def is_unresisted(self, descent: Descent) -> bool:
        """Whether every block is flat along the mismatch, or all copies along one part of it.

        Nothing then bounds their gain.
        """
        slope, common = (
            float(np.sqrt(dot((descent.weight * move) ** 2, 1 / self.weight)))
            for move in (descent.move, descent.common)
        )
        dual, most = self.summary.dual, CERTIFICATE.unresisted
        return slope > most * dual > 0 or common > max(most * slope, CERTIFICATE.part * dual) > 0

    async def _descend(self, top: Floats, allowed: float) -> Descent:
        """What the blocks gain under ever less of `top`, as far as their solvers can follow."""
        probes, offer, last, gain = self.probes, self._consistent, self.own, 0.0
        descent, softest = None, top * CERTIFICATE.softenings[-1]
        agreeing = self.run.layout.agreeing
        for weight in (top * softening for softening in CERTIFICATE.softenings):
            try:
                found = await probes.ask(offer, weight)
                move = await probes.lengths(found.values - offer.values)
                common = await probes.common(found.values - offer.values) if agreeing else 0.0
                step = await probes.gain(last, found)
                if step > allowed / 2:  # a solver's error grows with a move that has no end...
                    ended = await probes.without_endless(found, offer, weight)
                    step = min(step, 2 * await probes.gain(last, ended))
            except Numerical:
                if not descent:
                    raise
                break
            if descent:  # ...and with the distance to its target, which is the price over ρ
                error = CERTIFICATE.solver_error * self.rows.price / weight
                step -= min(step, float(dot(descent.weight * descent.move, error)))
            last, gain = found, gain + step
            descent = Descent(gain, found.values, move, weight, common)
            # No softer ρ could show more than this, but it may show what ends the move.
            hidden = float(dot((weight * move) ** 2, 1 / softest))
            if hidden <= allowed / CERTIFICATE.resolved and not self.is_unresisted(descent):
                return replace(descent, gain=gain + hidden)
            if gain > allowed:
                break
        assert descent
        return descent

    async def _ascend(self, suited: Floats, saving: float, allowed: float) -> float:
        """What it costs the blocks to meet the couplings, as far as their limits let them."""
        probes, offer, scale = self.probes, self._consistent, self.run.space.scale

        async def squared(vector: Vector, weight: Floats = suited) -> float:
            return await probes.inner(vector, scale(vector, weight))

        violation = await squared(offer.values - self.own.values)
        error = violation + await squared(offer.prices - self.own.prices, 1 / suited)
        for stiffness in CERTIFICATE.stiffnesses:
            with suppress(Numerical):
                met = await probes.ask(offer, suited * stiffness)
                # A true prox comes closer. An answer that does not is its solver's error.
                if (left := await squared(met.values - offer.values)) <= 4 * error:
                    break
        else:
            return await probes.gain(self.own, await probes.ask(offer, suited))
        # What is left is held by limits, or by a cost that is steeper still. Only a cost gives way.
        blur = PRECISION.most_roundings * EPSILON * self.rows.magnitude
        real = np.maximum(await probes.lengths(met.values - offer.values) - blur, 0.0)
        if dot(real * real, suited) > CERTIFICATE.negligible * violation:
            with suppress(Numerical):
                nearest = await probes.nearest(offer.values, suited)
                if await squared(nearest - offer.values) < left / 2:
                    for steepness in CERTIFICATE.steepnesses:
                        factor = max(steepness * saving / left, stiffness)
                        closer = await probes.ask(offer, suited * factor)
                        if await squared(closer.values - offer.values) < left / 2:
                            return await probes.gain(self.own, closer)
        if (cost := await probes.gain(self.own, met)) <= allowed / 2:
            return cost
        # A solver's error against a limit costs in proportion to ρ. A true cost grows with its
        # square, for as long as the violation has not begun to close.
        gentler = await probes.ask(offer, suited * stiffness / CERTIFICATE.gentler)
        lower = await probes.gain(self.own, gentler)
        closing = await squared(gentler.values - offer.values) > 2 * left
        return cost if closing or cost > CERTIFICATE.gentler**1.5 * lower else min(cost, lower)
