"""What a solver remembers, kept apart for penalties of different sizes.

The stopping test asks under a far softer or stiffer ρ than the rounds do. With a level of their
own, its questions leave the rounds' start, factors and backoffs as they were.
"""

import math
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

from coblock.agents.solver.settings import SCALING


@dataclass
class Level:
    log_rho: float  # the mean, at the last question
    answers: int = 0

    def branch(self, log_rho: float) -> Self:
        """A new level, which starts from this one's last solution."""
        raise NotImplementedError


L = TypeVar("L", bound=Level)


class Levels(Generic[L]):
    """The busiest level, and the latest if that is another."""

    def __init__(self, kind: type[L], busiest: L | None = None) -> None:
        self._kind, self._levels = kind, [busiest] if busiest else []

    @property
    def latest(self) -> L | None:
        return self._levels[-1] if self._levels else None

    @property
    def busiest(self) -> L | None:
        return max(self._levels, key=lambda level: level.answers, default=None)

    def at(self, log_rho: float) -> L:
        """The level for a question."""
        span, busiest, latest = math.log(SCALING.level), self.busiest, self.latest
        if not (busiest and latest):
            self._levels = [self._kind(log_rho)]
        elif abs(busiest.log_rho - log_rho) < span:
            self._levels = [busiest]
        else:
            near = abs(latest.log_rho - log_rho) < span
            self._levels = [busiest, latest if near else busiest.branch(log_rho)]
        self._levels[-1].log_rho = log_rho
        return self._levels[-1]
