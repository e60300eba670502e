"""The coordinator's record: what its orders follow from, besides the run file and the totals."""

import asyncio
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coblock.coordinator.membership.blame import blamed_by
from coblock.coordinator.membership.roster import Roster
from coblock.coordinator.options import IN_RUN_FILE
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.result import Round, RunResult
from coblock.coordinator.state.row_prices import RowPrices
from coblock.coordinator.status import Halt, Status
from coblock.protocols.errors import writing
from coblock.protocols.events import warn
from coblock.protocols.keys import KeyPair
from coblock.protocols.records.chain import Writer, file_name
from coblock.protocols.records.entries import Declared, Ended, Entry, Interrupted, Published, Waited
from coblock.protocols.wire.codec import pack

CANCELLED, FAILED = "cancelled", "failed"


def _declare(
    roster: Roster, couplings: Mapping[str, Coupling], options: Mapping[str, Any]
) -> Declared:
    """`options` are those of the solve, with its method still a name if it was given as one."""
    stated = {name: options[name] for name in (*IN_RUN_FILE, "parameters") if name in options}
    if not isinstance(method := stated.get("method", "auto"), str):
        stated |= {"method": None, "method_options": {"name": method.name}}
    paths = {name: Path(options[name]) for name in ("checkpoint", "warm") if options.get(name)}
    start = options.get("start") and options["start"]._resumption
    return Declared(
        list(roster.everyone),
        {name: (coupling.key, coupling.c) for name, coupling in couplings.items()},
        pack(stated),
        {name: path.read_bytes() if path.is_file() else b"" for name, path in paths.items()},
        len({path.resolve() for path in paths.values()}) < len(paths),
        pack(RowPrices.of(start)) if start else b"",
        roster.terms.run_id,
    )


def start_from(prices: RowPrices) -> RunResult:
    return RunResult(status=Status.OPTIMAL, message="", _resumption=prices.resumption())


class CoordinatorRecord:
    def __init__(self, folder: Path, keys: KeyPair | None, run_id: str, label: str) -> None:
        self._folder, self._keys, self._run = folder, keys, (run_id, label)
        self._writer: Writer | None = None

    def begin(
        self, roster: Roster, couplings: Mapping[str, Coupling], options: Mapping[str, Any]
    ) -> None:
        declared = _declare(roster, couplings, options)
        self._roster, path = roster, self._folder / file_name(self._run[0], None)
        with writing(path):
            self._folder.mkdir(parents=True, exist_ok=True)
            self._writer = Writer(path, self._keys, None, *self._run)
            self._writer.add(declared)

    def waited(self, exchange: int, error: BaseException | None) -> None:
        entry, roster = Waited(exchange), self._roster
        if error:
            other = CANCELLED if isinstance(error, asyncio.CancelledError) else FAILED
            entry.status = error.status.value if isinstance(error, Halt) else other
            entry.message, entry.missing = str(error), blamed_by(error)
        elif not exchange:
            entry.blocks = {name: member.blocks or () for name, member in roster.members.items()}
            entry.muster = roster.masking.mustered if roster.masking else b""
        self._add(entry)

    def declarable(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The driver's options, such that it depends on nothing that the record lacks."""
        callback, start = options.get("callback"), options.get("start")

        def watched(latest: Round) -> object:
            if (stop := callback and callback(latest)) is True or stop is np.True_:
                self._add(Interrupted(latest.number))
            return stop

        start = start_from(RowPrices.of(start._resumption)) if start and start._resumption else None
        return {**options, "callback": watched, "start": start}

    def end(self, result: RunResult | None) -> None:
        if result:
            self._add(published(result))
        self._add(Ended(result.status.value, result.message) if result else Ended(FAILED, ""))

    def _add(self, entry: Entry) -> None:
        """As with its checkpoint, a full disk does not end the run. An audit will find it cut."""
        try:
            if self._writer:
                self._writer.add(entry)
        except OSError as error:
            self._writer = None
            warn("unrecorded", f"Cannot write the record in {self._folder}: {error.strerror}.")


def published(result: RunResult) -> Published:
    prices = {name: own for name, own in result.prices.items() if isinstance(own, np.ndarray)}
    return Published(result.status.value, result.rounds, result.objective, prices, result.left_out)
