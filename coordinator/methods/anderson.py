"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration x ← x + g(x)."""

import math

import numpy as np

from coblock.coordinator.products import dot
from coblock.protocols.arrays import Floats

_REGULARISATION = 1e-10
_LONGEST_JUMP = 1e6  # in plain steps
# Two steps this alike are a drift, as a linear program makes between two corners. No secant can
# see its end, so the stride grows until the step changes.
_DRIFT, _STRIDE_GROWTH, _LONGEST_STRIDE = 1e-3, 4.0, 1e9


class Anderson:
    """Its memory is a cache: losing it costs a few rounds, never the answer.

    `scale` is the norm's weight per coordinate, in which the iteration must be non-expansive.
    Make a new one when the iteration changes.
    """

    def __init__(self, scale: Floats, memory: int | None = None) -> None:
        # A long memory pays on piecewise-linear problems, and costs little while they are small.
        memory = memory or min(40, max(6, 1_000_000 // scale.size))
        self._scale = scale
        self._step_changes = np.empty((memory, scale.size))
        self._image_changes = np.empty((memory, scale.size))
        self._gram = np.zeros((memory, memory))
        self._stored = 0
        self._last: tuple[Floats, Floats, float] | None = None  # image, scaled step, merit
        self._jumped = False
        self._stride = 0.0
        self.undone = False  # the last point was worse than the one before, and was given up

    def advance(self, x: Floats, step: Floats, merit: float | None = None) -> Floats:
        """The next point to try, given that the plain iteration goes from `x` to `x + step`.

        A jump is undone if it raised `merit`, as no plain step may. That is the step's length
        unless given.
        """
        image, scaled = x + step, step * self._scale
        length = math.sqrt(dot(scaled, scaled))
        last, merit = self._last, length if merit is None else merit
        self.undone = bool(last and self._jumped and merit > last[2] * (1 + 1e-9))
        if last and self.undone:
            if not self._stride:
                self._stored = 0
            return self._drift(last[0], last[1] / self._scale, self._stride / _STRIDE_GROWTH)
        self._last = image, scaled, merit
        if not last:
            return image
        step_change = scaled - last[1]
        if dot(step_change, step_change) <= (_DRIFT * length) ** 2:
            return self._drift(image, step, max(2.0, self._stride * _STRIDE_GROWTH))
        self._stride = 0.0
        self._remember(step_change, image - last[0])
        return self._extrapolate(image, scaled, length)

    def _drift(self, image: Floats, step: Floats, stride: float) -> Floats:
        self._jumped = stride >= 2
        self._stride = min(stride, _LONGEST_STRIDE) * self._jumped
        return image + self._stride * step

    def _remember(self, step_change: Floats, image_change: Floats) -> None:
        slot = self._stored % len(self._gram)
        self._stored += 1
        self._step_changes[slot], self._image_changes[slot] = step_change, image_change
        column = dot(self._step_changes[: self._stored], step_change)
        self._gram[slot, : column.size] = self._gram[: column.size, slot] = column
        move = image_change * self._scale
        self._gram[slot, slot] += _REGULARISATION * (column[slot] + dot(move, move)) + 1e-300

    def _extrapolate(self, image: Floats, scaled: Floats, length: float) -> Floats:
        used = min(self._stored, len(self._gram))
        weights = np.linalg.solve(self._gram[:used, :used], dot(self._step_changes[:used], scaled))
        jump = dot(weights, self._image_changes[:used])
        reach = jump * self._scale
        self._jumped = bool(dot(reach, reach) <= (_LONGEST_JUMP * length) ** 2)
        return image - jump if self._jumped else image
