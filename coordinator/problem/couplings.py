"""The constraints between blocks: all that the coordinator knows of a problem."""

from typing import Any, ClassVar

import numpy as np

from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError


class Coupling:
    """Bounds the sum of the blocks' expressions. A single number stands for every row."""

    key: ClassVar[str]  # its name in a run file
    _no_bound: ClassVar[float | None] = None

    def __init__(self, c: Any) -> None:
        kind = type(self).__name__
        try:
            if c is None or isinstance(c, str | bool) or np.iscomplexobj(c):
                raise TypeError
            self.c: Floats = np.array(c, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{kind} takes a number or an array of numbers, not {c!r}.") from None

    def check(self, name: str) -> None:
        wrong = ~np.isfinite(self.c) & (self.c != self._no_bound)
        if wrong.any():
            row = int(np.flatnonzero(wrong)[0])
            value = "NaN" if np.isnan(self.c.flat[row]) else self.c.flat[row]
            raise InputError(f"Coupling {name!r} has {value} in row {row}.")

    def bounds(self) -> tuple[Floats | float, Floats | float]:
        return self.c, self.c

    def __repr__(self) -> str:
        return f"{type(self).__name__}({np.array2string(self.c, threshold=8, separator=', ')})"


class Equals(Coupling):
    """The blocks' expressions sum to `c`."""

    key = "equals"


class AtMost(Coupling):
    """The blocks' expressions sum to `c` or less."""

    key, _no_bound = "at_most", np.inf

    def bounds(self) -> tuple[float, Floats]:
        return -np.inf, self.c


class AtLeast(Coupling):
    """The blocks' expressions sum to `c` or more."""

    key, _no_bound = "at_least", -np.inf

    def bounds(self) -> tuple[Floats, float]:
        return self.c, np.inf


class Agree(Coupling):
    """The blocks' expressions are equal."""

    key = "agree"

    def __init__(self) -> None:
        super().__init__(0.0)

    def bounds(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def __repr__(self) -> str:
        return "Agree()"
