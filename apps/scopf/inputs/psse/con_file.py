"""PSS/E's .con lists of contingencies, matched to the case.

A contingency that cannot be modelled whole is skipped with its reason, never studied in part.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Load
from coblock.apps.grid.lookup import among_twins
from coblock.apps.grid.readers.psse.fields import unquoted
from coblock.apps.scopf.inputs.listed import NO_EFFECT, Listed
from coblock.apps.scopf.inputs.psse.rules import RULE, expand
from coblock.apps.scopf.inputs.psse.statements import (
    ENDS,
    MODES,
    WORD,
    Finder,
    NotStudied,
    Statement,
    statements,
    up_to_end,
)
from coblock.apps.scopf.inputs.psse.subsystems import OPENINGS, Subsystems

_OFF = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_AT_BUS = rf"(?:({WORD}) )?(?:FROM|AT) (?:BUS )?({WORD})"
_UNMODELLED = {
    "CLOSE ADD CONNECT RECONNECT UNBLOCK": "switches something on",
    "SET CHANGE ALTER MODIFY INCREASE RAISE DECREASE REDUCE MOVE": "changes an amount",
}


def read_con(path: Path, case: Case) -> tuple[list[Listed], list[str]]:
    """The contingencies, and notes."""
    reader = _Reader(path, case)
    return reader.read(), list(dict.fromkeys(reader.notes))


class _Reader:
    def __init__(self, path: Path, case: Case) -> None:
        self._path, self._case, self._finder = path, case, Finder(case)
        self._subsystems = Subsystems(self._finder, path)
        self._skipped: set[int] = set()  # branches that no rule takes
        self._loads: dict[int, list[Load]] = {}
        for load in case.loads if case.loads is not None else _whole_loads(case):
            self._loads.setdefault(load.bus, []).append(load)
        self.notes = self._subsystems.notes

    def read(self) -> list[Listed]:
        lines, found = statements(self._path), list[Listed | Statement]()
        for statement in lines:
            if statement.keyword == "CONTINGENCY":
                found += self._contingencies(statement, lines)
            elif statement.keyword in OPENINGS:
                self._subsystems.define(statement, lines, self._path)
            elif statement.match("SKIP"):
                self._skip(lines)
            elif statement.match("DEFAULT DISPATCH.*"):
                self._pass_dispatch(lines)
            elif statement.keyword not in MODES:
                found.append(statement)
        if not any(isinstance(own, Listed) or own.match(RULE) for own in found):
            raise InputError(f"{self._path} holds no CONTINGENCY, and no rule that makes one.")
        # Rules come last, as a SKIP or a subsystem may follow them.
        listed = [own for own in found if isinstance(own, Listed)]
        return listed + [e for own in found if isinstance(own, Statement) for e in self._rule(own)]

    def _contingencies(self, opening: Statement, lines: Iterator[Statement]) -> Iterator[Listed]:
        """One, and any that follow it with no END between."""
        listed = _named(opening)
        for statement in lines:
            if statement.keyword in ("END", "CONTINGENCY"):
                yield listed if listed.refusal or listed.takes_out else _refused(listed, NO_EFFECT)
                if statement.keyword == "END":
                    return
                listed = _named(statement)
                continue
            if statement.words[-1].upper() == "DISPATCH":
                self._pass_dispatch(lines)
                statement = Statement(statement.line, statement.words[:-1] or ["DISPATCH"])
            try:
                self._take_out(statement, listed)
            except NotStudied as reason:
                listed = _refused(listed, str(reason), statement)
        yield _refused(listed, "has no END, so the file may be cut short", opening)

    def _pass_dispatch(self, lines: Iterator[Statement]) -> None:
        list(up_to_end(lines))
        self.notes.append("the list's DISPATCH blocks are left out: units move within their ramps")

    def _take_out(self, statement: Statement, listed: Listed) -> None:
        finder, case = self._finder, self._case
        if found := statement.match(rf"{_OFF} BUS ({WORD})"):
            listed.buses.append(bus := finder.bus(found[1]))
            listed.branches.extend(finder.branches_at[bus])
        elif found := statement.match(rf"{_OFF} (?:UNIT|MACHINE|GEN|GENERATOR) {_AT_BUS}"):
            rows, own = finder.generators_at[finder.bus(found[2])], unquoted(found[1] or "")
            if (row := among_twins(case, "gen", rows, own or "1" * (len(rows) > 1))) is None:
                raise NotStudied("names a generator that the case lacks")
            listed.generators.append(row)
        elif found := statement.match(rf"{_OFF} (LOAD|SHUNT|SWSHUNT) {_AT_BUS}"):
            self._remove_load(found[1].lower(), found[2], finder.bus(found[3]), listed)
        elif found := statement.match(rf"{_OFF} THREEWINDING {ENDS}"):
            buses = [finder.bus(word) for word in found.groups()[:3] if word]
            rows = list(finder.whole.get(finder.branch(buses, found[4]), ()))
            if not (there := [row for row in rows if buses[0] in case.branch[row, :2]]):
                raise NotStudied("names a branch that the case lacks")
            listed.branches.extend(there)
        elif found := statement.match(rf"{_OFF} (?:BRANCH |LINE |TRANSFORMER |TIE )?{ENDS}"):
            self._open([finder.bus(own) for own in found.groups()[:3] if own], found[4], listed)
        elif found := statement.match(rf"{_OFF} (?:BRANCH|LINE|TRANSFORMER) ({WORD})"):
            rows = case.find("branch", unquoted(found[1]))
            if len(rows) != 1 and tuple(rows) not in case.windings:
                raise NotStudied("names a branch that the case lacks, or has several of")
            listed.branches.extend(rows)
        elif found := statement.match(r"BLOCK (?:TWOTERMDC|VSCDC|DC ?LINE) (.+)"):
            if not (rows := case.find("dcline", unquoted(found[1]))):
                raise NotStudied("names a DC line that the case lacks")
            if len(rows) > 1:
                raise NotStudied("names a DC line by a name that several have")
            listed.dc_lines.extend(rows)
        elif statement.match("BLOCK (MULTITERMDC|FACTS) .+"):
            raise NotStudied("blocks a device that the model lacks")
        else:
            for verbs, deed in _UNMODELLED.items():
                if statement.keyword in verbs.split():
                    raise NotStudied(f"does more than switch off, and {deed}")
            raise NotStudied("has a line that is not understood")

    def _open(self, buses: list[int], circuit: str | None, listed: Listed) -> None:
        finder, own = self._finder, unquoted(circuit or "1")
        for start, end in (buses[:2], buses[1::-1]):
            if (inner := self._case.multi_section_lines.get((start, end, own))) is not None:
                listed.inner_buses.extend(inner := [bus for bus in inner if bus])
                for pair in pairwise([start, *inner, end]):
                    if not (rows := finder.between.get(frozenset(pair))):
                        raise NotStudied("names a branch that the case lacks")
                    listed.branches.extend(rows)
                return
        row = finder.branch(buses, circuit)
        listed.branches.extend(finder.whole.get(row, (row,)))

    def _remove_load(self, kind: str, own: str | None, bus: int, listed: Listed) -> None:
        """Without an id, all of the bus's. A shunt counts by its conductance."""
        loads = [load for load in self._loads.get(bus, ()) if load.kind == kind]
        if own:
            loads = [load for load in loads if load.id.upper() == unquoted(own).upper()]
        if not loads and kind != "swshunt":
            raise NotStudied(f"names a {kind} that the case lacks")
        listed.loads.extend(load for load in loads if load.mw)

    def _skip(self, lines: Iterator[Statement]) -> None:
        for statement in up_to_end(lines):
            with suppress(NotStudied):  # what is not there needs no skipping
                if not (found := statement.match(rf"(?:BRANCH |LINE )?{ENDS}")):
                    self.notes.append(
                        f"a line of SKIP is not understood, so is not applied: {statement}"
                    )
                    continue
                buses = [self._finder.bus(word) for word in found.groups()[:3] if word]
                self._skipped.add(self._finder.branch(buses, found[4]))

    def _rule(self, statement: Statement) -> list[Listed]:
        try:
            if not (found := statement.match(RULE)):
                raise NotStudied("is a statement that is not known")
            inside = self._subsystems.named(statement.words[3 : -1 if found[4] else None])
            order, target = found[1].upper(), found[2].upper()
            made = expand(self._finder, order, target, inside, bool(found[4]), self._skipped)
            if not made:
                raise NotStudied("is a rule that finds nothing in service in its subsystem")
            return made
        except NotStudied as reason:
            return [_refused(Listed(" ".join(statement.words)), str(reason), statement)]


def _whole_loads(case: Case) -> Iterator[Load]:
    """For a format that has one load and one shunt at each bus."""
    for bus, load, shunt in case.bus[:, [c.BUS_I, c.PD, c.GS]].tolist():
        yield from (Load("load", int(bus), "1", load), Load("shunt", int(bus), "1", shunt))


def _named(opening: Statement) -> Listed:
    words = opening.words[1:]
    quoted = bool(words) and words[0][0] in "'\""
    return Listed(unquoted(" ".join(words[:1] if quoted else words)) or f"line {opening.line}")


def _refused(listed: Listed, reason: str, statement: Statement | None = None) -> Listed:
    """The first reason stands."""
    return listed if listed.refusal else replace(listed, refusal=reason, place=str(statement or ""))
