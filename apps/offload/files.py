"""The user's stations, access points and links, from tables.

The coordinator takes only the names and slots. Each party's numbers are parsed in its own agent.
"""

from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.offload.network import Network, Numbers, full_coverage
from coblock.apps.tables import Table, read_table
from coblock.extend import Floats, Ints, suggestion

# By role, each number and its default. None: the column is required.
_NUMBERS: dict[str, dict[str, float | None]] = {
    "station": {"weight": 1.0, "demand": np.inf},
    "point": {"capacity": None, "cost": None, "quadratic_cost": 0.0},
}
_LIMITS = ("demand", "capacity")
_ALIASES = {
    "station": ["base station", "bs"],
    "point": ["access point", "ap"],
    "slot": ["time slot", "time", "hour", "period"],
    "cost": ["linear cost", "unit cost", "theta"],
    "quadratic_cost": ["quadratic"],
}
_MAX_NAME = 150


def read_network(stations: Path, points: Path, links: Path | None) -> Network:
    tables = {"station": _read(stations, "station"), "point": _read(points, "point")}
    slotted = [table.text("slot", "") for table in tables.values()]
    slots = list(dict.fromkeys(slot for column in slotted for slot in column if slot)) or [""]
    parties: dict[str, dict[str, Numbers]] = {}
    for (role, table), path in zip(tables.items(), (stations, points), strict=True):
        version = object()  # so that a later run reads the file again
        parties[role] = {
            name: partial(_own_numbers, path.absolute(), role, version, rows)
            for name, rows in _rows_by_party(table, role, slots).items()
        }
    ends = (
        _read_links(links, {role: list(names) for role, names in parties.items()})
        if links
        else full_coverage(len(parties["station"]), len(parties["point"]))
    )
    return Network(parties["station"], parties["point"], *ends, slots=slots)


def _read(path: Path, role: str) -> Table:
    required = [name for name, default in _NUMBERS[role].items() if default is None]
    optional = [name for name in (*_NUMBERS[role], "slot") if name not in required]
    aliases = {name: _ALIASES[name] for name in (*required, *optional) if name in _ALIASES}
    aliases[role] = [*_ALIASES[role], "name", "id"]
    return read_table(path, [role, *required], optional=optional, aliases=aliases)


def _rows_by_party(table: Table, role: str, slots: list[str]) -> dict[str, Ints]:
    """Each party's row for each slot. A row without a slot holds for all the party's others."""
    found: dict[str, dict[str, int]] = {}
    for row, (name, slot) in enumerate(zip(table.text(role), table.text("slot", ""), strict=True)):
        if found.setdefault(name, {}).setdefault(slot, row) != row:
            raise table.error(row, role, "is listed twice" + (slot and f" for slot {slot!r}"))
        if len(name) > _MAX_NAME:
            raise table.error(row, role, f"is longer than {_MAX_NAME} characters")
    for name, rows in found.items():
        if "" not in rows and (missing := [slot for slot in slots if slot not in rows]):
            raise InputError(f"{table.path}: {role} {name!r} has no row for slot {missing[0]!r}.")
    return {
        name: np.array([rows.get(slot, rows.get("")) for slot in slots])
        for name, rows in found.items()
    }


def _own_numbers(path: Path, role: str, version: object, rows: Ints) -> dict[str, Floats]:
    return {name: column[rows] for name, column in _numbers(path, role, version).items()}


@lru_cache(maxsize=2)
def _numbers(path: Path, role: str, version: object) -> dict[str, Floats]:
    """Parsed once for all the parties that one process hosts."""
    table, numbers = _read(path, role), {}
    for name, default in _NUMBERS[role].items():
        stated = name == "weight" and name in table  # a gap there is more likely lost than 1
        numbers[name] = table.numbers(name, None if stated else default, infinite=name in _LIMITS)
        table.require(numbers[name] >= 0, name, "is negative")
    return numbers


def _read_links(path: Path, names: dict[str, list[str]]) -> tuple[Ints, Ints]:
    table = read_table(path, list(names), aliases={role: _ALIASES[role] for role in names})
    ends = []
    for role, known in names.items():
        numbers = {name: number for number, name in enumerate(known)}
        labels, codes = table.categories(role)
        for code, label in enumerate(labels):
            if label not in numbers:
                problem = f"is not among the {role}s.{suggestion(label, known)}"
                raise table.error(int(np.argmax(codes == code)), role, problem)
        ends.append(np.array([numbers[label] for label in labels])[codes])
    # A link that is listed twice is still one link.
    return np.divmod(np.unique(ends[0] * len(names["point"]) + ends[1]), len(names["point"]))
