"""When to try a method that may fail. It counts and never times, so that runs repeat."""

import numpy as np

from coblock.agents.solver.settings import BACKOFF
from coblock.protocols.arrays import Bools


class Backoff:
    """Exponential backoff. After the first `free` failures, each skips twice as many turns as the
    last, from `pause` up to `pause * 2**doublings`. A success forgives half the failures."""

    def __init__(self, free: int, pause: int = 1, doublings: int = BACKOFF.doublings) -> None:
        self._free, self._pause, self._most = free, pause, free + doublings
        self._failures = self._waiting = 0

    def due(self) -> bool:
        """Whether to try on this turn."""
        self._waiting -= 1
        return self._waiting < 0

    def record(self, succeeded: bool) -> None:
        if succeeded:
            self._failures, self._waiting = self._failures // 2, 0
            return
        if self._failures >= self._free:
            self._waiting = self._pause << (self._failures - self._free)
        self._failures = min(self._failures + 1, self._most)


class BatchBackoff:
    """The same for each of many blocks, with one free failure and a first pause of one turn."""

    def __init__(self, count: int) -> None:
        self._failures, self._waiting = np.zeros((2, count), np.int64)

    def due(self) -> Bools:
        self._waiting -= 1
        due: Bools = self._waiting < 0
        return due

    def record(self, tried: Bools, succeeded: Bools) -> None:
        failed = tried & ~succeeded
        self._failures[succeeded] //= 2
        self._waiting[failed] = (1 << self._failures[failed]) // 2
        self._failures[failed] = np.minimum(self._failures[failed] + 1, 1 + BACKOFF.doublings)


class Backoffs:
    """One for each method that a block's solver may try. They outlive a change of its data."""

    def __init__(self) -> None:
        self.dense_qp, self.sparse_qp = Backoff(*BACKOFF.dense_qp), Backoff(*BACKOFF.sparse_qp)
        self.scs, self.newton = Backoff(*BACKOFF.scs), Backoff(*BACKOFF.newton)
        self.polishing = Backoff(*BACKOFF.polishing)
