"""The real driver, method and stopping test, with the parties' records in place of the parties.

The totals are added up from the parties' own masked answers. Each question that the driver then
puts is compared with the one that the parties were sent, and it gets their answers to the latter.
"""

import contextlib
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from coblock.audit.comparison import Gap, Unlike, check_switches, gaps, order_gaps, own_gaps
from coblock.audit.declaration import CANCELLED, FAILED, published, start_from
from coblock.audit.evidence import Evidence, Testimony, Turn
from coblock.coordinator import methods
from coblock.coordinator.driver import Driver
from coblock.coordinator.membership.blame import blamed_by, blaming, error_of
from coblock.coordinator.membership.masking import Masking
from coblock.coordinator.membership.roster import Roster, Terms
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.result import RunResult
from coblock.coordinator.settings import Settings
from coblock.coordinator.state.row_prices import RowPrices
from coblock.coordinator.status import Halt, Status
from coblock.coordinator.totals import Totals
from coblock.files.sources import solve_options
from coblock.protocols.arrays import Floats, Ints
from coblock.protocols.errors import InputError
from coblock.protocols.records.entries import Declared, Ended, Interrupted, Published, Waited
from coblock.protocols.transport.memory import MemoryPort
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import pack, unpack
from coblock.runfile import RunFile, quorum_from

PUBLICATION = 2**62  # in place of an exchange's number: after all of them
_JITTER = 2.0**-50  # four times the spacing of doubles


@dataclass(frozen=True)
class Script:
    """What the coordinator's record declares, under what the run file states."""

    plan: RunFile
    declared: Declared
    couplings: dict[str, Coupling]
    options: dict[str, Any]
    waits: list[Waited]
    interruptions: list[Interrupted]
    published: dict[str, Published]  # by where it was
    ended: Ended | None


@dataclass
class Departure(Exception):
    exchange: int
    parties: list[str]
    how: str


# A place in the orders: the exchange, the party (none for what all share), what, and a count.
Place = tuple[int, str, str, int]


@dataclass
class Rerun:
    departure: Departure | None = None  # the first that no rounding explains
    gaps: dict[Place, Gap] = field(default_factory=dict)  # up to there
    result: RunResult | None = None
    exchanges: int = 0
    rounds: dict[int, int] = field(default_factory=dict)  # by exchange: the round that it is of
    asked: dict[int, list[str]] = field(default_factory=dict)  # by exchange: who it was sent to
    restarts: dict[str, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    answering: set[str] = field(default_factory=set)  # left out, though they had answered


class _Over(Exception):
    """The coordinator's record goes no further."""


class _Cut(Exception):
    """A party's does not. It carries the `Damaged`, which the driver would take for its own."""


async def rerun(script: Script, evidence: Evidence, jitter: int = 0) -> Rerun:
    """With a `jitter` other than 0, every total is moved in its last bits. Raises `Damaged`."""
    found = Rerun()
    roster = _Recorded(script, evidence, found)
    roster.masking = _Jittered(roster.ask, jitter)
    try:
        with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
            # An `InputError` or a cancellation ended the real run too, if nothing follows it.
            with contextlib.suppress(_Over, InputError, TimeoutError):
                found.result = await _driver(script, roster, Path(folder)).solve(roster)
            roster.check_ending()
    except _Cut as cut:
        raise cut.args[0] from None
    except Departure as departure:
        found.departure = departure
    except Exception as error:  # it is the coordinator's word, and may be anything
        raise InputError(
            f"The run cannot be rerun from what it declares: {error!r:.200}."
        ) from None
    finally:
        roster.close()
    found.restarts = {
        name: own.restarts for name, own in roster.testimonies.items() if own.restarts
    }
    found.left_out = roster.left_out
    return found


def _driver(script: Script, roster: "_Recorded", folder: Path) -> Driver:
    declared, options = script.declared, solve_options(script.plan, script.options)
    for name in "checkpoint", "warm":
        if name in declared.files:
            options[name] = path = folder / ("checkpoint" if declared.rolling else name)
            if declared.files[name]:
                path.write_bytes(declared.files[name])
    if declared.start:
        options["start"] = start_from(unpack(declared.start, RowPrices))
    stops = {own.round for own in script.interruptions}

    def callback(latest: Any) -> bool:
        roster.round = latest.number + 1
        return latest.number in stops

    settings = Settings(**options, callback=callback)
    method = methods.choose(settings.method, settings.method_options)
    return Driver(script.couplings, method, settings)


class _Jittered(Masking):
    def __init__(self, ask: Any, seed: int) -> None:
        super().__init__(ask)
        self._seed = seed

    async def totals(self, order: m.Order, vectors: Sequence[Floats]) -> Totals:
        found = await super().totals(order, vectors)
        if not self._seed:
            return found
        sums, by_row = ({n: self._moved(x) for n, x in own.items()} for own in vars(found).values())
        return Totals(sums, by_row)

    def _moved(self, numbers: Floats) -> Floats:
        """Equal numbers stay equal, and counts stay whole, as they would on another machine."""
        bits = np.abs(numbers).view(np.uint64) + np.uint64(self._seed)
        for _ in range(2):
            bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        factor = 1 + _JITTER * (bits / 2.0**63 - 1)
        return np.where(numbers == np.round(numbers), numbers, numbers * factor)


class _Recorded(Roster):
    """It never waits, so no timer of the driver's ever fires: the record says when one did."""

    def __init__(self, script: Script, evidence: Evidence, found: Rerun) -> None:
        super().__init__(MemoryPort(), dict.fromkeys(script.declared.agents), math.inf, math.inf)
        record = evidence.coordinator
        assert record
        self.open(
            Terms(evidence.run_id, record.heading.label, quorum=quorum_from(script.plan, True))
        )
        self.testimonies = {name: Testimony(own) for name, own in evidence.parties.items()}
        self.round = 1
        self._script, self._record, self._found = script, record, found
        self._inexact: set[str] = set()
        self._waits: Iterator[Waited] = iter(script.waits)

    def halt(self, reason: Any) -> None:
        """Only the record halts it."""

    async def gather(self) -> None:
        if not (wait := self._next_wait(0)):
            raise _Over
        if wait.status:
            raise self._cause(wait, {})
        if wait.blocks.keys() != self.members.keys():
            raise self._departure(self.members.keys() ^ wait.blocks.keys(), "it has other parties")
        self._inexact.clear()  # registers are numbered anew
        for name, blocks in wait.blocks.items():
            self.members[name].blocks = blocks
        if self.masking and not self._exchange:
            self.masking.mustered = wait.muster

    async def ask(
        self, questions: Mapping[str, tuple[m.Question, Ints | None]]
    ) -> dict[str, m.Reply]:
        self._exchange += 1
        self._found.rounds[self._exchange] = self.round
        turns = self._compare(questions)
        self._found.asked[self._exchange] = list(turns)
        answers = {name: turn.answer for name, turn in turns.items()}
        if not (wait := self._next_wait(self._exchange)):
            raise _Over
        if wait.status:
            raise self._cause(wait, answers)
        replies = {name: own for name in questions if isinstance(own := answers.get(name), m.Reply)}
        if silent := questions.keys() - replies.keys():
            for name in silent:
                testimony = self.testimonies[name]
                if not (testimony.next or isinstance(testimony.record[-1], Ended)):
                    where = f"is cut short, at exchange {self._exchange}"
                    raise _Cut(testimony.record.damage(where))
            raise self._departure(
                silent, "the run went on as if they had answered it, and they had not"
            )
        self._found.exchanges += 1
        return replies

    def check_ending(self) -> None:
        """Nothing was asked after the run's end, and nothing else was published than its result."""
        script, result = self._script, self._found.result
        asked_on = [name for name, own in self.testimonies.items() if own.next]
        told = {name: own.told for name, own in self.testimonies.items() if own.told}
        unused = next(self._waits, None)
        heard = any(end.status != m.LEFT_OUT for ends in told.values() for end in ends)
        if not (script.ended or unused) and (asked_on or heard):
            raise self._record.damage("is cut short: the parties' records go further")
        self._exchange += 1
        if asked_on or unused:
            raise self._departure(asked_on, "no order follows here, as the run is over")
        self._exchange = PUBLICATION
        for name, own in self.testimonies.items():
            if (label := own.record.heading.label) != self.terms.label:
                raise self._departure([name], f"it was given another label, {label!r:.60}")
        status = result.status if result else None
        for name, ends in told.items():
            if ends[0].status == "optimal" and (status != "optimal" or name in self.left_out):
                raise self._departure([name], "it was told 'optimal', which does not follow")
        for where, claimed in script.published.items():
            if not result:
                raise self._departure([], f"{where} has a result, and none follows")
            with self._comparing([]):
                self._note(where, list(gaps(where, published(result), claimed)))

    def _compare(self, questions: Mapping[str, tuple[m.Question, Ints | None]]) -> dict[str, Turn]:
        """Check all that the parties were sent in this exchange. Returns each one's last turn."""
        last: dict[str, Turn] = {}
        wrong: dict[str, list[str]] = {}
        for name, testimony in self.testimonies.items():
            try:
                own = self._own_gaps(name, testimony.take(self._exchange), questions, last)
                self._note(name, own)
            except Unlike as unlike:
                wrong.setdefault(str(unlike), []).append(name)
        for how, names in wrong.items():
            raise self._departure(names, how)
        sent = {n: q for n, turn in last.items() if isinstance(q := turn.request.question, m.Step)}
        due = {name: q for name in sent if isinstance(q := questions[name][0], m.Step)}
        if any((due[n].order, due[n].proof) != (q.order, q.proof) for n, q in sent.items()) or any(
            due[name].rows.tobytes() != own.rows.tobytes() for name, own in sent.items()
        ):
            self._compare_steps(due, sent)
        if self._inexact and due:
            with self._comparing(list(sent)):
                check_switches(next(iter(due.values())), self._inexact)
        return last

    def _own_gaps(
        self,
        name: str,
        turns: list[Turn],
        questions: Mapping[str, tuple[m.Question, Ints | None]],
        last: dict[str, Turn],
    ) -> list[Gap]:
        found: list[Gap] = []
        asked = False  # in the agent's present life
        for turn in turns:
            request = turn.request
            if turn.too_late or name not in questions or request.exchange != self._exchange:
                raise Unlike("no such order follows for them")
            expected, positions = questions[name]
            if turn.joined:
                if pack(turn.joined.blocks) != pack(self.members[name].blocks):
                    raise Unlike(
                        "the coordinator declares other blocks for them than they announced"
                    )
                self.restarts += self._exchange > 1
                asked = False
                if not isinstance(expected, m.Prepare):  # the opening that it has missed
                    found += own_gaps(self._openings[name], request.question)
                    last.pop(name, None)
                    if isinstance(turn.answer, m.Fault):
                        last[name] = turn
                    continue
            if asked:
                raise Unlike("they were asked more than once, though they had not restarted")
            if pack(positions) != pack(request.blocks):
                raise Unlike("it is put to other blocks")
            found += own_gaps(expected, request.question)
            last[name], asked = turn, True
            if isinstance(expected, m.Step) and turn is not turns[-1]:
                assert isinstance(request.question, m.Step)
                found += order_gaps(expected, request.question)
        return found

    def _compare_steps(self, due: Mapping[str, m.Step], sent: Mapping[str, m.Step]) -> None:
        """They may differ from what follows by rounding, but not from each other by a bit."""
        assert self.masking
        alike: dict[tuple[bytes, bytes], list[str]] = {}
        for name, step in sent.items():
            if len(step.proof) != len(due[name].proof):
                raise self._departure([name], "it has another proof")
            root = self.masking.incidence.root_of(name, step)
            alike.setdefault((step.order, root), []).append(name)
        first = next(iter(sent))
        usual = due[first].order, self.masking.incidence.root_of(first, due[first])
        if len(alike) > 1:
            most = alike.get(usual) or max(alike.values(), key=len)
            raise self._departure(sent.keys() - most, "it is not what the others were sent")
        with self._comparing(list(sent)):
            self._note("", order_gaps(due[first], sent[first]))

    def _next_wait(self, exchange: int) -> Waited | None:
        wait = next(self._waits, None)
        if wait and wait.exchange != exchange:
            raise self._departure(self.members, "the coordinator's record has another wait here")
        return wait

    def _cause(self, wait: Waited, answers: Mapping[str, m.Reply | m.Fault | None]) -> Exception:
        """A coordinator may end a run, or blame a party, at any time. It may not invent a fault
        that the method would go on from, or a verdict."""
        if not wait.missing.keys() <= self.members.keys():
            return self._departure([], "it blames parties that are not in the run")
        for name in wait.missing:
            if isinstance(answer := answers.get(name), m.Fault):
                if blamed_by(error := error_of(name, answer)) == wait.missing:
                    return error
            elif answer:
                self._found.answering.add(name)
        if wait.status == CANCELLED:
            return TimeoutError()
        if wait.status == FAILED:
            return blaming(InputError(wait.message), wait.missing)
        allowed = {Status.AGENT_FAILED, Status.INTERRUPTED}
        if self._script.options.get("time_limit"):
            allowed.add(Status.TIME_LIMIT)
        if wait.status not in allowed:
            if wait.missing and not wait.exchange:  # a block that could not be built
                return blaming(Halt(Status.AGENT_FAILED, wait.message), wait.missing)
            return self._departure([], f"it is broken off as {wait.status!r:.40}, with no cause")
        return blaming(Halt(Status(wait.status), wait.message), wait.missing)

    def _note(self, whose: str, found: list[Gap]) -> None:
        seen: dict[str, int] = {}
        for gap in found:
            self._inexact.add(gap.what)
            seen[gap.what] = seen.get(gap.what, 0) + 1
            self._found.gaps[self._exchange, whose, gap.what, seen[gap.what]] = gap

    @contextlib.contextmanager
    def _comparing(self, parties: list[str]) -> Iterator[None]:
        try:
            yield
        except Unlike as unlike:
            raise self._departure(parties, str(unlike)) from None

    def _departure(self, parties: Any, how: str) -> Departure:
        return Departure(self._exchange, sorted(parties), how)
