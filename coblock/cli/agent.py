"""`coblock agent`."""

import contextlib
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from coblock.cli.terminal import EXIT_CODES, LOG_JSON, LOG_LEVEL, terminal
from coblock.options import PATIENCE
from coblock.text import printable


def agent(
    block: Annotated[
        str, Argument(metavar="BLOCK", help="FILE.py:FUNCTION, or a party file from --export.")
    ],
    name: Annotated[str, Option(help="This agent's name in the run file.")],
    connect: Annotated[str, Option(metavar="tcp://HOST:PORT", help="The coordinator's address.")],
    key: Annotated[Path | None, Option(metavar="FILE", help="This agent's secret key.")] = None,
    coordinator_key: Annotated[
        str | None,
        Option(metavar="HEX", help="The coordinator's public key, unless the key file has it."),
    ] = None,
    peers: Annotated[
        Path | None,
        Option(
            metavar="RUN_FILE",
            help="This party's own copy. It then joins only a masked run of those parties.",
        ),
    ] = None,
    reveal_cost: Annotated[
        bool, Option("--reveal-cost", help="Tell the final cost; if masked, add it to a total.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write its solution and prices to DIR/NAME.json.")
    ] = None,
    patience: Annotated[float, Option(metavar="SECONDS", help=PATIENCE.meaning)] = PATIENCE.default,
    stay: Annotated[
        bool, Option("--stay", help="Go on serving later runs, with the block built anew for each.")
    ] = False,
    record: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keep a record of each masked run here, for coblock audit."),
    ] = None,
    check: Annotated[
        bool,
        Option("--check", help="Check the block, files and keys, try the coordinator, and exit."),
    ] = False,
    log_level: LOG_LEVEL = None,
    log_json: LOG_JSON = False,
) -> None:
    """Serve one party's block to a coordinator."""
    with terminal(logging.INFO, log_level, log_json):
        from coblock.cli.output import check_destinations
        from coblock.serving.serve import serve

        check_destinations(out, None)
        with contextlib.redirect_stdout(sys.stderr):  # a block may print
            result = serve(
                block,
                name=name,
                connect=connect,
                key=key,
                coordinator_key=coordinator_key,
                peers=peers,
                reveal_cost=reveal_cost,
                out=out,
                patience=patience,
                stay=stay,
                record=record,
                check=check,
            )
    if check:
        return print(printable(result.message))
    raise typer.Exit(EXIT_CODES.get(result.status, EXIT_CODES["agent-failed"]))
