"""The settings of one solve, checked before anything starts."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from coblock.coordinator.method import Method
from coblock.coordinator.result import Round, RunResult
from coblock.protocols.errors import InputError

DEFAULT_TOL = 1e-6
DEFAULT_MAX_ROUNDS = 10_000


@dataclass(frozen=True)
class Settings:
    method: str | Method[Any] = "auto"
    method_options: Mapping[str, Any] = field(default_factory=dict)
    rho: float | None = None
    tol: float = DEFAULT_TOL
    max_rounds: int = DEFAULT_MAX_ROUNDS
    time_limit: float | None = None
    callback: Callable[[Round], object] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    start: RunResult | None = None
    warm: str | os.PathLike[str] | None = None
    parameters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_between("tol", self.tol, 0, 1)
        if self.rho is not None:
            check_between("rho", self.rho, 0, math.inf)
        if self.time_limit is not None:
            check_between("time_limit", self.time_limit, 0, math.inf)
        if not isinstance(self.max_rounds, Integral) or self.max_rounds < 1:
            raise InputError(f"max_rounds must be a whole number from 1, not {self.max_rounds!r}.")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not {self.callback!r}.")
        if not isinstance(self.warm, str | os.PathLike | None):
            raise InputError(f"warm must be a checkpoint's path, not {type(self.warm).__name__}.")
        if self.start is not None and not isinstance(self.start, RunResult):
            raise InputError(f"start must be an earlier Result, not {type(self.start).__name__}.")


def check_options(options: Mapping[str, Any]) -> None:
    """Raise `InputError` if `options`, the keywords of one solve, hold a mistake."""
    Settings(**options)


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        wanted = "a positive number" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
