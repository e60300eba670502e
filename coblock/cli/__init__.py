"""The `coblock` command. Modules here import lightly, so that `--help` is instant."""

from typing import Annotated

import typer

from coblock import __version__
from coblock._runtime.allocator import tune_memory
from coblock.cli import agent, air, cluster, deploy, estimate, init, keys, offload, scopf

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


def main() -> None:
    tune_memory()
    app(prog_name="coblock")
