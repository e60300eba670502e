"""`serve`: being one party of a run that somebody else coordinates, once or run after run."""

import asyncio
import concurrent.futures
import itertools
import os
import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, TypedDict, Unpack

from coblock._runtime.background import BackgroundLoop
from coblock.agents.agent import REDIAL_BEATS, Agent, Refused
from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure
from coblock.agents.loading import Source, check_name
from coblock.agents.masked.guard import Guard
from coblock.agents.worker import ThreadWorker
from coblock.coordinator.options import FilePath, Option, declared
from coblock.coordinator.settings import completed
from coblock.files.sources import block_source
from coblock.options import PATIENCE, listing_options
from coblock.protocols.errors import CoblockError, InputError, NetworkError
from coblock.protocols.events import note, warn
from coblock.protocols.keys import is_key, load_keys
from coblock.protocols.timing import BEAT_SECONDS
from coblock.protocols.transport.addresses import to_dial
from coblock.protocols.transport.ends import Link
from coblock.protocols.transport.zeromq import ZmqLink
from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m
from coblock.runfile import guard_from, read_run_file
from coblock.serving.agent_result import AgentResult, ResultKeeper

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
    patience, out = given["patience"], given["out"]
    check_name(name)
    results = ResultKeeper(name, None if out is None else Path(out), options.get("callback"))
    results.owed = not options.get("stay")
    # For a block that is not built anew: an abandoned solve must end before the next run's begins.
    worker = ThreadWorker(name)
    try:
        if isinstance(block, str | os.PathLike):
            block = block_source(os.fspath(block), Path())
        link, guard = _terms(name, connect, options)
        agent = partial(
            Agent,
            name,
            {name: block},
            link,
            disclosure=Disclosure(cost=options.get("reveal_cost", False)),
            guard=guard,
            patience=patience,
            worker=None if callable(block) else worker,
            opened=results.opened,
            settled=results.settled,
            stopped=results.stopped,
        )
        await (_stay(agent, link, results) if options.get("stay") else _once(agent()))
    except CoblockError as error:
        if results.owed or results.latest is None:
            results.failed("agent-failed", str(error))
        raise
    except asyncio.CancelledError:
        if results.owed:
            results.failed("interrupted", "The agent was stopped.")
        raise
    finally:
        worker.close()
    assert results.latest
    return results.latest


async def _once(agent: Agent) -> None:
    try:
        stop = await agent.serve()
    except BlockFailure as failure:
        kind = InputError if failure.kind == "input" else CoblockError
        raise kind(f"Block {failure.block!r}: {failure}") from None
    note("ended", stop.message or "The run ended.", run_id=stop.run_id, status=stop.status)


async def _stay(agent: Callable[[], Agent], link: Link, results: ResultKeeper) -> None:
    """Mistakes end it only before its first run: after that, nobody may be there to restart it."""
    while True:
        try:
            await _once(agent())
        except CoblockError as error:
            silence = isinstance(error, NetworkError) and not isinstance(error, Refused)
            if not (silence or results.has_served):
                raise
            if results.owed or not silence:
                warn("failed", str(error))
                results.failed("agent-failed", str(error))
            if not (silence or results.satisfied):
                await asyncio.sleep(_RETRY_SECONDS)
        if results.satisfied:
            return
        results.between_runs()
        note("idle", f"Waiting for the next run of the coordinator {link.describe()}.")
        await _next_coordinator(link)


async def _next_coordinator(link: Link) -> None:
    """Wait for one, so that the block is built from the data of the day on which it is needed."""
    found, beat = asyncio.Event(), codec.encode(m.Beat(secrets.randbits(63)))

    def receive(data: bytes) -> None:
        try:
            if isinstance(codec.decode_from_coordinator(data), m.Rejoin):
                found.set()  # the last one, on its way out, would say `Stop`
        except codec.WrongVersion:
            found.set()
        except codec.Malformed:
            return

    link.open(receive, lambda refusal: found.set())  # the agent will hear it too, and report it
    waiting = asyncio.create_task(found.wait())
    try:
        for beats in itertools.count(1):
            link.send(beat)
            if (await asyncio.wait([waiting], timeout=BEAT_SECONDS))[0]:
                return
            if beats % REDIAL_BEATS == 0:
                link.redial()
    finally:
        waiting.cancel()
        link.close()


def _terms(name: str, address: str, options: ServeOptions) -> tuple[ZmqLink, Guard]:
    key, peers, coordinator_key = (
        options.get("key"),
        options.get("peers"),
        options.get("coordinator_key"),
    )
    pair, stored = (None, None) if key is None else load_keys(Path(key))
    guard = Guard(pair)
    if peers is not None:
        plan = read_run_file(Path(peers))
        guard, stored = guard_from(plan, name, pair), plan.coordinator_key or stored
    if pair is None:
        if coordinator_key:
            raise InputError("--coordinator-key needs this agent's own --key too.")
        return ZmqLink(to_dial(address)), guard
    if not is_key(theirs := coordinator_key or stored or ""):
        raise InputError(
            "Give --coordinator-key the 64 hex digits of the run file's coordinator_key."
        )
    return ZmqLink(to_dial(address), pair, theirs), guard
