"""When to try a shortcut that may fail. It counts and never times, so that runs repeat."""

_LONGEST_PAUSE = 64


class Backoff:
    """Exponential backoff: each failure doubles the number of turns skipped, a success halves it.

    The first `free` failures cost no pause.
    """

    def __init__(self, free: int = 1, longest: int = _LONGEST_PAUSE) -> None:
        self._free, self._longest = free, longest
        self._failures = self._pause = 0

    def due(self) -> bool:
        """Whether to try on this turn."""
        self._pause -= 1
        return self._pause < 0

    def record(self, succeeded: bool) -> None:
        if succeeded:
            self._failures, self._pause = self._failures // 2, 0
            return
        self._pause = min(2**self._failures >> self._free, self._longest)
        self._failures += self._pause < self._longest


class Backoffs:
    """One for each method that a block's solver may try. They outlive a change of its data."""

    def __init__(self) -> None:
        self.dense_qp, self.sparse_qp = Backoff(free=2), Backoff(free=3)
        self.splitting, self.newton = Backoff(free=2), Backoff(free=2)
        self.polishing, self.restating = Backoff(free=2), Backoff(free=2)
