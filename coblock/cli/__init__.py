"""The `coblock` command. It may import anything, but does so late, so that `--help` is instant."""

import sys
from typing import Annotated

import typer

from coblock import __version__
from coblock._runtime.allocator import tune_memory
from coblock.cli import agent, audit, deploy, init, keys
from coblock.cli.applications import air, cluster, estimate, offload, scopf
from coblock.text import printable

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    scopf.scopf,
    offload.offload,
    estimate.estimate,
    cluster.cluster,
    air.air,
    init.init,
    deploy.run,
    keys.keys,
    deploy.coordinator,
    agent.agent,
    audit.audit,
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"coblock {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Multi-block ADMM between parties that keep their costs private.

    Exit codes: 0 optimal, 2 bad input, 3 infeasible or unbounded, 4 not converged,
    5 agent, network or key failure, 130 interrupted.
    """


def _add_installed_commands(asked: str) -> None:
    """Those that other packages offer as entry points. A broken one spoils no other command."""
    own = {command.callback.__name__ for command in app.registered_commands if command.callback}
    if asked in own:
        return
    from importlib.metadata import entry_points

    for entry in entry_points(group="coblock.commands"):
        if entry.name not in own:
            try:
                trial = typer.Typer()
                trial.command(entry.name)(command := entry.load())
                typer.main.get_command(trial)
            except Exception as error:
                text = f"The command {entry.name!r} ({entry.value}) cannot be loaded: {error!r}."
                print(printable(text), file=sys.stderr)
            else:
                app.command(entry.name)(command)


def main() -> None:
    tune_memory()
    _add_installed_commands("".join(sys.argv[1:2]))
    app(prog_name="coblock")
