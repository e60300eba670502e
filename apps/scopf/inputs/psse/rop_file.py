"""Generators' costs from a PSS/E OPF data file (.rop), which is read by position, as RAW is.

A generator names a dispatch table, and that a cost curve. Its cost is the table's fuel cost times
the curve.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.lookup import among_twins
from coblock.apps.grid.readers.psse.fields import Defaults, Fault, Lines, Row
from coblock.apps.scopf.inputs.psse.statements import LIMIT_BYTES, Finder
from coblock.extend import Floats, listing, read_text

_GENERATORS, _TABLES = "generator dispatch", "dispatch table"
_POLYNOMIAL, _LINEAR, _QUADRATIC = "polynomial cost", "linear cost", "quadratic cost"
_CURVES = {1: _POLYNOMIAL, 2: _LINEAR, 3: _QUADRATIC}
# In the file's order, with the fields of those that are read.
_SECTIONS: dict[str, Defaults] = {
    "bus voltage limit": {},
    "adjustable shunt": {},
    "adjustable load": {},
    "adjustable load table": {},
    _GENERATORS: {"bus": int, "genid": "1", "disp": 1.0, "dsptbl": 0},
    _TABLES: {"tbl": int, "pmax": 9999.0, "pmin": -9999.0, "fuelcost": 1.0}
    | {"ctyp": 1, "status": 1, "ctbl": 0},
    "generator reserve": {},
    "reactive capability": {},
    "adjustable reactance": {},
    _LINEAR: {"tbl": int, "label": "", "npairs": int},
    _QUADRATIC: {"tbl": int, "label": "", "cost": 0.0, "npairs": int},
    _POLYNOMIAL: {"tbl": int, "label": ""}
    | dict.fromkeys(("cost", "costlin", "costquad", "costexp", "expn"), 0.0),
    "period reserve": {},
    "branch flow limit": {},
}
_HARMLESS = ("bus voltage limit", "adjustable shunt", "reactive capability")  # to a DC model
_CHORDS = 16  # for each piece of a piecewise-quadratic curve
_SAME_MW = 0.01


def read_rop(path: Path, case: Case) -> tuple[dict[int, list[float]], list[str]]:
    """By generator, its row of a gencost table; and notes."""
    try:
        sections, notes = _sections(Lines(read_text(path, limit_bytes=LIMIT_BYTES).split("\n")))
        costs, more = _costs(sections, case)
    except Fault as fault:
        raise InputError(f"{path}, {fault}.") from None
    if not costs:
        raise InputError(
            f"{path} gives no generator a cost, so it is no .rop file, or is cut short."
        )
    return costs, notes + more


def _sections(lines: Lines) -> tuple[dict[str, list[Row]], list[str]]:
    lines.take()  # whether it adds to earlier data
    sections = {name: list(_rows(lines, name)) for name in _SECTIONS}
    unused = [name for name, rows in sections.items() if rows and not _SECTIONS[name]]
    while fields := lines.take():
        if fields[0] != "0":
            unused.append("interface or other constraint")
            break
    left_out = [name for name in unused if name not in _HARMLESS]
    return sections, [f"the {name} records of the .rop file are left out" for name in left_out]


def _rows(lines: Lines, section: str) -> Iterator[Row]:
    defaults, point = _SECTIONS[section], {"x": float, "y": float}
    for fields in lines.section():
        row = lines.named(fields, list(defaults), defaults, section)
        row["points"] = [
            list(lines.named(lines.continuation(section), "xy", point, section).values())
            for _ in range(row.get("npairs", 0))
        ]
        yield row


def _costs(sections: dict[str, list[Row]], case: Case) -> tuple[dict[int, list[float]], list[str]]:
    numbered = {
        name: {row["tbl"]: row for row in sections[name]} for name in (_TABLES, *_CURVES.values())
    }
    at, costs = Finder(case).generators_at, {}
    users = Counter(record["dsptbl"] for record in sections[_GENERATORS])
    remarks: dict[str, list[str]] = {}
    for record in sections[_GENERATORS]:
        if (row := among_twins(case, "gen", at[record["bus"]], record["genid"])) is None:
            raise record.fault(
                f"the case has no generator {record['genid']} at bus {record['bus']}"
            )
        if row in costs:
            raise record.fault(f"{case.label('gen', row)} has a dispatch table already")
        if not record["dsptbl"]:
            continue
        if not (table := numbered[_TABLES].get(record["dsptbl"])):
            raise record.fault(f"there is no dispatch table {record['dsptbl']}")
        if not (kind := _CURVES.get(table["ctyp"])):
            raise table.fault(f"CTYP is {table['ctyp']}, and must be 1, 2 or 3")
        if not (curve := numbered[kind].get(table["ctbl"])):
            raise table.fault(f"there is no {kind} table {table['ctbl']}")
        shared = users[record["dsptbl"]] > 1
        share = record["disp"] if shared and 0 < record["disp"] < 1 else 1.0
        costs[row] = _gencost(kind, curve, table["fuelcost"], share)
        least, most = case.gen[row, [c.PMIN, c.PMAX]] / share
        narrower = table["pmin"] > least + _SAME_MW or table["pmax"] < most - _SAME_MW
        for remark, applies in {
            "the case's limits hold, not the narrower ones of the .rop file": narrower,
            "generators that share a dispatch table move each by itself": shared,
            "generators move although their dispatch tables are switched off": not table["status"],
            "piecewise-quadratic costs are taken as chords": kind == _QUADRATIC,
        }.items():
            if applies and case.gen[row, c.GEN_STATUS] > 0:
                remarks.setdefault(remark, []).append(case.label("gen", row))
    return costs, [f"{remark}: {listing(names, 3)}" for remark, names in remarks.items()]


def _gencost(kind: str, curve: Row, fuel: float, share: float) -> list[float]:
    """For a generator that gives this share of the curve's MW, and bears that of its cost."""
    if kind == _POLYNOMIAL:
        if curve["costexp"]:
            raise curve.fault("this cost has an exponential term, which is not supported")
        terms = curve["costquad"] / share, curve["costlin"], curve["cost"] * share
        return [c.POLYNOMIAL, 0, 0, 3, *(fuel * term for term in terms)]
    points = np.array(curve["points"]).reshape(-1, 2)
    if len(points) < 2:
        raise curve.fault("this cost has fewer than two points")
    if kind == _QUADRATIC:
        points = _integrated(points, curve["cost"])
    return [c.PW_LINEAR, 0, 0, len(points), *(points * [share, share * fuel]).ravel()]


def _integrated(slopes: Floats, first_cost: float) -> Floats:
    """Points on a curve, from points on its incremental cost."""
    places = np.linspace(0, len(slopes) - 1, _CHORDS * (len(slopes) - 1) + 1)
    power, slope = (np.interp(places, np.arange(len(slopes)), own) for own in slopes.T)
    areas = np.diff(power) * (slope[1:] + slope[:-1]) / 2
    return np.column_stack([power, first_cost + np.append(0.0, areas.cumsum())])
