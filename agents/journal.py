"""A party's records: what it was told and what it sent, in a file for each masked run."""

import contextlib
import threading
from pathlib import Path

from coblock.agents.faults import BlockFailure
from coblock.agents.masked.guard import Guard
from coblock.agents.oracle import BlockError
from coblock.protocols.errors import writing
from coblock.protocols.events import warn
from coblock.protocols.keys import KeyPair
from coblock.protocols.records.chain import Damaged, Record, Writer, file_name, plain_name
from coblock.protocols.records.entries import Asked, Ended, Entry
from coblock.protocols.storage import exclusive
from coblock.protocols.wire import messages as m

_MOST_HELD = 16


class Journal:
    """`close` it when the agent ends. If it is killed, its next life ends the open record."""

    def __init__(self, folder: Path, name: str, keys: KeyPair | None) -> None:
        self._folder, self._name, self._keys = folder, name, keys
        self._marker = folder / f".{plain_name(name)}.open"  # names the record that is open
        self._run: tuple[str, str] | None = None
        self._writer: Writer | None = None
        # An agent without peers cannot tell that a run is masked until it is asked so.
        self._held: list[Entry] | None = None
        self._lock, self._claim = threading.RLock(), contextlib.ExitStack()
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        taken = f"Another agent called {name!r} keeps its records in {folder}."
        self._claim.enter_context(exclusive(self._marker, taken))
        with contextlib.suppress(OSError, ValueError):
            self._end_last_life(folder / Path(self._marker.read_text()).name)

    def open(self, run_id: str, label: str, guard: Guard) -> None:
        with self._lock:
            self._run, self._keys, self._writer = (run_id, label), guard.keys, None
            self._held = [] if guard.peers is None else None

    def add(self, run_id: str, entry: Entry) -> None:
        """Raises `BlockFailure` if it cannot, so that nothing is answered off the record."""
        with self._lock:
            if self._run is None or self._run[0] != run_id:
                raise BlockFailure("", BlockError("the run has ended"))
            masked = isinstance(entry, Asked) and isinstance(entry.request.question, m.Masked)
            if self._held is not None and not masked:
                self._held += [entry] * (len(self._held) < _MOST_HELD)
                return
            try:
                self._write(self._run, entry)
            except (OSError, Damaged) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is damaged"
                reason = f"it cannot write its record ({cause})"
                raise BlockFailure("", BlockError(reason)) from None

    def end(self, ending: Ended) -> None:
        with self._lock:
            run, self._run = self._run, None
            try:
                if run and self._held is None:
                    self._write(run, ending)
                    self._marker.unlink(missing_ok=True)
                elif run and self._held:
                    warn("unrecorded", f"Run {run[0]} was not masked, so it has no record.")
            except (OSError, Damaged) as error:
                warn("unrecorded", f"Cannot end the record in {self._folder}: {error}")

    def close(self) -> None:
        self._claim.close()

    def _write(self, run: tuple[str, str], entry: Entry) -> None:
        if self._writer is None:
            path = self._folder / file_name(run[0], self._name)
            self._marker.write_text(path.name)
            self._writer = Writer(path, self._keys, self._name, *run)
        held, self._held = self._held or [], None
        for each in (*held, entry):
            self._writer.add(each)

    def _end_last_life(self, path: Path) -> None:
        record = Record(path)
        if not isinstance(record[-1], Ended):
            writer = Writer(path, self._keys, self._name, record.heading.run_id)
            writer.add(Ended("agent-failed", "The agent was killed."))
        self._marker.unlink()
