"""What a party takes home from a run, and the file that keeps the latest."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec

from coblock.agents.faults import BlockFailure
from coblock.agents.host import Outcome
from coblock.agents.oracle import BlockError
from coblock.files.export import file_stems
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError, writing
from coblock.protocols.events import note, timestamp, warn
from coblock.protocols.storage import replace_file
from coblock.protocols.wire.messages import Stop

VERSION = 1
_FORMAT = "coblock solution"
_LOST = "The run ended as optimal, but this agent was away at its close, and has no solution."


@dataclass(frozen=True)
class AgentResult:
    """What `serve` returns: how a run ended for one party.

    `status` and `message` tell how it ended; act on a solution only if `status` is "optimal".
    `run_id` and `label` are as in the coordinator's result, or empty if no coordinator gave any.
    `time` is when the result was made, in UTC. `blocks` has the status, cost, solution and prices
    of each block, by name. `solution`, `prices` and `cost` are those of its only block.
    """

    status: str
    message: str
    run_id: str
    time: str
    blocks: dict[str, Outcome]
    label: str = ""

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
        self.unwritten = ""  # why the file lacks the latest result
        self._name, self._callback = name, callback
        self._path = folder and _own_file(folder, name)
        self._final_run = self._path and _optimal_run(self._path)  # of an earlier life

    def opened(self, run_id: str, label: str) -> None:
        self.owed = self.has_served = True
        named = f"{run_id or 'without an id'}{f' ({label})' * bool(label)}"
        note("opened", f"Run {named} has begun.", run_id=run_id, label=label)
        if self._path and self._path.exists():  # a killed agent cannot write its failure
            self._write(
                self._result(Stop("running", "The run has not ended.", run_id, label), None)
            )

    def ended(self, stop: Stop, outcomes: Mapping[str, Outcome] | None) -> None:
        """Raises `BlockFailure` if the party is left without the answer that the run reached."""
        last = self.latest
        again = last is not None and not self.owed and last.run_id == stop.run_id
        if (
            last
            and again
            and last.status == "optimal"
            and not (outcomes and stop.status == "optimal")
        ):
            return  # it may have been acted on
        if lost := stop.status == "optimal" and not outcomes:
            stop = Stop("agent-failed", _LOST, stop.run_id, stop.label)
        result = self._result(stop, outcomes)
        self._write(result)
        self.latest, self.owed = result, False
        if self._callback and not (last and again and last.status == stop.status):
            self.satisfied |= self._callback(result) is True
        if lost or self.unwritten:
            reason = "it has lost its solution" if lost else "it cannot write its result"
            raise BlockFailure("", BlockError(reason + f" ({self.unwritten})" * (not lost)))

    def _result(self, stop: Stop, outcomes: Mapping[str, Outcome] | None) -> AgentResult:
        names = self.latest.blocks if self.latest else [self._name]
        blocks = dict(outcomes or {name: Outcome(stop.status, None, {}, {}) for name in names})
        return AgentResult(stop.status, stop.message, stop.run_id, timestamp(), blocks, stop.label)

    def _write(self, result: AgentResult) -> None:
        """A full disk is this party's own trouble. It ends neither the run nor the agent."""
        if not self._path or (result.run_id and result.run_id == self._final_run):
            return
        fields = {"format": _FORMAT, "version": VERSION, **vars(result)}
        data = msgspec.json.encode(fields, enc_hook=lambda array: array.tolist())
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(self._path, data, b"\n")
            self.unwritten = ""
        except OSError as error:
            self.unwritten = error.strerror or "an error"
            warn("unwritten", f"Cannot write {self._path}: {self.unwritten}.", run_id=result.run_id)
            with contextlib.suppress(OSError):
                if self._path.is_file():
                    self._path.unlink()  # it would pass for this run's


def _optimal_run(path: Path) -> str | None:
    with contextlib.suppress(OSError, msgspec.DecodeError, KeyError, TypeError):
        if (
            path.is_file()
            and (kept := msgspec.json.decode(path.read_bytes()))["status"] == "optimal"
        ):
            return str(kept["run_id"])
    return None


def _own_file(folder: Path, name: str) -> Path:
    path = folder / f"{file_stems([name])[name]}.json"
    with writing(path):
        folder.mkdir(parents=True, exist_ok=True)
        if path.exists():
            with open(path, "rb") as file:
                if f'"{_FORMAT}"'.encode() not in file.read(40):
                    path = path.with_suffix(".solution.json")  # in an export, that is its data
    return path.resolve()
