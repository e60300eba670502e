"""The keyword arguments of `solve`. docs/python.md describes each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypedDict

if TYPE_CHECKING:
    import os
    from collections.abc import Callable, Mapping

    from coblock.coordinator.method import Method
    from coblock.coordinator.result import Round
    from coblock.launchers import Launcher
    from coblock.report.result import Result


class _Extras(TypedDict, total=False):
    method_options: Mapping[str, Any]
    time_limit: float | None
    callback: Callable[[Round], object] | None
    verbose: bool
    checkpoint: str | os.PathLike[str] | None
    start: Result | None
    warm: str | os.PathLike[str] | None
    parameters: Mapping[str, Mapping[str, Any]]
    privacy: str | None


class _Numerics(TypedDict, total=False):
    rho: float | None
    tol: float
    max_rounds: int


class Hosting(TypedDict, total=False):
    """Where the blocks run."""

    agents: int | None
    launcher: str | Launcher
    patience: float


class SolveOptions(_Numerics, _Extras, total=False):
    """One solve of a `Session`."""

    method: str | Method[Any]


class FurtherOptions(_Extras, Hosting, total=False):
    """What `solve` takes besides the arguments that it names."""


class Options(_Numerics, FurtherOptions, total=False):
    """All but `method`: what an application takes from its caller and passes on to `solve`."""


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for `Session(...)`, and those for its `solve`."""
    hosting = {name: value for name, value in options.items() if name in Hosting.__optional_keys__}
    return hosting, {name: value for name, value in options.items() if name not in hosting}
