"""`audit`: from a run file and records to what can be said of each run."""

import asyncio
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from coblock.audit.evidence import Evidence, collect
from coblock.audit.replay import PUBLICATION, Departure, Rerun, Script, rerun
from coblock.audit.tolerance import judged, relative
from coblock.coordinator.options import IN_RUN_FILE, FilePath
from coblock.coordinator.problem.couplings import Agree, Coupling
from coblock.protocols.errors import InputError, counted, listing
from coblock.protocols.events import unlogged
from coblock.protocols.records.chain import Damaged
from coblock.protocols.records.entries import Declared, Ended, Interrupted, Published, Waited
from coblock.protocols.version import VERSION
from coblock.protocols.wire.codec import Malformed, pack, unpack
from coblock.runfile import COUPLING_KINDS, RunFile, read_run_file

T = TypeVar("T")


@dataclass
class Finding:
    """Of one run. Its verdict is "unknown" if a record is lacking, or the run is not covered."""

    run_id: str
    label: str
    verdict: Literal["followed", "departed", "unknown"]
    message: str
    exchange: int | None = None  # the first that did not follow
    parties: list[str] = field(default_factory=list)  # who it was sent to
    exchanges: int = 0  # that were checked
    largest_gap: float = 0.0  # of a number in an order, relative to its vector
    status: str = ""  # the result that follows from the parties' answers
    prices: dict[str, Any] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    restarts: dict[str, list[str]] = field(default_factory=dict)  # each party's own account
    declared: list[str] = field(default_factory=list)  # what rests on the coordinator's word


def audit(run_file: FilePath, *records: FilePath, run: str | None = None) -> list[Finding]:
    """Rerun the coordinator of `run_file` on `records`, which are files or folders.

    `run` is the id or the label of the one run to audit. Raises `InputError` for a file that is
    missing or damaged.
    """
    plan = read_run_file(Path(run_file))
    runs = collect(plan, map(Path, records), run)
    with ThreadPoolExecutor(1) as thread:  # the caller may be inside an event loop
        return [thread.submit(_finding, plan, own).result() for own in runs]


def _finding(plan: RunFile, evidence: Evidence) -> Finding:
    label = next((record.heading.label for record in evidence.records), "")
    finding = Finding(evidence.run_id, label, "followed", "")
    try:
        script = _script(plan, evidence)
        with unlogged():
            found = asyncio.run(judged(partial(rerun, script, evidence)))
        if not found.departure:
            _check_ends(script, evidence)
    except InputError as error:
        finding.verdict, finding.message = "unknown", str(error)
        return finding
    finding.exchanges, finding.left_out, finding.restarts = (
        found.exchanges,
        found.left_out,
        found.restarts,
    )
    finding.declared = list(_declared(script, evidence, found))
    if found.departure:
        _blame(finding, found, found.departure, evidence)
        return finding
    finding.largest_gap = max(map(relative, found.gaps.values()), default=0.0)
    if found.result:
        finding.status, finding.prices = found.result.status.value, found.result.prices
    exactness = f"to within {finding.largest_gap:.0e}" if found.gaps else "bit for bit"
    finding.message = (
        f"Every order followed from the totals and the run file, {exactness}: "
        f"{counted(found.exchanges, 'exchange')}."
    )
    return finding


def _blame(finding: Finding, found: Rerun, departure: Departure, evidence: Evidence) -> None:
    assert evidence.coordinator
    whom = f", sent to {listing(map(repr, departure.parties), 20)}," * bool(departure.parties)
    number = found.rounds.get(departure.exchange)
    where = f"Exchange {departure.exchange}{f' (round {number})' * bool(number)}{whom}"
    if departure.exchange == PUBLICATION:
        where = f"The result{whom}"
    else:
        finding.exchange = departure.exchange
    finding.verdict, finding.parties = "departed", departure.parties
    finding.message = f"{where} does not follow from the totals and the run file: {departure.how}."
    if (theirs := evidence.coordinator.heading.coblock) != VERSION:
        finding.verdict = "unknown"
        finding.message += f" But this is coblock {VERSION}: audit it with {theirs}, which ran it."


def _script(plan: RunFile, evidence: Evidence) -> Script:
    if not (record := evidence.coordinator):
        raise Damaged("The coordinator's record is missing.")
    entries = [record[index] for index in range(1, len(record))]

    def every(kind: type[T]) -> list[T]:
        return [entry for entry in entries if isinstance(entry, kind)]

    if not every(Declared):
        raise record.damage("is cut short, before its declaration")
    declared, waits = every(Declared)[0], every(Waited)
    if differing := sorted(plan.agents.keys() ^ set(declared.agents)):
        names = listing(map(repr, differing))
        raise InputError(f"Its agents are not those of {plan.path}: see {names}.")
    present: set[str] = set()
    for wait in waits:
        present = set(wait.blocks) or present
        if wait.exchange and not wait.status and (lacking := present - evidence.parties.keys()):
            raise Damaged(f"The record of agent {listing(map(repr, sorted(lacking)))} is missing.")
    try:
        options = unpack(declared.options, dict[str, Any])
        couplings = {name: _coupling(*own) for name, own in declared.couplings.items()}
        if not options.keys() <= {*IN_RUN_FILE, "parameters"}:
            raise KeyError
        own_options = dict(options.get("method_options", {}))
    except (Malformed, KeyError, TypeError, ValueError):
        raise record.damage("has a malformed declaration") from None
    if options.get("method", "") is None:
        name = own_options.get("name")
        raise InputError(f"The audit does not cover {name!r}, a method of the coordinator's own.")
    if options.get("method", "auto") == plan.options.get("method", "auto"):
        options["method_options"] = own_options | dict(plan.options.get("method_options", {}))
    published = {os.fspath(record.path): own for own in every(Published)}
    published |= {os.fspath(path): own for path, own in evidence.results.items()}
    ended = next(iter(every(Ended)), None)
    couplings |= plan.couplings
    return Script(plan, declared, couplings, options, waits, every(Interrupted), published, ended)


def _coupling(key: str, c: Any) -> Coupling:
    return Agree() if key == Agree.key else COUPLING_KINDS[key](c)


def _check_ends(script: Script, evidence: Evidence) -> None:
    """Only a party that the coordinator has lost may have a record that just stops."""
    gone = {name for wait in script.waits for name in wait.missing}
    for name, record in evidence.parties.items():
        if script.ended and name not in gone and not isinstance(record[-1], Ended):
            raise record.damage("has no end: it is cut short, or its agent is still in the run")


def _declared(script: Script, evidence: Evidence, found: Rerun) -> Iterator[str]:
    plan, declared = script.plan, script.declared
    for name, (key, c) in declared.couplings.items():
        shown = f"{key} {np.array2string(c, threshold=8, separator=', ')}"
        if (stated := plan.couplings.get(name)) is None:
            yield f"Coupling {name!r} is not in the run file. It declares {shown}."
        elif stated.key != key or not np.array_equal(stated.c, c):
            yield (
                f"The coordinator declares {shown} for {name!r}, which is not the run file's. "
                "Each run must be audited with the run file that it had."
            )
    for name, value in unpack(declared.options, dict[str, Any]).items():
        if value and pack(value) != pack(plan.options.get(name, "auto")) and name != "privacy":
            yield f"The coordinator declares {name} = {value!r:.200}, which the run file does not."
    if declared.files.get("checkpoint") and not declared.rolling:
        yield "The coordinator resumed from a checkpoint of its own."
    elif declared.files.get("warm") or declared.start:
        yield "The coordinator started warm, from prices of its own."
    if script.waits and script.waits[0].muster:
        yield f"The masks are those of run {declared.earlier_run}, which needs its own audit."
    for wait in script.waits:
        if wait.status and not wait.missing.keys() & found.left_out.keys():
            where = f"exchange {wait.exchange}" if wait.exchange else "its wait for the parties"
            yield f"The coordinator broke off {where} as {wait.status}. {wait.message}".strip()
    for interruption in script.interruptions:
        yield f"The coordinator's user ended the run after round {interruption.round}."
    for name in sorted(found.answering & found.left_out.keys()):
        yield f"Agent {name!r} was left out, though its record has an answer to its last question."
    if not script.ended:
        yield "The coordinator's record has no end: it was killed, or is still running."
    if unsigned := [
        own.heading.party or "the coordinator" for own in evidence.records if not own.heading.key
    ]:
        yield f"The records of {listing(unsigned)} are not signed, as the run has no keys."
