"""Notes on whatever a network's tables set that a reader neither uses nor knows to be harmless.

So an input that is new, or that nobody thought of, is told to the user without being listed here.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from coblock.apps.grid.readers.records import Record, Records
from coblock.extend import listing


@dataclass(frozen=True)
class Columns:
    """What a reader knows of one table. `used` and `harmless` are patterns, parted by blanks."""

    used: str
    harmless: str = ""
    # By column: the value that changes nothing, and what becomes of a row that has another.
    not_modelled: Mapping[str, tuple[Any, str]] = field(default_factory=dict)

    def uses(self, key: str) -> bool:
        return _matches(self.used, key)


def _matches(patterns: str, key: str) -> bool:
    return bool(re.fullmatch("|".join(patterns.split()), str(key)))


def note_unused(
    records: Records,
    tables: Mapping[str, list[Record]],
    known: Mapping[str, Columns],
    name: str,
    on: str,
) -> None:
    """Rows have no key for an empty cell. `name` and `on` are the keys of their name and status."""
    unknown: dict[bool, list[str]] = {False: [], True: []}  # by whether they hold only text
    for table, columns in known.items():
        rows = [row for row in tables[table] if row.get(on, True)]
        found: dict[bool, list[str]] = {}
        for key in dict.fromkeys(key for row in rows for key in row):
            if key in columns.not_modelled:
                neutral, remark = columns.not_modelled[key]
                if names := [row[name] for row in rows if row.get(key, neutral) != neutral]:
                    note = f"{key} is set in {table}, and {remark}: {listing(names, 3)}"
                    records.notes.append(note)
            elif not _matches(f"{columns.used} {columns.harmless}", key):
                is_text = all(isinstance(row.get(key, ""), str) for row in rows)
                found.setdefault(is_text, []).append(str(key))
        for is_text, keys in found.items():
            unknown[is_text].append(f"{table} ({', '.join(keys)})")
    for is_text, notes in ((False, records.notes), (True, records.remarks)):
        if unknown[is_text]:
            columns_of = f"columns of {'text' if is_text else 'numbers'}"
            notes.append(f"{columns_of} are not known, and not used: {', '.join(unknown[is_text])}")
