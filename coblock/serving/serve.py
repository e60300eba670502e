"""`serve`: being one party of a run that somebody else coordinates, once or run after run."""

import asyncio
import concurrent.futures
import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypedDict, Unpack

from coblock._runtime.background import BackgroundLoop
from coblock.agents.agent import Agent, Silence
from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure
from coblock.agents.loading import Source, check_name
from coblock.agents.masked.guard import Guard
from coblock.agents.participant import Participant
from coblock.coordinator.options import FilePath, Option, declared
from coblock.coordinator.settings import completed
from coblock.files.sources import block_source
from coblock.options import PATIENCE, listing_options
from coblock.protocols.errors import CoblockError, InputError
from coblock.protocols.events import note, warn
from coblock.protocols.transport.ends import Link
from coblock.protocols.wire import messages as m
from coblock.serving.agent_result import AgentResult, ResultKeeper
from coblock.serving.check import check_agent
from coblock.serving.credentials import Credentials, knock

_RETRY_SECONDS = 5.0  # after a staying agent was refused, or could not build its block


class ServeOptions(TypedDict, total=False):
    """The flags of `coblock agent`, and a function to call with each result."""

    key: Annotated[FilePath | None, Option("The file of this agent's secret key.")]
    coordinator_key: Annotated[
        str | None, Option("The coordinator's public key, unless the key or peers file has it.")
    ]
    peers: Annotated[
        FilePath | None,
        Option("This party's own run file. It then joins only a masked run of those parties."),
    ]
    reveal_cost: Annotated[
        bool, Option("Tell the final cost; if masked, add it to a total.", False)
    ]
    out: Annotated[FilePath | None, Option("A folder for NAME.json, its latest result.")]
    patience: Annotated[float, PATIENCE]
    stay: Annotated[
        bool, Option("Go on serving later runs, with the block built anew for each.", False)
    ]
    record: Annotated[FilePath | None, Option("A folder for its record of each masked run.")]
    check: Annotated[
        bool, Option("Only check the block, the files, the keys and the coordinator.", False)
    ]
    callback: Annotated[
        Callable[[AgentResult], object] | None,
        Option("Called with each result. If it returns True, an agent that stays ends."),
    ]


@listing_options(ServeOptions)
def serve(
    block: Source | FilePath, *, name: str, connect: str, **options: Unpack[ServeOptions]
) -> AgentResult:
    """Answer the coordinator at `connect` for `block`, until it ends the run.

    `block` is a block, a function that makes one, or a file as `coblock agent` takes it, and `name`
    is this party's in the run file. A refusal, or a coordinator that stays silent, raises
    `CoblockError`; every other ending is told by the result's `status`. The `options` are:
    """
    serving: list[asyncio.Task[AgentResult]] = []

    async def work() -> AgentResult:
        serving.append(
            asyncio.create_task(serve_async(block, name=name, connect=connect, **options))
        )
        return await serving[0]

    def interrupt() -> None:
        if serving:
            serving[0].cancel()
        else:  # the work is about to begin
            asyncio.get_running_loop().call_soon(interrupt)

    background = BackgroundLoop()
    try:
        return background.run(work(), interrupt)
    except concurrent.futures.CancelledError:
        raise KeyboardInterrupt from None
    finally:
        background.close()


@listing_options(ServeOptions)
async def serve_async(
    block: Source | FilePath, *, name: str, connect: str, **options: Unpack[ServeOptions]
) -> AgentResult:
    """`serve` of `block` as `name` to the coordinator at `connect`, on the running event loop.

    Cancelling it stops the agent. The `options` are:
    """
    given = completed(options, declared(ServeOptions))
    check_name(name)
    credentials = Credentials(name, connect, given["key"], given["peers"], given["coordinator_key"])
    if given["check"]:
        return await check_agent(_source(block), credentials, [given["out"], given["record"]])
    out, stay = given["out"], given["stay"]
    results = ResultKeeper(name, None if out is None else Path(out), given["callback"])
    results.owed = not stay
    participant, journal = None, None
    try:
        source, (link, guard) = _source(block), credentials.read()
        if given["record"] is not None:
            from coblock.agents.journal import Journal

            journal = Journal(Path(given["record"]), name, guard.keys)
        participant = Participant(
            name,
            {name: source},
            Disclosure(cost=given["reveal_cost"]),
            guard,
            renew=(lambda: credentials.read()[1]) if stay else None,
            owner=results,
            journal=journal,
        )
        if stay:
            await _stay(participant, credentials, link, results, given["patience"])
        else:
            await _once(Agent(participant, link, patience=given["patience"]))
    except CoblockError as error:
        if results.owed or results.latest is None:
            _give_up(participant, results, "agent-failed", str(error))
        raise
    except asyncio.CancelledError:
        if results.owed:
            _give_up(participant, results, "interrupted", "The agent was stopped.")
        raise
    finally:
        if journal:
            journal.close()
    if results.unwritten and not stay:
        raise InputError(f"Cannot write the result in {out}: {results.unwritten}.")
    assert results.latest
    return results.latest


def _source(block: Source | FilePath) -> Source:
    return block_source(os.fspath(block), Path()) if isinstance(block, str | os.PathLike) else block


def _give_up(participant: Participant | None, results: ResultKeeper, status: str, why: str) -> None:
    with contextlib.suppress(BlockFailure):  # a result that cannot be written has been logged
        if participant:
            participant.end(m.Stop(status, why), told=False)
        else:
            results.ended(m.Stop(status, why), None)


async def _once(agent: Agent) -> None:
    try:
        stop = await agent.serve()
    except BlockFailure as failure:
        raise failure.for_owner() from None
    note("ended", stop.message or "The run ended.", run_id=stop.run_id, status=stop.status)


async def _stay(
    participant: Participant,
    credentials: Credentials,
    link: Link,
    results: ResultKeeper,
    patience: float,
) -> None:
    """Mistakes end it only before its first run: after that, nobody may be there to restart it."""
    first = True
    while not results.satisfied:
        try:
            if not first:
                note("idle", f"Waiting for the next run of the coordinator {link.describe()}.")
                link, participant.guard, revision = await _next_coordinator(credentials)
                if revision < m.REVISION:  # it will not ask for this run's blocks
                    participant.drop_blocks()
            first = False
            await _once(Agent(participant, link, patience=patience))
        except CoblockError as error:
            first = False
            silence = isinstance(error, Silence)
            if not (silence or results.has_served):
                raise
            if results.owed or not silence:
                warn("failed", str(error))
                _give_up(participant, results, "agent-failed", str(error))
            if not (silence or results.satisfied):
                await credentials.changed(_RETRY_SECONDS)


async def _next_coordinator(credentials: Credentials) -> tuple[Link, Guard, int]:
    """Wait for one, under whatever the key and the peers are by then. Also gives its revision."""
    while True:
        link, guard = credentials.read()
        knocking = asyncio.create_task(knock(link))
        watching = asyncio.create_task(credentials.changed(math.inf))
        try:
            await asyncio.wait([knocking, watching], return_when=asyncio.FIRST_COMPLETED)
        finally:
            knocking.cancel()
            watching.cancel()
            await asyncio.wait([knocking, watching])
        if not knocking.cancelled() and not credentials.have_changed():
            answer = knocking.result()  # the agent will hear a refusal too, and report it
            return link, guard, answer if isinstance(answer, int) else m.REVISION
