"""Subsystems: sets of buses, chosen by area, zone, owner, number and base voltage.

Choices of one kind add up, and those of different kinds narrow each other. A JOIN group is a set of
its own, and adds to the rest. So do the buses that are named outside a group.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import columns as c
from coblock.apps.grid.readers.psse.fields import number, unquoted
from coblock.apps.scopf.inputs.psse.statements import Finder, NotStudied, Statement, statements
from coblock.extend import Bools

OPENINGS = ("SUBSYSTEM", "SYSTEM")
_RANGES = {"AREAS": "AREA", "ZONES": "ZONE", "OWNERS": "OWNER", "BUSES": "BUS", "KVRANGE": "KV"}
# They say how to scale a transfer, and choose no bus.
_HARMLESS = ("SCALE", "PARTICIPATE", "INCLUDE", "EXCLUDE", "BUSNAMES", "BUSNUMBERS")


class Subsystems:
    def __init__(self, finder: Finder, path: Path) -> None:
        """`path` is the file that uses them."""
        self._path, self._sub_file_read, self.notes = path, False, list[str]()
        self._finder, bus = finder, finder.case.bus
        owners = [finder.case.owners.get(int(own), 1) for own in bus[:, c.BUS_I]]
        self._values = {"AREA": bus[:, c.BUS_AREA], "ZONE": bus[:, c.ZONE], "BUS": bus[:, c.BUS_I]}
        self._values |= {"KV": bus[:, c.BASE_KV], "OWNER": np.array(owners, float)}
        self._defined: dict[str, set[int] | NotStudied] = {}

    def named(self, words: list[str]) -> set[int]:
        """The buses of a subsystem, or of a choice such as AREA 3."""
        if words[0].upper() not in OPENINGS:
            return self._buses(iter(words))
        name = unquoted(" ".join(words[1:])).upper()
        if name not in self._defined and not self._sub_file_read:
            self._sub_file_read, lines = True, statements(path := self._sub_file())
            for statement in lines:
                if statement.keyword in OPENINGS:
                    self.define(statement, lines, path)
        if name not in self._defined:
            raise NotStudied("is a rule whose subsystem is not defined")
        if isinstance(buses := self._defined[name], NotStudied):
            raise buses
        return buses

    def _sub_file(self) -> Path:
        path = self._path
        for own in map(path.with_suffix, (".sub", ".SUB")):
            if own.is_file():
                return own
        if len(others := list(path.parent.glob("*.[sS][uU][bB]"))) == 1:
            self.notes.append(f"the subsystems are those of {others[0].name}")
            return others[0]
        raise InputError(
            f"{path} has rules, which need the subsystems in {path.with_suffix('.sub')}."
        )

    def define(self, opening: Statement, lines: Iterator[Statement], path: Path) -> None:
        if len(opening.words) < 2:
            raise InputError(f"{path}, {opening}: this subsystem has no name.")

        def words() -> Iterator[str]:  # a definition may run on, on one line
            yield from opening.words[2:]
            for statement in lines:
                if statement.keyword == "PARTICIPATE":
                    next((own for own in lines if own.keyword == "END"), None)
                elif statement.keyword == "JOIN" and len(statement.words) == 2:
                    yield "JOIN"  # without its name
                elif statement.keyword not in _HARMLESS:
                    yield from statement.words

        name = unquoted(opening.words[1]).upper()
        try:
            self._defined[name] = self._buses(words())
        except NotStudied as reason:
            self._defined[name] = reason

    def _buses(self, words: Iterator[str]) -> set[int]:
        """Those that the words choose, up to an END."""
        return set(self._values["BUS"][self._group(words, False)].astype(int).tolist())

    def _group(self, words: Iterator[str], joined: bool) -> Bools:
        kinds: dict[str, Bools] = {}
        added, skipped = np.zeros((2, self._values["BUS"].size), bool)
        for word in map(str.upper, words):
            if word == "END":
                break
            if word == "JOIN" and not joined:
                added |= self._group(words, True)
            elif word == "SKIP":
                skipped |= self._choice(next(words, "").upper(), words)
            elif _RANGES.get(word, word) == "BUS" and not joined:
                added |= self._choice(word, words)
            else:
                kind = _RANGES.get(word, word)
                kinds[kind] = kinds.get(kind, False) | self._choice(word, words)
        chosen: Bools = np.all(list(kinds.values()), axis=0) | added if kinds else added
        return chosen & ~skipped

    def _choice(self, word: str, words: Iterator[str]) -> Bools:
        if (values := self._values.get(_RANGES.get(word, word))) is None:
            raise NotStudied(f"is a rule over a subsystem whose {word[:20]} is not understood")
        given = next(words, "?")
        low = self._finder.bus(given) if word == "BUS" and given[0] in "'\"" else number(given)
        high = number(next(words, "?")) if word in _RANGES else low
        if np.isnan(low + high):
            raise NotStudied(f"is a rule over a subsystem whose {word} has no number")
        return (values >= low - 1e-6) & (values <= high + 1e-6)
