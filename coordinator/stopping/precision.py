"""Whether a run's error is only rounding. That never makes an answer pass: it ends the waiting.

A row's rounding is ε times its values, and times the terms that its blocks add up to get them.
Blocks and acceleration amplify that by a factor that nobody knows. So an error of a few roundings
is taken for rounding at once, and a larger one the longer it has stopped falling.
"""

from collections import deque
from contextlib import suppress

import numpy as np

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.residuals import EPSILON, TINY, RowNorms, Summary
from coblock.coordinator.stopping.settings import PRECISION
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.entrywise.products import dot


class Precision:
    def __init__(self, run: Run) -> None:
        self._run, layout = run, run.layout
        stated = np.maximum.reduceat(layout.bound, layout.firsts)[layout.coupling]
        self._stated = np.where(stated > 0, stated, np.inf)
        self._terms = np.zeros(layout.rows)  # the rounding that the blocks report
        self._largest, self._least = 0.0, np.inf
        self._residuals: deque[Floats] = deque(maxlen=PRECISION.idle_rounds)  # primal and dual
        self.idle = 0  # rounds since the error last halved
        self.drifting = False  # by steps as small as rounding, but all one way
        self._since: Vector

    async def watch(self, answer: Answer, summary: Summary) -> None:
        self._largest, self.idle = max(self._largest, summary.size), self.idle + 1
        fewest, most = PRECISION.least_roundings, PRECISION.most_roundings
        whole = summary.value_norm + summary.price_norm
        # A stall so close to the end may be noise from terms that cancel inside a block.
        if self.idle == PRECISION.asking_round and summary.error * most <= whole:
            with suppress(Numerical):
                terms = await self._run.rounding(answer.question.target, answer.question.metric)
                self._terms = np.sqrt(await self._run.space.by_row(ops.squares, terms))
        floor = np.sqrt(dot(self._floor(answer) ** 2, answer.weights.by_row))
        rounding = float(EPSILON * whole + floor + TINY)
        roundings = max(summary.primal, summary.dual) / rounding
        if not self._least / 2 <= roundings <= self._least * most:
            self._least, self.idle, self._since, self.drifting = roundings, 0, answer.values, False
        elif self.idle % PRECISION.idle_rounds == 0 and roundings <= most:
            move, self._since = answer.values - self._since, answer.values
            squared = await self._run.space.total(ops.squared_norm, move, answer.weights.values)
            self.drifting = squared > (PRECISION.drift * (summary.error + rounding)) ** 2
        self._residuals.append(
            np.array([summary.primal, summary.dual]) + rounding + 1e-4 * summary.error
        )
        patience = 2 ** min(self.idle / PRECISION.doubling_rounds, 64)
        suspected = min(fewest * patience, most)
        self.reach = suspected * rounding  # an error up to this is taken for rounding
        self.reached = roundings <= suspected and not self.drifting
        # A solver's own error is not rounding, but it too keeps prices from falling to zero.
        still = min(PRECISION.still * patience, 1 / PRECISION.most_roundings)
        self.near = roundings <= most or summary.price_norm <= still * summary.value_norm
        self.noise = rounding + summary.error * self.reached
        self.exhausted = self.reached and self.idle >= PRECISION.idle_rounds
        # Without a saving to compare it with, a violation must be this much smaller than `tol`.
        self.margin = min(PRECISION.margins[0] * patience**2, PRECISION.margins[1])

    @property
    def imbalance(self) -> float:
        """The primal residual over the dual, of late. A jump that was undone hardly counts."""
        primal, dual = np.median(self._residuals, axis=0)
        return float(primal / dual)

    def blur(self, answer: Answer, rows: RowNorms) -> Floats:
        """By row, one rounding."""
        return self._floor(answer) + EPSILON * rows.magnitude

    def _floor(self, answer: Answer) -> Floats:
        """Values that tend to zero take their rounding with them, so that of their past stays.

        That past may be wild: it counts for no more than the row's unit, or its c.
        """
        never = self._largest <= PRECISION.zero  # they have been zero all along
        past = np.minimum(answer.weights.unit * min(self._largest + never, 1.0), self._stated)
        return self._terms + EPSILON * past
