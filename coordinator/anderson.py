"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration x ← x + g(x)."""

import numpy as np

from coblock.protocols.arrays import Floats

_REGULARISATION = 1e-10
_LONGEST_JUMP = 1e6  # in plain steps


class Anderson:
    """Its memory is a cache: losing it costs a few rounds, never the answer.

    `scale` is the norm's weight per coordinate, in which the iteration must be non-expansive.
    Make a new one when the iteration changes.
    """

    def __init__(self, scale: Floats, memory: int = 10) -> None:
        self._scale = scale
        self._step_changes = np.empty((memory, scale.size))
        self._image_changes = np.empty((memory, scale.size))
        self._gram = np.zeros((memory, memory))
        self._moves = np.zeros(memory)
        self._stored = 0
        self._last: tuple[Floats, Floats, float] | None = None  # image, scaled step, its length
        self._jumped = False
        self.undone = False  # the last point was worse than the one before, and was given up

    def advance(self, x: Floats, step: Floats) -> Floats:
        """The next point to try, given that the plain iteration goes from `x` to `x + step`."""
        image, scaled = x + step, step * self._scale
        length = float(np.linalg.norm(scaled))
        self.undone = bool(self._last and self._jumped and length > self._last[2])
        self._jumped = False
        if self._last:
            last_image, last_scaled, _ = self._last
            if self.undone:
                self._stored = 0
                return last_image
            self._remember(scaled - last_scaled, image - last_image)
        self._last = image, scaled, length
        return self._extrapolate(image, scaled, length) if self._stored else image

    def _remember(self, step_change: Floats, image_change: Floats) -> None:
        slot = self._stored % len(self._gram)
        self._stored += 1
        self._step_changes[slot], self._image_changes[slot] = step_change, image_change
        column = self._step_changes[: self._stored] @ step_change
        self._gram[slot, : column.size] = self._gram[: column.size, slot] = column
        self._moves[slot] = np.linalg.norm(image_change * self._scale) ** 2

    def _extrapolate(self, image: Floats, scaled: Floats, length: float) -> Floats:
        used = min(self._stored, len(self._gram))
        gram = self._gram[:used, :used]
        ridge = _REGULARISATION * (gram.diagonal() + self._moves[:used]) + 1e-300
        weights = np.linalg.solve(gram + np.diag(ridge), self._step_changes[:used] @ scaled)
        jump = weights @ self._image_changes[:used]
        if not np.linalg.norm(jump * self._scale) <= _LONGEST_JUMP * length:
            return image
        self._jumped = True
        extrapolated: Floats = image - jump
        return extrapolated
