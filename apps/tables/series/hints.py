"""What the user says of a file's layout: a flag for each thing that is otherwise guessed."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from coblock import InputError
from coblock.apps.tables.names import key
from coblock.apps.tables.numbers import as_numbers
from coblock.apps.tables.parsing.frames import Source
from coblock.apps.tables.parties import ByFile, by_source
from coblock.apps.tables.reading import read_table
from coblock.apps.tables.table import Table
from coblock.extend import Bools, listing, suggestion

Codes: TypeAlias = str | float | Iterable[str | float]
Pairs: TypeAlias = str | Iterable[str] | Mapping[str, Codes]

_OTHER_NAMES = {
    **dict.fromkeys(("timestamp", "datetime", "hour"), "time"),
    **dict.fromkeys(("kwh", "reading", "readings"), "value"),
    "pollutant": "parameter",
    "site": "station",
    "lat": "latitude",
    "lon": "longitude",
}


@dataclass(frozen=True)
class Hints:
    """With `several` files, a heading that one of them lacks is meant for the others."""

    missing: tuple[str, ...] = ()
    columns: tuple[tuple[str, str], ...] = ()  # role and heading
    where: tuple[tuple[str, str], ...] = ()  # heading and value
    several: bool = False
    valid: tuple[tuple[str, str], ...] = ()  # heading and value
    trust_all: bool = False  # no flag is to be guessed to mean invalid
    add: bool = False
    # None where it is to be guessed.
    header_row: int | None = None
    dates: str | None = None
    times: str | None = None
    readings: str | None = None

    @staticmethod
    def parse(
        roles: Sequence[str],
        missing: Codes = (),
        column: Pairs = (),
        where: Pairs = (),
        valid: Pairs = (),
        add: bool = False,
    ) -> "Hints":
        columns = []
        for given, heading in _pairs(column, "--column", "ROLE=HEADING"):
            role = _OTHER_NAMES.get(given.casefold(), given.casefold())
            if role not in roles or not heading:
                raise InputError(
                    f"--column takes ROLE=HEADING, not {given}={heading}. The roles are "
                    f"{listing(roles, 10)}.{suggestion(role, roles) * (role not in roles)}"
                )
            columns.append((role, heading))
        trust_all = not isinstance(valid, Mapping) and _texts(valid) == ("all",)
        return Hints(
            _texts(missing),
            tuple(columns),
            _pairs(where, "--where", "HEADING=VALUE"),
            valid=() if trust_all else _pairs(valid, "--valid", "HEADING=VALUE, or all"),
            trust_all=trust_all,
            add=bool(add),
        )

    def for_each(self, sources: Mapping[str, Source], **choices: ByFile) -> dict[str, "Hints"]:
        """Each file's own, with the `choices` that may differ between files."""
        own = {name: by_source(name, given, sources) for name, given in choices.items()}
        several = len(sources) > 1
        return {
            party: replace(self, several=several, **{name: own[name][party] for name in own})
            for party in sources
        }

    def read(self, source: Source, aliases: Mapping[str, Sequence[str]]) -> Table:
        """The rows that have, under each heading of `where`, one of the values given for it."""
        table = read_table(
            source,
            aliases=aliases,
            missing=self.missing,
            header_row=self.header_row,
            dates=self.dates,
        )
        table.ledger.notes += [
            table.path + _unused(heading)
            for heading in self._headings()
            if not self._find(table, heading, repeated=True)
        ]
        for column, values in self.values_by_column(table, self.where).items():
            labels, codes = table.categories(column, "")
            chosen = among(labels, values)
            if not chosen.any():
                raise no_such_row(table, column, values, labels)
            table.take([column], "a filter")
            table = table.only(chosen[codes], "not chosen by --where")
        return table

    def values_by_column(
        self, table: Table, pairs: Sequence[tuple[str, str]]
    ) -> dict[int, list[str]]:
        wanted: dict[int, list[str]] = {}
        for heading, value in pairs:
            for column in self._find(table, heading, repeated=pairs is self.valid):
                wanted.setdefault(column, []).append(value)
        return wanted

    def positions(self, table: Table, role: str) -> list[int]:
        """The columns that were given this role."""
        headings = [heading for given, heading in self.columns if given == role]
        return list(dict.fromkeys(c for heading in headings for c in self._find(table, heading)))

    def position(self, table: Table, role: str) -> int | None:
        found = self.positions(table, role)
        if len(found) > 1:
            raise InputError(f"{table.path}: --column gives {len(found)} columns as the {role}.")
        return found[0] if found else None

    def remarks(self, table: Table) -> list[str]:
        """For the description of a file: the rows that were taken, and the lines that were not."""
        chosen = [f"{name}={value}" for name, value in self.where if self._find(table, name)]
        return [f"only rows with {listing(chosen)}"] if chosen else []

    def require_used(self, notes: Iterable[str], files: int) -> None:
        """Given the `notes` of all files, refuse a heading that none of them has."""
        distinct = set(notes)
        for heading in self._headings():
            if sum(note.endswith(_unused(heading)) for note in distinct) == files:
                raise InputError(f"No file has a column {heading!r}.")

    def _headings(self) -> list[str]:
        chosen = [heading for heading, _ in (*self.where, *self.valid)]
        return [heading for _, heading in self.columns] + chosen

    def _find(self, table: Table, heading: str, repeated: bool = False) -> list[int]:
        """A heading or a column's number from 1; a run, as `A..B`; or several, as `A+B`."""
        if found := table.matches(heading):
            return found if repeated or len(found) == 1 else [table.position(heading)]
        if heading.isdecimal() and len(heading) < 9 and 1 <= int(heading) <= len(table.names):
            return [int(heading) - 1]
        for mark in ("+", ".."):
            if mark in heading:
                parts = [self._find(table, part.strip()) for part in heading.split(mark)]
                found = [column for part in parts for column in part] if all(parts) else []
                return list(range(min(found), max(found) + 1)) if found and mark == ".." else found
        return [] if self.several else [table.position(heading)]


def among(labels: Sequence[str], values: Sequence[str]) -> Bools:
    """Which `labels` are one of the `values` that the user gave."""
    forms = set(map(_form, values))
    return np.array([_form(label) in forms for label in labels], bool)


def no_such_row(table: Table, column: int, values: list[str], labels: list[str]) -> InputError:
    return InputError(
        f"{table.path}: no row has {listing(map(repr, values))} under "
        f"{table.heading(column)}, which holds {listing(map(repr, labels), 12)}."
    )


def column_flag(table: Table, role: str, *columns: int) -> str:
    """The flag that gives these columns a role, ready for a shell."""
    names = [_name(table, column) for column in columns]
    run = len(columns) > 4 and columns == tuple(range(columns[0], columns[-1] + 1))
    return "--column " + shlex.quote(
        f"{role}={f'{names[0]}..{names[-1]}' if run else '+'.join(names)}"
    )


def where_flag(table: Table, column: int, *values: str, flag: str = "--where") -> str:
    return " ".join(f"{flag} {shlex.quote(f'{_name(table, column)}={value}')}" for value in values)


def _name(table: Table, column: int) -> str:
    name = table.names[column]
    usable = name and not re.search(r"[=+]|\.\.", name) and table.matches(name) == [column]
    return name if usable else str(column + 1)


def _unused(heading: str) -> str:
    return f" has no column {heading!r}, so the flag that names it does not apply there."


def _form(value: str) -> str | float:
    """What makes 6 and 06 the same value, and GC and gc."""
    return as_numbers(value).get(".", key(value))


def _texts(values: Codes) -> tuple[str, ...]:
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return tuple(str(value).strip() for value in listed)


def _pairs(given: Pairs, flag: str, form: str) -> tuple[tuple[str, str], ...]:
    if isinstance(given, Mapping):
        return tuple((str(name), text) for name, value in given.items() for text in _texts(value))
    pairs = []
    for text in _texts(given):
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{flag} takes {form}, not {text!r}.")
        pairs.append((name.strip(), value.strip()))
    return tuple(pairs)
