"""`coblock run`, `coblock coordinator` and `coblock agent`: users' own blocks."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from coblock.cli.solving import PATIENCE, Shared, solving
from coblock.cli.terminal import EXIT_CODES, terminal
from coblock.protocols.errors import InputError, NetworkError

if TYPE_CHECKING:
    from coblock.coordinator.result import Result
    from coblock.runfile import RunFile

RUN_FILE = Annotated[
    Path, Argument(metavar="RUN_FILE", help="The couplings and the agents' names.")
]
METHOD = Annotated[str | None, Option(metavar="NAME", help="Overrides the run file's method.")]


@solving(export=False)
def run(shared: Shared, run_file: RUN_FILE, method: METHOD = None) -> "Result":
    """Solve a run file here, with a process for each agent."""
    from coblock.cli.sources import block_source
    from coblock.runfile import read_run_file

    plan, blocks = read_run_file(run_file), {}
    for name, entry in plan.agents.items():
        if entry.block is None:
            raise InputError(f'{run_file}: [agents.{name}] needs block = "FILE.py:FUNCTION".')
        blocks[name] = block_source(entry.block, run_file.parent)
    return _solve(plan, blocks, method, {"agents": len(blocks), **shared.options})


@solving(hosting=False, export=False, log_level=logging.INFO)
def coordinator(
    shared: Shared,
    run_file: RUN_FILE,
    listen: Annotated[str, Option(metavar="tcp://HOST:PORT", help="Where the agents dial in.")],
    method: METHOD = None,
) -> "Result":
    """Coordinate agents that their owners start, here or on other hosts."""
    from coblock.launchers.remote import Remote
    from coblock.runfile import read_run_file

    plan = read_run_file(run_file)
    launcher = Remote(listen, None, dict.fromkeys(plan.agents))
    return _solve(plan, {}, method, {**shared.options, "launcher": launcher})


def agent(
    block: Annotated[
        str, Argument(metavar="BLOCK", help="FILE.py:FUNCTION, or a party file from --export.")
    ],
    name: Annotated[str, Option(help="This agent's name in the run file.")],
    connect: Annotated[str, Option(metavar="tcp://HOST:PORT", help="The coordinator's address.")],
    reveal_cost: Annotated[
        bool, Option("--reveal-cost", help="Tell the coordinator the final cost.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write this agent's solution and prices here.")
    ] = None,
    patience: PATIENCE = None,
) -> None:
    """Serve one party's block to a coordinator."""
    with terminal(logging.INFO) as screen:
        import asyncio

        from coblock.agents.agent import Agent
        from coblock.agents.faults import BlockFailure
        from coblock.agents.host import Disclosure
        from coblock.cli.sources import block_source
        from coblock.protocols.zeromq import ZmqLink

        sources = {name: block_source(block, Path())}

        async def serve() -> Any:
            disclosure = Disclosure(cost=reveal_cost)
            link = ZmqLink(connect)
            return await Agent(
                name, sources, link, disclosure=disclosure, patience=patience or 60
            ).serve()

        try:
            stop = asyncio.run(serve())
        except BlockFailure as failure:
            kind = InputError if failure.kind == "input" else NetworkError
            raise kind(f"Block {failure.block!r}: {failure}") from None
        screen.say(stop.message)
    raise typer.Exit(EXIT_CODES.get(stop.status, 5))


def _solve(plan: "RunFile", blocks: Any, method: str | None, flags: dict[str, Any]) -> "Result":
    from coblock.cli.sources import application
    from coblock.session import solve

    options: dict[str, Any] = {"method": "auto", **plan.options, **flags}
    if method and method != options["method"]:
        options |= {"method": method, "method_options": {}}
    if plan.application and hasattr(party := application(plan.application), "method"):
        options["method"] = party.method(options["method"], options.get("method_options", {}))
    return solve(blocks, plan.couplings, **options)
