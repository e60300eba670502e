"""What a party takes home from a run, and the file that keeps the latest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from coblock.agents.host import Outcome
from coblock.files.export import file_stems
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError, writing
from coblock.protocols.events import note, timestamp
from coblock.protocols.storage import replace_file
from coblock.protocols.wire.messages import Stop

VERSION = 1
_FORMAT = "coblock solution"


@dataclass(frozen=True)
class AgentResult:
    """What `serve` returns: how a run ended for one party.

    `status` and `message` tell how it ended; act on a solution only if `status` is "optimal".
    `run_id` is as in the coordinator's result, or empty if no coordinator gave one, and `time` is
    when the result was made, in UTC. `blocks` has the status, cost, solution and prices of each
    block, by name. `solution`, `prices` and `cost` are those of the agent's only block.
    """

    status: str
    message: str
    run_id: str
    time: str
    blocks: dict[str, Outcome]

    @property
    def solution(self) -> Payload:
        return self._only().solution

    @property
    def prices(self) -> dict[str, Floats]:
        return self._only().prices

    @property
    def cost(self) -> float | None:
        return self._only().cost

    def _only(self) -> Outcome:
        if len(self.blocks) != 1:
            raise InputError(f"This agent has {len(self.blocks)} blocks: look in `blocks`.")
        return next(iter(self.blocks.values()))


class ResultKeeper:
    """Sees to it that every run gets a result, and that the file never shows an earlier run's."""

    def __init__(
        self, name: str, folder: Path | None, callback: Callable[[AgentResult], object] | None
    ) -> None:
        self.latest: AgentResult | None = None
        self.owed = False  # a run has begun, and has no result yet
        self.has_served = False
        self.satisfied = False  # the callback wants no more runs
        self._name, self._callback = name, callback
        self._run_id = ""
        self._path = folder and _own_file(folder, name)

    def opened(self, run_id: str) -> None:
        self._run_id, self.owed, self.has_served = run_id, True, True
        note("opened", f"Run {run_id or 'without an id'} has begun.", run_id=run_id)
        if self._path and self._path.exists():  # a killed agent cannot write its failure
            self._write(self._unsolved("running", "The run has not ended."))

    def settled(self, outcomes: Mapping[str, Outcome]) -> None:
        status = next(iter(outcomes.values())).status
        message = f"The run ended as {status}."
        self._record(AgentResult(status, message, self._run_id, timestamp(), dict(outcomes)))

    def stopped(self, stop: Stop) -> None:
        """The coordinator has the last word, even on a run that was settled here."""
        latest, self._run_id = self.latest, stop.run_id or self._run_id
        if latest and self._is_recorded(stop.status):
            self.latest = replace(latest, message=stop.message)
        else:
            self.failed(stop.status, stop.message)

    def failed(self, status: str, message: str) -> None:
        self._record(self._unsolved(status, message))

    def between_runs(self) -> None:
        self._run_id = ""

    def _is_recorded(self, status: str) -> bool:
        last = self.latest and (self.latest.run_id, self.latest.status)
        return not self.owed and last == (self._run_id, status)

    def _unsolved(self, status: str, message: str) -> AgentResult:
        names = self.latest.blocks if self.latest else [self._name]
        blocks = {name: Outcome(status, None, {}, {}) for name in names}
        return AgentResult(status, message, self._run_id, timestamp(), blocks)

    def _record(self, result: AgentResult) -> None:
        again = self._is_recorded(result.status)  # as when another agent restarts at the close
        self._write(result)
        self.latest, self.owed = result, False
        if self._callback and not again and self._callback(result) is True:
            self.satisfied = True

    def _write(self, result: AgentResult) -> None:
        """Atomically, since other programs read it at any moment."""
        if not self._path:
            return
        fields = {"format": _FORMAT, "version": VERSION, **vars(result)}
        data = msgspec.json.encode(fields, enc_hook=lambda array: array.tolist()) + b"\n"
        with writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(self._path, data)


def _own_file(folder: Path, name: str) -> Path:
    path = folder / f"{file_stems([name])[name]}.json"
    with writing(path):
        folder.mkdir(parents=True, exist_ok=True)
        if path.exists():
            with open(path, "rb") as file:
                if f'"{_FORMAT}"'.encode() not in file.read(40):
                    path = path.with_suffix(".solution.json")  # in an export, that is its data
    return path.resolve()
