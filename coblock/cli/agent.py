"""`coblock agent`."""

import contextlib
import logging
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from coblock.cli.solving import PATIENCE
from coblock.cli.terminal import EXIT_CODES, terminal
from coblock.protocols.errors import CoblockError, InputError

if TYPE_CHECKING:
    from coblock.agents.host import Outcome
    from coblock.protocols.messages import Stop
    from coblock.protocols.zeromq import ZmqLink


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
    reveal_cost: Annotated[
        bool, Option("--reveal-cost", help="Tell the coordinator the final cost.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write its solution and prices to DIR/NAME.json.")
    ] = None,
    patience: PATIENCE = None,
) -> None:
    """Serve one party's block to a coordinator."""
    with terminal(logging.INFO) as screen:
        import asyncio

        from coblock.agents.agent import Agent
        from coblock.agents.faults import BlockFailure
        from coblock.agents.host import Disclosure
        from coblock.agents.loading import check_name
        from coblock.cli.output import check_destinations
        from coblock.cli.sources import block_source
        from coblock.coordinator.settings import check_between
        from coblock.protocols.messages import PATIENCE_SECONDS

        seconds = PATIENCE_SECONDS if patience is None else patience
        check_between("patience", seconds, 0, float("inf"))
        check_name(name)
        check_destinations(out, None)
        sources, link = {name: block_source(block, Path())}, _link(connect, key, coordinator_key)

        async def serve() -> "Stop":
            told = Disclosure(cost=reveal_cost)
            settled = partial(_write, out, name) if out else None
            serving = Agent(name, sources, link, disclosure=told, patience=seconds, settled=settled)
            return await serving.serve()

        try:
            runner = asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)
            with runner, contextlib.redirect_stdout(sys.stderr):
                stop = runner.run(serve())
        except BlockFailure as failure:
            kind = InputError if failure.kind == "input" else CoblockError
            raise kind(f"Block {failure.block!r}: {failure}") from None
        screen.say(stop.message)
    raise typer.Exit(EXIT_CODES.get(stop.status, EXIT_CODES["agent-failed"]))


def _link(address: str, key: Path | None, coordinator_key: str | None) -> "ZmqLink":
    from coblock.protocols.addresses import to_dial
    from coblock.protocols.keys import is_key, load_keys
    from coblock.protocols.zeromq import ZmqLink

    if key is None:
        if coordinator_key:
            raise InputError("--coordinator-key needs this agent's own --key too.")
        return ZmqLink(to_dial(address))
    pair, stored = load_keys(key)
    if not is_key(theirs := coordinator_key or stored or ""):
        raise InputError(
            "Give --coordinator-key the 64 hex digits of the run file's coordinator_key."
        )
    return ZmqLink(to_dial(address), pair, theirs)


def _write(folder: Path, name: str, outcomes: Mapping[str, "Outcome"]) -> None:
    import msgspec

    from coblock.cli.output import writing
    from coblock.export import file_stems

    path = folder / f"{file_stems([name])[name]}.json"
    own = {"format": "coblock solution", "version": 1, "blocks": outcomes}
    with writing(path):
        folder.mkdir(parents=True, exist_ok=True)
        # Beside an export, NAME.json is the party's data.
        if path.exists() and b'"coblock solution"' not in path.read_bytes()[:40]:
            path = path.with_suffix(".solution.json")
        path.write_bytes(msgspec.json.encode(own, enc_hook=lambda array: array.tolist()) + b"\n")
