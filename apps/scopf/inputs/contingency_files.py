"""Contingency lists from a table, a MATPOWER change table, or a PSS/E .con file."""

import os
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case, load_contab
from coblock.apps.grid import columns as c
from coblock.apps.grid.lookup import (
    BRANCH_COLUMNS,
    branches_in_table,
    rows_in_column,
)
from coblock.apps.grid.readers.formats import suffix
from coblock.apps.scopf.inputs.listed import Listed
from coblock.apps.scopf.inputs.psse.con_file import read_con
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.tables import Source, Table, read_table, source_name

_ALIASES = BRANCH_COLUMNS | {
    "name": ["contingency", "outage", "label"],
    "generator": ["gen", "gen row", "unit"],
    "dc_line": ["dcline", "hvdc"],
}


def read_contingencies(source: Source, case: Case) -> tuple[list[Listed], Reading]:
    reading = Reading({"contingencies": source_name(source)})
    path = Path(source) if isinstance(source, str | os.PathLike) else Path()
    if path.suffix.lower() in (".m", ".mat"):
        return _from_contab(path, case), reading
    if suffix(path) == ".con":
        listed, reading.notes = read_con(path, case)
        return listed, reading
    table = read_table(source, aliases=_ALIASES, every_row=True)
    listed = _from_table(table, case)
    reading.accounts.append(table.account())
    return listed, reading


def _from_table(table: Table, case: Case) -> list[Listed]:
    if not any(column in table for column in ("branch", "generator", "dc_line", "from_bus")):
        raise InputError(
            f"{table.path} needs a header row with 'branch', 'generator', 'dc_line', or "
            "'from_bus' and 'to_bus'."
        )
    branches = branches_in_table(table, case)
    generators = rows_in_column(table, "generator", case, "gen")
    dc_lines = rows_in_column(table, "dc_line", case, "dcline")
    outages: dict[str | int, Listed] = {}
    joined = []
    for line, name in enumerate(table.text("name", "")):
        if not branches[line] + generators[line] + dc_lines[line]:
            raise table.error(line, None, "it names nothing to take out")
        joined += [line] * (name in outages)
        outage = outages.setdefault(name or line, Listed(name))
        outage.branches.extend(branches[line])
        outage.generators.extend(generators[line])
        outage.dc_lines.extend(dc_lines[line])
    table.merge(np.array(joined, np.int64), "part of an earlier row's outage")
    table.check_names("name")
    return list(outages.values())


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
        outage = outages.setdefault(label, Listed(f"contingency {label:.10g}"))
        (outage.branches if table == c.CT_TBRCH else outage.generators).append(int(row) - 1)
    return list(outages.values())
