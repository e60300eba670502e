"""What the user says of a file's layout: `--missing`, `--column` and `--where`."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from coblock import InputError
from coblock.apps.tables.names import key
from coblock.apps.tables.numbers import as_numbers
from coblock.apps.tables.table import Table
from coblock.extend import listing, suggestion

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

    @staticmethod
    def parse(
        roles: Sequence[str], missing: Codes, column: Pairs, where: Pairs, several: bool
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
        chosen = _pairs(where, "--where", "HEADING=VALUE")
        return Hints(_texts(missing), tuple(columns), chosen, several)

    def positions(self, table: Table, role: str) -> list[int]:
        """The columns that were given this role."""
        headings = [heading for given, heading in self.columns if given == role]
        return [column for heading in headings for column in self._find(table, heading)]

    def position(self, table: Table, role: str) -> int | None:
        found = self.positions(table, role)
        if len(found) > 1:
            raise InputError(f"{table.path}: --column gives {len(found)} columns as the {role}.")
        return found[0] if found else None

    def select(self, table: Table) -> Table:
        """The rows that have, under each heading of `where`, one of the values given for it."""
        wanted: dict[int, list[str]] = {}
        for heading, value in self.where:
            for column in self._find(table, heading):
                wanted.setdefault(column, []).append(value)
        for column, values in wanted.items():
            labels, codes = table.categories(column, "")
            forms = set(map(_form, values))
            chosen = np.array([_form(label) in forms for label in labels])
            if not chosen.any():
                raise InputError(
                    f"{table.path}: no row has {listing(map(repr, values))} under "
                    f"{table.heading(column)}, which holds {listing(map(repr, labels), 12)}."
                )
            table = table.only(chosen[codes])
        return table

    def remarks(self, table: Table) -> list[str]:
        """For the description of a file: the rows that were taken, and the lines that were not."""
        chosen = [f"{name}={value}" for name, value in self.where if self._find(table, name)]
        return [f"only rows with {listing(chosen)}"] if chosen else []

    def notes(self, table: Table) -> list[str]:
        return [
            table.path + _unused(heading)
            for heading in self._headings()
            if not self._find(table, heading)
        ]

    def require_used(self, notes: Iterable[str], files: int) -> None:
        """Given the `notes` of all files, refuse a heading that none of them has."""
        distinct = set(notes)
        for heading in self._headings():
            if sum(note.endswith(_unused(heading)) for note in distinct) == files:
                raise InputError(f"No file has a column {heading!r}.")

    def _headings(self) -> list[str]:
        return [heading for _, heading in self.columns] + [heading for heading, _ in self.where]

    def _find(self, table: Table, heading: str) -> list[int]:
        """A heading, a column's number from 1, or several of either joined by a plus."""
        if heading in table:
            return [table.position(heading)]
        if heading.isdecimal() and len(heading) < 9 and 1 <= int(heading) <= len(table.names):
            return [int(heading) - 1]
        if "+" in heading:
            parts = [self._find(table, part.strip()) for part in heading.split("+")]
            return [column for part in parts for column in part] if all(parts) else []
        return [] if self.several else [table.position(heading)]


def column_flag(table: Table, role: str, *columns: int) -> str:
    """The flag that gives these columns a role, ready for a shell."""
    return "--column " + shlex.quote(f"{role}={'+'.join(_name(table, c) for c in columns)}")


def where_flag(table: Table, column: int, value: str) -> str:
    return "--where " + shlex.quote(f"{_name(table, column)}={value}")


def _name(table: Table, column: int) -> str:
    name = table.names[column]
    usable = name and "=" not in name and table.names.count(name) == 1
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
