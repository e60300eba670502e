"""The lines of a .con, .mon or .sub file, and the buses and branches that they name."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.lookup import among_twins
from coblock.apps.grid.readers.psse.fields import number, unquoted
from coblock.extend import read_text

LIMIT_BYTES = 256 * 2**20
WORD = r"""(?:'[^']*+'|"[^"]*+"|\S++)"""
# For a branch: two or three buses, and perhaps a circuit.
ENDS = (
    rf"(?:FROM |AT )?(?:BUS )?({WORD}) TO (?:BUS )?({WORD})(?: TO (?:BUS )?({WORD}))?"
    rf"(?: (?:CKT|CIRC\w*) ({WORD}))?"
)
MODES = ("END", "BUSNAMES", "BUSNUMBERS", "BRANCHNAMES")  # a name is known by its quotes
_WORDS = re.compile(rf"(?:/|!|#|@!).*|({WORD})")
_NAME_WIDTHS = (12, 8, 18)  # of a bus's name, before its voltage


class Statement(NamedTuple):
    line: int
    words: list[str]

    def __str__(self) -> str:
        return f"line {self.line}: {' '.join(self.words)[:120]}"

    @property
    def keyword(self) -> str:
        return self.words[0].upper()

    def match(self, pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, " ".join(self.words), re.I)


class NotStudied(Exception):
    """Why not. It follows "it" or "each"."""


def statements(path: Path) -> Iterator[Statement]:
    for line, text in enumerate(read_text(path, limit_bytes=LIMIT_BYTES).split("\n"), 1):
        words = [word for word in _WORDS.findall(text) if word]
        if words and words[0].upper() != "COM":
            yield Statement(line, words)


def up_to_end(lines: Iterator[Statement]) -> Iterator[Statement]:
    for statement in lines:
        if statement.keyword == "END":
            return
        yield statement


class Finder:
    """Raises `NotStudied` for what the case lacks."""

    def __init__(self, case: Case) -> None:
        self.case = case
        numbers: list[int] = case.bus[:, c.BUS_I].astype(int).tolist()
        self.kilovolts = dict(zip(numbers, case.bus[:, c.BASE_KV].tolist(), strict=True))
        self._named: dict[str, list[int]] = defaultdict(list)
        for bus, element in zip(numbers, case.elements.get("bus", ()), strict=False):
            self._named[_plain(element.name)].append(bus)
        stars = {numbers[row] for row in case.star_points}
        ends: list[list[int]] = case.branch[:, :2].astype(int).tolist()
        self.whole = {row: rows for rows in case.windings for row in rows}
        self.buses_of: dict[int, list[int]] = {}  # by a branch, or a transformer's first winding
        self.between: dict[frozenset[int], list[int]] = defaultdict(list)
        self.branches_at: dict[int, list[int]] = defaultdict(list)
        for row, pair in enumerate(ends):
            if row == (rows := self.whole.get(row, (row,)))[0]:
                self.buses_of[row] = [bus for own in rows for bus in ends[own] if bus not in stars]
                self.between[frozenset(self.buses_of[row])].append(row)
            for bus in pair:
                self.branches_at[bus].append(row)
        self.generators_at: dict[int, list[int]] = defaultdict(list)
        for row, bus in enumerate(case.gen[:, c.GEN_BUS].astype(int).tolist()):
            self.generators_at[bus].append(row)

    def bus(self, word: str) -> int:
        """By its number, its name, or its name and its base voltage."""
        text = word[1:-1] if word[0] in "'\"" else word
        if text.strip().isdecimal() and int(text[:18]) in self.kilovolts:
            return int(text[:18])
        found = set(self._named.get(_plain(text), ()) if text.strip() else ())
        for width in (text.rstrip().rfind(" "), *_NAME_WIDTHS) if not found else ():
            namesakes, stated = self._named.get(_plain(text[:width]), ()), number(text[width:])
            found |= {bus for bus in namesakes if abs(self.kilovolts[bus] - stated) < 0.006}
        if len(found) > 1:
            raise NotStudied("names a bus by a name that several have")
        if not found:
            raise NotStudied("names a bus that the case lacks")
        return found.pop()

    def branch(self, buses: list[int], circuit: str | None) -> int:
        """The row of a branch, or of a transformer's first winding. The default circuit is 1."""
        if not (rows := self.between.get(frozenset(buses))):
            raise NotStudied("names a branch that the case lacks")
        row = among_twins(self.case, "branch", rows, unquoted(circuit or "1"))
        if row is None and (circuit or len(rows) > 1):
            raise NotStudied("names a circuit that the case lacks between those buses")
        return rows[0] if row is None else row

    def own_id(self, table: str, row: int, twins: list[int]) -> str:
        """Of a circuit or a machine: the file's own, or else its place among its twins."""
        case = self.case
        return case.elements[table][row].id if case.local_ids else str(twins.index(row) + 1)


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())
