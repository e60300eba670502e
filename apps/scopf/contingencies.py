"""The outages to secure: every branch or the user's list, less those that cannot be modelled."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from coblock import InputError
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.graph import bridges, islands
from coblock.apps.scopf.contingency_files import Listed, read_contingencies
from coblock.extend import Payload
from coblock.protocols.errors import listing

ContingencySource: TypeAlias = str | os.PathLike[str] | Iterable[int | Mapping[str, Any]]


@dataclass(frozen=True)
class Outage:
    """Branches and units are counted over those in service; `number` over the outages."""

    number: int
    name: str
    branches: list[int]
    units: list[int]


def choose_outages(grid: DcGrid, source: ContingencySource) -> tuple[list[Outage], list[Payload]]:
    """The outages, and an entry for each one that is skipped."""
    case = grid.case
    branch_of = {row: index for index, row in enumerate(grid.branch_rows.tolist())}
    unit_of = {row: index for index, row in enumerate(grid.unit_rows.tolist())}
    listed = _listed(grid, source)
    splits = bridges(grid.load.size, grid.start, grid.end) if listed else np.empty(0, bool)
    outages: list[Outage] = []
    skipped, seen = [], set()
    for entry in listed:
        branches = sorted({branch_of[row] for row in entry.branches if row in branch_of})
        units = sorted({unit_of[row] for row in entry.generators if row in unit_of})
        name = entry.name or " + ".join(
            [
                f"branch {r + 1} ({case.branch[r, 0]:.0f}-{case.branch[r, 1]:.0f})"
                for r in entry.branches
            ]
            + [f"generator {r + 1} (bus {case.gen[r, c.GEN_BUS]:.0f})" for r in entry.generators]
        )
        reason = ""
        if not branches and not units:
            reason = "already out of service"
        elif splits[branches].any() or (len(branches) > 1 and _splits_together(grid, branches)):
            reason = "splits the network"
        elif (key := (tuple(branches), tuple(units))) in seen:
            reason = "listed before"
        else:
            seen.add(key)
            outages.append(Outage(len(outages), name, branches, units))
        if reason:
            rows = {"branches": entry.branches, "generators": entry.generators}
            numbers = {kind: [row + 1 for row in own] for kind, own in rows.items()}
            skipped.append({"outage": name, **numbers, "reason": reason})
    return outages, skipped


def _splits_together(grid: DcGrid, branches: list[int]) -> bool:
    left = islands(grid.load.size, np.delete(grid.start, branches), np.delete(grid.end, branches))
    return bool(left.max() > grid.island.max())


def _listed(grid: DcGrid, source: ContingencySource) -> list[Listed]:
    if isinstance(source, str) and source.lower() in ("all", "none"):
        return [
            Listed("", [row], []) for row in grid.branch_rows.tolist() if source.lower() == "all"
        ]
    if isinstance(source, str | os.PathLike):
        return read_contingencies(Path(source), grid.case)
    if not isinstance(source, Iterable) or isinstance(source, Mapping):
        raise InputError("contingencies must be 'all', 'none', a file or a list.")
    return [_from_python(grid, entry) for entry in source]


def _from_python(grid: DcGrid, entry: int | Mapping[str, Any]) -> Listed:
    fields = entry if isinstance(entry, Mapping) else {"branches": entry}
    if unknown := fields.keys() - {"name", "branches", "generators"}:
        raise InputError(
            f"A contingency has name, branches and generators, not {listing(unknown)}."
        )
    rows = []
    for kind, table in (("branches", grid.case.branch), ("generators", grid.case.gen)):
        numbers = np.ravel(np.array(fields.get(kind, []), dtype=object)).tolist()
        for number in numbers:
            if not isinstance(number, Integral) or not 1 <= int(number) <= len(table):
                raise InputError(f"{number!r} is not among the {kind}, rows 1 to {len(table)}.")
        rows.append([int(number) - 1 for number in numbers])
    return Listed(str(fields.get("name", "")), *rows)
