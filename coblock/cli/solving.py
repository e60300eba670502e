"""The flags that all solving commands share, and what happens around each such command."""

import contextlib
import functools
import inspect
import logging
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer
from typer import Option

from coblock.cli.terminal import EXIT_CODES, LOG_JSON, LOG_LEVEL, terminal
from coblock.coordinator.options import declared
from coblock.options import Hosting, Options, SolveOptions

if TYPE_CHECKING:
    from coblock.report.result import Result

Command: TypeAlias = Callable[..., "Result | Path"]


def flags_of(kind: type) -> dict[str, Any]:
    """The flag of each of these options that has one, as typer takes it."""
    flags = {}
    for name, option in declared(kind).items():
        if option.flag:
            plain, placeholder = option.flag
            text = option.meaning + (f" [default: {option.default}]" if option.default else "")
            flags[name] = Annotated[plain | None, Option(metavar=placeholder, help=text)]
    return flags


_HOSTING = flags_of(Hosting)
_OPTIONS = flags_of(SolveOptions) | {"patience": _HOSTING.pop("patience")}
_EXPORT = {
    "export": Annotated[
        Path | None,
        Option(metavar="DIR", help="Do not solve: write run.toml, and a file for each party."),
    ]
}
_OUTPUTS = {
    "json": Annotated[bool, Option("--json", help="Print the result as one JSON object.")],
    "out": Annotated[Path | None, Option(metavar="DIR", help="Write the result's tables here.")],
    "report": Annotated[Path | None, Option(metavar="FILE.html", help="Write a report page.")],
    "log_level": LOG_LEVEL,
    "log_json": LOG_JSON,
}


@dataclass(frozen=True)
class Shared:
    """A command's first argument. `options` holds only what the user gave, and the progress."""

    options: Options
    export: Path | None


def _inputs(command: Command, own: dict[str, Any]) -> list[str]:
    """The command's positional arguments, and the files that its flags name, but for a key."""
    found = []
    for name, parameter in inspect.signature(command).parameters.items():
        notes = getattr(parameter.annotation, "__metadata__", ())
        positional = any(isinstance(note, typer.models.ArgumentInfo) for note in notes)
        given = own.get(name) if name != "key" else None
        for value in given if isinstance(given, list) else [given]:
            named = isinstance(value, Path | str) and (positional or os.path.isfile(value))
            found += [str(value)] * named
    return found


def solving(
    *, hosting: bool = True, export: bool = True, log_level: int = logging.WARNING
) -> Callable[[Command], Callable[..., None]]:
    """Adds the shared flags to a command that returns a `Result`, or the run file it exported.

    Without `hosting` it has no --agents or --launcher, and without `export` no --export.
    `log_level` is the one that holds unless the user chooses another.
    """
    options = _OPTIONS | (_HOSTING if hosting else {})
    flags = options | (_EXPORT if export else {}) | _OUTPUTS

    def decorate(command: Command) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapped(*, json: bool, out: Path | None, report: Path | None, **own: Any) -> None:
            with terminal(log_level, own.pop("log_level"), own.pop("log_json")) as screen:
                from coblock.cli import output

                given: Any = {name: own.pop(name) for name in options}
                given = {name: value for name, value in given.items() if value is not None}
                if given.get("launcher") == "mpi":
                    from coblock.launchers.clusters.mpi import MpiRanks

                    # Only rank 0 goes on from here, to read, print and write.
                    given = {"agents": MpiRanks().ranks} | given
                shared = Shared(given | {"callback": screen.show_round}, own.pop("export", None))
                output.check_destinations(out, report)
                with contextlib.ExitStack() as claims:
                    if out and not hosting:  # other programs act on a coordinator's files
                        claims.enter_context(output.claiming(out, given.get("label", "")))
                    elif out and out.is_dir():
                        claims.enter_context(output.locked(out))
                    with contextlib.redirect_stdout(sys.stderr):  # a block may print
                        result = command(shared, **own)
                    screen.clear()
                    if isinstance(result, Path):
                        return output.show_export(result, json)
                    output.deliver(result, json, out, report, _inputs(command, own))
            raise typer.Exit(EXIT_CODES[result.status])

        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = list(inspect.signature(command, eval_str=False).parameters.values())[1:] + [
            inspect.Parameter(
                name, keyword, default=False if name.endswith("json") else None, annotation=kind
            )
            for name, kind in flags.items()
        ]
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapped

    return decorate
