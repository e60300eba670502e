"""PSS/E's .mon files: the branches and the interfaces that are monitored.

A line that is not understood refuses the file, since it might have named what is overloaded.
"""

import math
from collections.abc import Iterator
from pathlib import Path

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Interface
from coblock.apps.grid.readers.psse.fields import number, unquoted
from coblock.apps.scopf.inputs.psse.rules import expand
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
from coblock.extend import listing

_BRANCHES = "(?:BRANCH|BRANCHES|LINE|LINES)"


def read_mon(path: Path, case: Case) -> tuple[set[int], list[Interface], list[str]]:
    """The rows of the branches, the interfaces, and notes."""
    reader, lines = _Reader(path, case), statements(path)
    for statement in lines:
        try:
            reader.take(statement, lines)
        except NotStudied as reason:
            raise InputError(f"{path}, {statement}: it {reason}.") from None
    if not reader.branches and not reader.interfaces:
        raise InputError(f"{path} monitors no branch of the case, and no interface.")
    notes = [f"monitored branches that the case lacks: {listing(reader.absent, 3)}"] * bool(
        reader.absent
    )
    return reader.branches, reader.interfaces, notes + reader.subsystems.notes


class _Reader:
    def __init__(self, path: Path, case: Case) -> None:
        self._path, self._case, self._finder = path, case, Finder(case)
        self.subsystems = Subsystems(self._finder, path)
        self.branches: set[int] = set()
        self.interfaces: list[Interface] = []
        self.absent: list[Statement] = []

    def take(self, statement: Statement, lines: Iterator[Statement]) -> None:
        if statement.keyword in OPENINGS:
            self.subsystems.define(statement, lines, self._path)
        elif statement.keyword in MODES or statement.match("MONITOR VOLTAGE .*"):
            pass  # a DC model has no voltages
        elif statement.match(f"MONITOR ALL {_BRANCHES}"):
            self.branches.update(range(len(self._case.branch)))
        elif found := statement.match(
            rf"MONITOR ({_BRANCHES}|TIES?) (?:IN|FROM) (?!BUS )(.+?)( 3WLOWVOLTAGE)?"
        ):
            inside = self.subsystems.named(statement.words[3 : -1 if found[3] else None])
            target = "TIE" if found[1].upper().startswith("TIE") else "BRANCH"
            for listed in expand(self._finder, "SINGLE", target, inside, bool(found[3]), set()):
                self.branches.update(listed.branches)
        elif found := statement.match(rf"MONITOR INTERFACE ({WORD})(?: RATING (\S+)(?: MW)?)?"):
            self._interface(unquoted(found[1]), found[2], list(up_to_end(lines)))
        elif statement.match(f"(?:MONITOR )?{_BRANCHES}"):
            for own in up_to_end(lines):
                self._watch(own)
        else:
            self._watch(statement)

    def _watch(self, statement: Statement) -> None:
        named = self._named(statement)
        try:
            row = self._finder.branch(list(map(self._finder.bus, named[0])), named[1])
        except NotStudied as reason:
            if "lacks" not in str(reason):
                raise
            self.absent.append(statement)
        else:
            self.branches.update(self._finder.whole.get(row, (row,)))

    def _interface(self, name: str, rating: str | None, members: list[Statement]) -> None:
        """Each flow counts from the first bus that names it. With no rating there is no limit."""
        rows, signs = [], []
        for statement in members:
            words, circuit = self._named(statement)
            buses = list(map(self._finder.bus, words))
            row = self._finder.branch(buses, circuit)
            rows += [
                r
                for r in self._finder.whole.get(row, (row,))
                if buses[0] in self._case.branch[r, :2]
            ]
            signs.append(1.0 if self._case.branch[rows[-1], c.F_BUS] == buses[0] else -1.0)
        if not math.isfinite(limit := number(rating or 0)) or limit < 0:
            raise NotStudied("has a rating that is no number of MW")
        if limit:
            self.interfaces.append(Interface(name, rows, signs, -limit, limit, True))

    def _named(self, statement: Statement) -> tuple[list[str], str | None]:
        """The words for a branch's buses, and its circuit."""
        if found := statement.match(rf"(?:MONITOR )?(?:{_BRANCHES} )?{ENDS}"):
            return [word for word in found.groups()[:3] if word], found[4]
        if found := statement.match(rf"(\d+|'[^']*'),? (\d+|'[^']*'),?(?: ({WORD}))?"):
            return [found[1], found[2]], found[3]
        raise InputError(f"{self._path}, {statement}: this line is not understood.")
