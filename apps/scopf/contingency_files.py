"""Contingency lists from a table or a MATPOWER change table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case, load_contab
from coblock.apps.grid import columns as c
from coblock.apps.tables import Table, read_table
from coblock.extend import Floats

_ALIASES = {
    "name": ["contingency", "outage", "label"],
    "branch": ["branch row", "line"],
    "generator": ["gen", "gen row", "unit"],
    "from_bus": ["from", "fbus"],
    "to_bus": ["to", "tbus"],
    "circuit": ["ckt"],
}


@dataclass(frozen=True)
class Listed:
    """An outage as the user gave it, by rows of the case's tables, counted from zero."""

    name: str
    branches: list[int]
    generators: list[int]


def read_contingencies(path: Path, case: Case) -> list[Listed]:
    if path.suffix.lower() in (".m", ".mat"):
        return _from_contab(path, case)
    table = read_table(path, aliases=_ALIASES)
    if not any(column in table for column in ("branch", "generator", "from_bus")):
        raise InputError(
            f"{path} needs a header row with 'branch', 'generator', or 'from_bus' and 'to_bus'."
        )
    branches = _rows(table, "branch", len(case.branch))
    generators = _rows(table, "generator", len(case.gen))
    if "from_bus" in table or "to_bus" in table:
        branches = _by_ends(table, case, branches)
    table.require(~np.isnan(branches) | ~np.isnan(generators), None, "it names nothing to take out")
    outages: dict[str | int, Listed] = {}
    for row, name in enumerate(table.text("name", "")):
        outage = outages.setdefault(name or row, Listed(name, [], []))
        for rows, value in ((outage.branches, branches[row]), (outage.generators, generators[row])):
            rows += [] if np.isnan(value) else [int(value)]
    return list(outages.values())


def _rows(table: Table, column: str, count: int) -> Floats:
    numbers = table.numbers(column, np.nan)
    known = np.isnan(numbers) | np.isin(numbers, np.arange(1, count + 1))
    table.require(known, column, f"is not a row of the case's {column} table, 1 to {count}")
    return numbers - 1


def _by_ends(table: Table, case: Case, stated: Floats) -> Floats:
    for column in ("from_bus", "to_bus"):
        table.position(column)
    circuits: dict[tuple[float, ...], list[int]] = {}
    for row, pair in enumerate(np.sort(case.branch[:, :2]).tolist()):
        circuits.setdefault(tuple(pair), []).append(row)
    ends, circuit = table.matrix(["from_bus", "to_bus"], np.nan), table.numbers("circuit", np.nan)
    branches = stated.copy()
    for row in np.flatnonzero(~np.isnan(ends).all(axis=1)).tolist():
        between = f"between buses {ends[row, 0]:.10g} and {ends[row, 1]:.10g}"
        rows = circuits.get(tuple(np.sort(ends[row]).tolist()), [])
        if not rows:
            raise table.error(row, None, f"there is no branch {between}")
        if not np.isnan(stated[row]):
            if stated[row] not in rows:
                raise table.error(row, "branch", f"is not {between}")
        elif circuit[row] in range(1, len(rows) + 1):
            branches[row] = rows[int(circuit[row]) - 1]
        elif len(rows) == 1 and np.isnan(circuit[row]):
            branches[row] = rows[0]
        else:
            advice = f"give a 'circuit' from 1 to {len(rows)}"
            raise table.error(row, None, f"there are {len(rows)} circuits {between}: {advice}")
    return branches


def _from_contab(path: Path, case: Case) -> list[Listed]:
    kinds = {(c.CT_TBRCH, c.BR_STATUS + 1): case.branch, (c.CT_TGEN, c.GEN_STATUS + 1): case.gen}
    outages: dict[float, Listed] = {}
    for number, (label, _, table, row, column, change, value) in enumerate(
        load_contab(path).tolist()
    ):
        place, elements = (
            f"{path}, row {number + 1} of the change table",
            kinds.get((table, column)),
        )
        if elements is None or change not in (c.CT_REP, c.CT_REL) or value != 0:
            raise InputError(f"{place}: only switching off a branch or a generator is supported.")
        if not (1 <= row <= len(elements) and row % 1 == 0):
            raise InputError(f"{place}: {row:g} is not a row of the case, 1 to {len(elements)}.")
        outage = outages.setdefault(label, Listed(f"contingency {label:.10g}", [], []))
        (outage.branches if table == c.CT_TBRCH else outage.generators).append(int(row) - 1)
    return list(outages.values())
