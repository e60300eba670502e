"""The constraints between blocks: all that the coordinator knows of a problem."""

from typing import Any, ClassVar

import numpy as np

from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError


class Coupling:
    """Bounds the sum of the blocks' expressions. `c` is broadcast to their shape, as in NumPy."""

    key: ClassVar[str]  # its name in a run file
    _no_bound: ClassVar[float | None] = None

    def __init__(self, c: Any) -> None:
        # A cvxpy expression is known by its methods, so that the coordinator need not import cvxpy.
        self._expression = c if hasattr(c, "is_constant") else None
        if self._expression is None:
            self.c = self._numbers(c)
        elif not c.is_constant():
            raise InputError(
                f"{type(self).__name__} takes numbers or cvxpy Parameters, not a variable: "
                "give that to a block."
            )
        elif c.value is not None:
            self.c = self._numbers(c.value)

    def _numbers(self, c: Any) -> Floats:
        try:
            if c is None or isinstance(c, str | bool) or np.iscomplexobj(c):
                raise TypeError
            return np.array(c, dtype=float)
        except (TypeError, ValueError):
            kind = type(self).__name__
            raise InputError(f"{kind} takes a number or an array of numbers, not {c!r}.") from None

    def check(self, name: str) -> None:
        """Called before each solve, which takes a Parameter's value as it is then."""
        if self._expression is not None:
            if self._expression.value is None:
                raise InputError(f"Coupling {name!r} has a Parameter without a value.")
            self.c = self._numbers(self._expression.value)
        wrong = ~np.isfinite(self.c) & (self.c != self._no_bound)
        if wrong.any():
            row = int(np.flatnonzero(wrong)[0])
            value = "NaN" if np.isnan(self.c.flat[row]) else self.c.flat[row]
            raise InputError(f"Coupling {name!r} has {value} in row {row}.")

    def bounds(self) -> tuple[Floats | float, Floats | float]:
        return self.c, self.c

    def __repr__(self) -> str:
        if self._expression is not None:
            return f"{type(self).__name__}({self._expression})"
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
