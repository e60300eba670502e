"""What doubles can hold: the rounding below which no residual can be asked to fall.

A row's rounding is ε times its values, and times the terms that its blocks add up to get them.
Blocks and acceleration amplify that by a factor that nobody knows. So a few roundings are excused
at once, and more the longer the error has stopped falling.
"""

from contextlib import suppress

import numpy as np

from coblock.coordinator.result import Peaks
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.residuals import EPSILON, TINY, Summary
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.products import dot

_LEAST, _MOST = 16.0, 1e5  # roundings
_DOUBLING_ROUNDS = 2


class Precision:
    def __init__(self, run: Run, earlier: Peaks | None) -> None:
        self._run, layout = run, run.layout
        stated = np.maximum.reduceat(layout.bound, layout.firsts)[layout.coupling]
        self._stated = np.where(stated > 0, stated, np.inf)
        self._terms = np.zeros(layout.rows)  # the rounding that the blocks report
        self._largest = 0.0
        self.least, self.idle = (earlier.error, earlier.idle) if earlier else (np.inf, 0)
        self._at_rest = bool(self.idle)  # as an earlier solve ended, so a fall is only luck

    @property
    def exhausted(self) -> bool:
        return self.allowance >= _MOST

    async def watch(self, answer: Answer, summary: Summary) -> None:
        self._largest = max(self._largest, summary.size)
        floor = self._floor_norm(answer) / self.allowance / EPSILON
        error = summary.error / (summary.magnitude + floor + TINY)
        self.idle += 1
        if error > self.least * _MOST or (error < self.least / 2 and not self._at_rest):
            self.least, self.idle, self._at_rest = error, 0, False
        # Prices that are no more than the error may be noise from terms that cancel in a block.
        if self.idle == 8 and summary.pull <= _MOST * summary.error and error < 1e-4:
            with suppress(Numerical):
                terms = await self._run.rounding(answer.question.target, answer.question.metric)
                self._terms = np.sqrt(await self._run.space.by_row(ops.squares, terms))

    def norm(self, answer: Answer, summary: Summary) -> float:
        """The error that is excused, in the norm of the summary."""
        return self.allowance * EPSILON * summary.magnitude + self._floor_norm(answer)

    def by_row(self, answer: Answer, summary: Summary, magnitude: Floats) -> Floats:
        """A block's rows share its rounding, so each gets a part of the whole."""
        layout, weight = self._run.layout, answer.weights.by_row
        shared = summary.magnitude * np.sqrt(layout.sharers / (weight * layout.entries))
        own = EPSILON * np.maximum(magnitude, shared * min(1.0, self.idle / 8))
        return self.allowance * own + self._floor(answer)

    def _floor(self, answer: Answer) -> Floats:
        """Values that tend to zero take their rounding with them, so that of their past stays.

        That past may be wild: it counts for no more than the row's unit, or its c.
        """
        past = np.minimum(answer.weights.unit * min(self._largest, 1.0), self._stated)
        return self.allowance * (self._terms + EPSILON * past)

    def _floor_norm(self, answer: Answer) -> float:
        return float(np.sqrt(dot(self._floor(answer) ** 2, answer.weights.by_row)))

    @property
    def allowance(self) -> float:
        """The number of roundings that are excused."""
        return float(min(_LEAST * 2 ** min(self.idle / _DOUBLING_ROUNDS, 50), _MOST))
