"""The keyword arguments of `solve`: those of one solve, and those that say where blocks run."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, TypeVar

from coblock.coordinator.options import (
    Controls,
    Numerics,
    Option,
    SolveOptions,
    declared,
    seconds,
)
from coblock.protocols.timing import PATIENCE_SECONDS

if TYPE_CHECKING:
    from coblock.launchers import Launcher

__all__ = ["FurtherOptions", "Hosting", "Options", "SolveOptions", "split_options"]

Documented = TypeVar("Documented", bound=Callable[..., Any])

PATIENCE = seconds("How long to bear the other side's silence, in seconds.", PATIENCE_SECONDS)


class Hosting(TypedDict, total=False):
    """Where the blocks run."""

    agents: Annotated[
        int | None,
        Option("Spread the blocks over so many processes; 0 is in-process.", flag=(int, "N")),
    ]
    launcher: Annotated[
        "str | Launcher",
        Option(
            "Where agents run: local, ray[:ADDRESS], spark[:MASTER] or mpi.",
            "local",
            flag=(str, "NAME"),
        ),
    ]
    patience: Annotated[float, PATIENCE]


class FurtherOptions(Controls, Hosting, total=False):
    """What `solve` takes besides the arguments that it names."""


class Options(Numerics, FurtherOptions, total=False):
    """All but `method`: what an application takes from its caller and passes on to `solve`."""


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """`options` in two: those for `Session(...)`, and those for its `solve`."""
    hosting = {name: value for name, value in options.items() if name in Hosting.__optional_keys__}
    return hosting, {name: value for name, value in options.items() if name not in hosting}


def listing_options(*kinds: type) -> Callable[[Documented], Documented]:
    """Ends a docstring with the meaning and the default of each option of these kinds."""

    def decorate(function: Documented) -> Documented:
        lines = [inspect.cleandoc(function.__doc__ or ""), ""]
        for name, option in (entry for kind in kinds for entry in declared(kind).items()):
            default = f" Default: {option.default!r}." if option.default else ""
            text = f"`{name}`: {option.meaning}{default}"
            lines.append(textwrap.fill(text, 92, subsequent_indent="    "))
        function.__doc__ = "\n".join(lines)
        return function

    return decorate
