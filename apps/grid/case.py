"""A grid case in MATPOWER's tables, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coblock.apps.grid import columns as c
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.errors import InputError

# The least and the full number of columns, and those that must be finite.
_TABLES = {
    "bus": (13, 13, [c.BUS_I, c.BUS_TYPE, c.PD, c.QD, c.GS, c.BS]),
    "gen": (10, 21, [c.GEN_BUS, c.GEN_STATUS]),
    "branch": (11, 13, [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS]),
}
_NEVER_NAN = {"bus": [], "gen": [c.PMAX, c.PMIN], "branch": [c.RATE_A, c.ANGMIN, c.ANGMAX]}
_LEFT_OUT = {
    "dcline": "DC lines (dcline) are left out, as MATPOWER does until they are switched on",
    "dcbus": "the DC grid (dcbus) is left out",
    "busdc": "the DC grid (busdc) is left out",
    "bus3p": "the three-phase network (bus3p) is left out",
    "A": "the user-defined constraints (A) are left out",
    "N": "the user-defined costs (N) are left out",
}
FIELDS = ("version", "baseMVA", *_TABLES, "gencost", *_LEFT_OUT)


@dataclass(frozen=True, eq=False)
class Case:
    """Version 2 tables, with the file's own rows and bus numbers. `gencost` is for active power."""

    name: str
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats | None = None
    notes: tuple[str, ...] = ()

    def bus_rows(self, numbers: Floats) -> Ints:
        """The rows of the bus table that hold these bus numbers."""
        order = np.argsort(self.bus[:, c.BUS_I])
        return order[np.searchsorted(self.bus[order, c.BUS_I], numbers)]


def case_from_fields(name: str, fields: Mapping[str, Any], where: str) -> Case:
    try:
        return _checked(name, fields)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _checked(name: str, fields: Mapping[str, Any]) -> Case:
    for needed in ("baseMVA", *_TABLES):
        if needed not in fields:
            raise InputError(f"there is no {needed!r}, so it is no MATPOWER case, or is cut short.")
    base = _numbers(fields, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("baseMVA must be one positive number.")
    version = "".join(map(str, np.ravel(fields.get("version", "2"))[:1])).removesuffix(".0")
    if version not in ("1", "2"):
        raise InputError(f"it has case format version {version[:20]!r}; 1 and 2 are known.")
    bus, gen, branch = (_table(fields, table, version) for table in _TABLES)
    if not len(bus):
        three_phase = " It is a three-phase network, which is not modelled." * ("bus3p" in fields)
        raise InputError(f"the bus table is empty.{three_phase}")

    numbers = bus[:, c.BUS_I]
    _require("bus", (numbers >= 0) & (numbers % 1 == 0), "has bus number {:g}", numbers)
    first = np.isin(np.arange(len(bus)), np.unique(numbers, return_index=True)[1])
    _require("bus", first, "repeats bus number {:.0f}", numbers)
    types = bus[:, c.BUS_TYPE]
    _require("bus", np.isin(types, (1, 2, 3, 4)), "has type {:g}, not 1 to 4", types)
    for table, ends in (("gen", gen[:, 0]), ("branch", branch[:, 0]), ("branch", branch[:, 1])):
        _require(table, np.isin(ends, numbers), "names bus {:.10g}, which does not exist", ends)
    notes = tuple(note for field, note in _LEFT_OUT.items() if _is_filled(fields.get(field)))
    return Case(name, base.item(), bus, gen, branch, _costs(fields, len(gen)), notes)


def _is_filled(value: Any) -> bool:
    return value is not None and 0 not in getattr(value, "shape", ())


def _numbers(fields: Mapping[str, Any], field: str) -> Floats:
    try:
        if isinstance(fields[field], str) or np.iscomplexobj(fields[field]):
            raise TypeError
        numbers = np.array(fields[field], dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"{field!r} is not a table of real numbers.") from None
    if numbers.ndim != 2:
        raise InputError(f"{field!r} has more than two dimensions.")
    return numbers


def _table(fields: Mapping[str, Any], name: str, version: str) -> Floats:
    given, (least, full, finite) = _numbers(fields, name), _TABLES[name]
    if not given.size:
        return np.zeros((0, full))
    if given.shape[1] < least:
        raise InputError(f"the {name} table has {given.shape[1]} columns, and needs {least}.")
    given = given[:, : least if version == "1" else full]  # the rest are results
    table = np.pad(given, ((0, 0), (0, full - given.shape[1])))
    for column in (*finite, *_NEVER_NAN[name]):
        values = table[:, column]
        usable = np.isfinite(values) if column in finite else ~np.isnan(values)
        _require(name, usable, f"has {{}} in column {column + 1}", values)
    return table


def _costs(fields: Mapping[str, Any], units: int) -> Floats | None:
    if fields.get("gencost") is None or not (costs := _numbers(fields, "gencost")).size:
        return None
    if len(costs) not in (units, 2 * units):
        raise InputError(f"the gencost table has {len(costs)} rows for {units} generators.")
    if costs.shape[1] < c.COST:
        raise InputError(f"the gencost table has {costs.shape[1]} columns, and needs 4 or more.")
    costs = costs[:units]
    model, count = costs[:, c.MODEL], costs[:, c.NCOST]
    _require("gencost", np.isin(model, (1, 2)), "has cost model {:g}, not 1 or 2", model)
    end = c.COST + count * np.where(model == c.PW_LINEAR, 2, 1)
    fits = (count >= 0) & (count == np.floor(count)) & (end <= costs.shape[1])
    _require("gencost", fits, "states {:g} terms, which it has no columns for", count)
    padding = np.arange(costs.shape[1]) >= end[:, None]
    _require(
        "gencost", (~np.isfinite(costs) & ~padding).sum(axis=1) == 0, "holds NaN or Inf", count
    )
    return costs


def _require(table: str, holds: Bools, problem: str, values: Floats) -> None:
    if not holds.all():
        row = int(holds.argmin())
        raise InputError(f"row {row + 1} of the {table} table {problem.format(values[row])}.")
