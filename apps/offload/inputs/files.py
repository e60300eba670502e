"""The user's stations, access points and links, from tables.

Here only the names and slots are taken. Each party's numbers are parsed in its own agent.
"""

import os
from collections.abc import Collection, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from coblock import InputError
from coblock.apps.offload import utilities
from coblock.apps.offload.inputs.arrays import NAME_HEADINGS, link_table, party_table
from coblock.apps.offload.network import NUMBERS, Network, Numbers, full_coverage, links_by_party
from coblock.apps.tables import Source, Table, read_table
from coblock.apps.tables.account import alike_warnings
from coblock.apps.tables.names import unit_key
from coblock.apps.tables.parties import ByFile, by_source
from coblock.extend import Floats, Ints, counted, listing, suggestion

# By table, its optional columns, with other headings for each.
_COLUMNS: dict[str, dict[str, list[str]]] = {
    "station": {
        "weight": [],
        "demand": [],
        "utility": ["utility function"],
        "alpha": ["exponent"],
        "scale": [],
    },
    "point": {
        "capacity": [],
        "cost": ["linear cost", "unit cost", "theta"],
        "quadratic_cost": ["quadratic"],
    },
    "link": {
        "capacity": ["link capacity"],
        "rate": ["link rate", "efficiency", "spectral efficiency"],
        "cost": ["link cost", "unit cost"],
    },
}
_SLOT_HEADINGS = ["time slot", "time", "hour", "period"]
_RATE = "rate (the traffic that one unit of the point's capacity carries)"
_MAX_NAME, _LARGEST = 150, 1e30


class _Sheet:
    """One table. Its numbers are parsed once for all the parties that a process hosts."""

    def __init__(
        self, kind: str, source: Source, header_row: int | None, required: list[str]
    ) -> None:
        self.kind, self._header_row, self._required = kind, header_row, required
        self._source = source
        self._absolute = (
            Path(source).absolute() if isinstance(source, str | os.PathLike) else source
        )

    def read(self, source: Source | None = None) -> Table:
        roles = list(NAME_HEADINGS) if self.kind == "link" else [self.kind]
        names = {role: NAME_HEADINGS[role] + ["name", "id"] * (len(roles) == 1) for role in roles}
        aliases = names | _COLUMNS[self.kind] | {"slot": _SLOT_HEADINGS}
        required = [*roles, *self._required]
        return read_table(
            self._source if source is None else source,
            required,
            optional=[name for name in aliases if name not in required],
            aliases=aliases,
            header_row=self._header_row,
        )

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """By row, under the names of `NUMBERS`."""
        table = self.read(self._absolute)
        if self.kind == "link":
            return _link_numbers(table)
        numbers = {}
        for name, default in NUMBERS[self.kind].items():
            if name in _COLUMNS[self.kind] and (name != "scale" or name in table):
                numbers[name] = _amounts(table, name, None if name in self._required else default)
        if "scale" in numbers:
            table.require(numbers["scale"] >= 1 / _LARGEST, "scale", "is not positive")
        return numbers | (
            _utilities(table) if "utility" in table and self.kind == "station" else {}
        )


def read_network(
    stations: Any, points: Any, links: Any, seed: int, header_row: ByFile, given: Mapping[str, Any]
) -> Network:
    """`given` has the arguments "utility" and "cost", which take the place of those columns."""
    sources = {
        "stations": party_table("station", stations, seed),
        "points": party_table("point", points, seed),
    }
    lines = by_source(
        "header_row", header_row, sources | {"links": links if links is not None else {}}
    )
    sheets = {
        "station": _Sheet("station", sources["stations"], lines["stations"], []),
        "point": _Sheet(
            "point",
            sources["points"],
            lines["points"],
            ["capacity"] + ["cost"] * (given["cost"] is None),
        ),
    }
    tables = {role: sheet.read() for role, sheet in sheets.items()}
    names = {role: table.categories(role)[0] for role, table in tables.items()}
    replaced = []
    for (name, own), role in zip(given.items(), names, strict=True):
        named = set(map(str, own)) if isinstance(own, Mapping) else None
        replaced += [name] * (own is not None and (named is None or named >= set(names[role])))
    if "cost" not in replaced:
        tables["point"].position("cost")
    if links is not None:
        sheets["link"] = _Sheet("link", link_table(links, *names.values()), lines["links"], [])
        tables["link"] = sheets["link"].read()
    slotted = (slot for table in tables.values() for slot in table.categories("slot", "")[0])
    slots = list(dict.fromkeys(filter(None, slotted))) or [""]
    link_rows = None
    if links is None:
        ends = full_coverage(len(names["station"]), len(names["point"]))
    else:
        ends, link_rows = _links(tables["link"], names, slots)
        if not (link_rows < 0).any() and not any(
            name in tables["link"] for name in _COLUMNS["link"]
        ):
            link_rows = None
    party_rows = {role: _rows_by_party(tables[role], role, slots) for role in names}
    if given["utility"] is not None or "utility" in tables["station"]:
        # Where the first unit is worth any price, no price would keep a station from a point
        # that is switched off. So such a point counts as out of range.
        off = _amounts(tables["point"], "capacity", None) == 0
        if (down := off[np.array(list(party_rows["point"].values()))].T[:, ends[1]]).any():
            link_rows = np.where(down, -1, 0 if link_rows is None else link_rows)
    parties: dict[str, dict[str, Numbers]] = {}
    for role, own_ends in zip(names, ends, strict=True):
        rows, parties[role] = party_rows[role], {}
        for name, own in zip(rows, links_by_party(own_ends, len(rows)), strict=True):
            linked = None if link_rows is None else (sheets.get("link"), link_rows[:, own])
            parties[role][name] = partial(_own_numbers, sheets[role], rows[name], linked)
        unlinked = ~np.isin(tables[role].categories(role)[1], own_ends)
        tables[role].drop(unlinked, "no link")
    _record(tables, slots, replaced)
    traffic, money = _units(tables)
    inputs = [table.account() for table in tables.values()]
    return Network(parties["station"], parties["point"], *ends, slots, None, inputs, traffic, money)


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


def _links(
    table: Table, names: dict[str, list[str]], slots: list[str]
) -> tuple[tuple[Ints, Ints], Ints]:
    """Each link's ends; and by slot and link its row, or −1 in a slot in which it has none."""
    ends = []
    for role, known in names.items():
        numbers = {name: number for number, name in enumerate(known)}
        labels, codes = table.categories(role)
        for code, label in enumerate(labels):
            if label not in numbers:
                problem = f"is not among the {role}s.{suggestion(label, known)}"
                raise table.error(int(np.argmax(codes == code)), role, problem)
        ends.append(np.array([numbers[label] for label in labels])[codes])
    pairs, link = np.unique(ends[0] * len(names["point"]) + ends[1], return_inverse=True)
    labels, codes = table.categories("slot", "")
    places = {slot: number + 1 for number, slot in enumerate(slots)} | {"": 0}
    slot = np.array([places[label] for label in labels])[codes]
    _, first, which = np.unique(slot * pairs.size + link, return_index=True, return_inverse=True)
    # A link that is listed twice is still one link, unless the two rows disagree.
    for name in _COLUMNS["link"] if first.size < len(table) else ():
        cells = table.categories(name, "")[1]
        table.require(
            cells == cells[first[which]], name, "differs from an earlier row of this link"
        )
    table.merge(first[which] != np.arange(len(table)), "listed twice")
    rows = np.full((len(slots) + 1, pairs.size), -1)
    rows[slot[first], link[first]] = first
    return np.divmod(pairs, len(names["point"])), np.where(rows[1:] < 0, rows[0], rows[1:])


def _own_numbers(
    sheet: _Sheet, rows: Ints, linked: tuple[_Sheet | None, Ints] | None
) -> dict[str, Floats]:
    numbers = {name: column[rows] for name, column in sheet.numbers.items()}
    if linked is None:
        return numbers
    links, link_rows = linked
    own = {name: column[link_rows] for name, column in (links.numbers if links else {}).items()}
    capacity = np.where(link_rows < 0, 0.0, own.pop("link_capacity", np.inf))
    # A point holds its links to their limits. A station need only know which are there.
    if sheet.kind == "station":
        return numbers | {"link_up": (capacity > 0).astype(float)}
    # Row −1 is another link's, whose numbers this party is not to have.
    own = {name: np.where(link_rows < 0, NUMBERS["point"][name], own[name]) for name in own}
    return numbers | own | {"link_capacity": capacity}


def _amounts(table: Table, name: str, default: float | None) -> Floats:
    values = table.numbers(name, default, infinite=name in ("demand", "capacity"))
    table.require(values >= 0, name, "is negative")
    table.require((values <= _LARGEST) | np.isinf(values), name, "is too large")
    return values


def _link_numbers(table: Table) -> dict[str, Floats]:
    numbers = {
        f"link_{name}": _amounts(table, name, NUMBERS["point"][f"link_{name}"])
        for name in _COLUMNS["link"]
        if name in table
    }
    if "link_rate" in numbers and (down := numbers["link_rate"] < 1 / _LARGEST).any():
        numbers["link_capacity"] = np.where(down, 0.0, numbers.get("link_capacity", np.inf))
        numbers["link_rate"][down] = 1.0
    return numbers


def _utilities(table: Table) -> dict[str, Floats]:
    found = np.zeros((2, len(table)))
    stated = zip(table.text("utility", "log1p"), table.numbers("alpha", np.nan), strict=True)
    for row, (text, alpha) in enumerate(stated):
        try:
            found[:, row] = utilities.parse(text, alpha)
        except InputError as problem:
            raise table.error(row, "utility", str(problem)) from None
    return {"family": found[0], "exponent": found[1]}


def _record(tables: dict[str, Table], slots: list[str], replaced: Collection[str]) -> None:
    """Enter in each table's account the columns that its parties will read."""
    for kind, table in tables.items():
        table.check_names(kind)
        for name in filter(table.__contains__, _COLUMNS[kind]):
            if name == "alpha" and "utility" not in table:
                continue  # which leaves it to be warned of
            table.take([name], _RATE if name == "rate" else name)
            given = {"alpha": "utility", "quadratic_cost": "cost"}.get(name, name)
            if given in replaced and kind != "link":
                table.leave([name], f"the argument {given} replaces it")
    for kind, name, default in (("station", "weight", 1), ("link", "rate", 1), ("link", "cost", 0)):
        if kind in tables and name in (table := tables[kind]):
            labels, codes = table.categories(name, "")
            if blank := np.array(list(map(table.is_gap, labels)))[codes].sum():
                rows = counted(blank, "row")
                table.ledger.notes.append(
                    f"In {table.path}, {rows} without a {name} got {default}."
                )
    tables["station"].ledger.warnings += alike_warnings(slots, "Among the slots")


def _units(tables: dict[str, Table]) -> tuple[str, str]:
    """Of traffic and of money, as far as the headings give them."""
    links, points = tables.get("link"), tables["point"]
    columns = [(tables["station"], "demand"), *([] if links is None else [(links, "capacity")])]
    if links is None or "rate" not in links:
        columns.append((points, "capacity"))
    stated = filter(None, (table.unit(name) for table, name in columns))
    units = list({unit_key(unit): unit for unit in stated}.values())
    if len(units) > 1:
        points.ledger.warnings.append(
            f"Traffic is given in {listing(units)}, and nothing is converted."
        )
    return units[0] if len(units) == 1 else "", points.unit("cost").replace(" per ", "/").split(
        "/"
    )[0]
