"""The settings of one solve, checked before anything starts."""

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from coblock.coordinator.options import PER_SOLVE, Option
from coblock.coordinator.result import RunResult
from coblock.protocols.errors import InputError, suggestion


class Settings:
    """Every option in `options.SolveOptions` as an attribute: as given, or its default."""

    def __init__(self, **given: Any) -> None:
        vars(self).update(completed(given, PER_SOLVE))
        if not isinstance(self.max_rounds, Integral) or int(self.max_rounds) < 1:
            raise InputError(f"max_rounds must be a whole number from 1, not {self.max_rounds!r}.")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not {self.callback!r}.")
        if not isinstance(self.label, str) or len(self.label) > 200 or not self.label.isprintable():
            raise InputError(f"label must be a line of up to 200 characters, not {self.label!r}.")
        paths = {"warm": "a checkpoint's path", "checkpoint": "a file's path", "record": "a folder"}
        for name, kind in paths.items():
            if not isinstance(path := getattr(self, name), str | os.PathLike | None):
                raise InputError(f"{name} must be {kind}, not {type(path).__name__}.")
        if self.start is not None and not isinstance(self.start, RunResult):
            raise InputError(f"start must be an earlier Result, not {type(self.start).__name__}.")

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def completed(given: Mapping[str, Any], known: Mapping[str, Option]) -> dict[str, Any]:
    """`given` with the defaults of the rest. Unknown names and numbers out of range are refused."""
    for name, value in given.items():
        if name not in known:
            raise InputError(f"There is no option {name!r}.{suggestion(name, sorted(known))}")
        if (option := known[name]).below and not (value is None and option.default is None):
            check_between(name, value, 0, option.below)
    return {name: option.default for name, option in known.items()} | dict(given)


def check_options(options: Mapping[str, Any]) -> None:
    """Raise `InputError` if `options`, the keywords of one solve, hold a mistake."""
    Settings(**options)


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        wanted = "a positive number" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
