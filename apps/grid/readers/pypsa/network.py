"""A PyPSA network at its first snapshot.

powerio converts the static values of a CSV folder. So it is given one with the snapshot's values
and the standard types worked in, by the formulas of PyPSA's manual under "Line Types" and
"Transformer Types". Limits and costs are then set as PyPSA's own optimisation has them.
"""

import csv
import math
import tempfile
from pathlib import Path

import numpy as np

from coblock.apps.grid.case import Element
from coblock.apps.grid.graph import islands
from coblock.apps.grid.readers.pypsa.components import NOTED, Components, standard_types
from coblock.apps.grid.readers.records import (
    Record,
    Records,
    from_t_model,
    polynomial,
    read_records,
)
from coblock.extend import listing

_BASE_MVA = 100
_FOR_POWERIO = {
    "buses": "v_nom v_mag_pu_set",
    "loads": "bus p_set q_set active",
    "shunt_impedances": "bus g b active",
    "generators": "bus control q_set active",
    "lines": "bus0 bus1 r x g b active",
    "transformers": "bus0 bus1 r x g b s_nom tap_ratio phase_shift active",
}
_NOT_MODELLED = {
    "committable": "are taken as committed",
    "bus2": "have more than two ends, and only bus0 and bus1 are used",
    "p_nom_extendable": "are extendable, and have their optimised or else their present size",
    "s_nom_extendable": "are extendable, and have their optimised or else their present size",
}


def read_pypsa(components: Components, where: str) -> Records:
    tables = components.tables
    if not tables["buses"]:
        raise ValueError("it has no buses")
    number = {row["name"]: place for place, row in enumerate(tables["buses"], 1)}
    for table, rows in tables.items():
        for row in rows:
            for key in {"bus", "bus0", "bus1"} & row.keys():
                if row[key] not in number:
                    raise ValueError(
                        f"{row['name']!r} of the {table} is at {row[key]!r}, which is no bus"
                    )
    _apply_types(tables)
    with tempfile.TemporaryDirectory() as folder:
        _write_folder(Path(folder), tables, number)
        records = read_records(Path(folder), "pypsa-csv", where)
    if all(name.isascii() and name.isdigit() and name == str(int(name)) for name in number):
        records.renumbered = {place: int(name) for name, place in number.items()}
    for bus, name in zip(records["buses"], number, strict=True):
        bus["element"] = Element(f"bus {name}", name, name)
    _complete_branches(records, tables)
    _complete_injections(records, tables, number)
    _choose_references(records)
    records.notes += _notes(components)
    return records


def _apply_types(tables: dict[str, list[Record]]) -> None:
    for kind, apply in (("line", _as_line_type), ("transformer", _as_transformer_type)):
        typed = [row for row in tables[f"{kind}s"] if "type" in row]
        known = standard_types(f"{kind}_types") + tables[f"{kind}_types"] if typed else []
        by_name = {row["name"]: row for row in known}
        for row in typed:
            if row["type"] in by_name:
                row |= apply(row, by_name[row["type"]], row.get("num_parallel", 1.0))
            elif not row.get("x"):
                problem = (
                    f"the {kind} {row['name']!r} has the type {row['type']!r}, which is not known"
                )
                raise ValueError(f"{problem}; PyPSA's standard types need PyPSA to be installed")
    direct = {row["name"] for row in tables["buses"] if row.get("carrier") == "DC"}
    for row in tables["lines"]:
        if row["bus0"] in direct:  # resistance shares out the flows of a DC grid
            row["x"] = row.get("r", 0.0)


def _as_line_type(row: Record, own: Record, parallel: float) -> Record:
    length = row.get("length", 0.0)
    if not parallel:
        return {"active": False}
    series = {part: own.get(f"{part}_per_length", 0.0) * length / parallel for part in "rx"}
    capacitance = 1e-9 * own.get("c_per_length", 0.0) * length * parallel
    return series | {"b": 2 * math.pi * own.get("f_nom", 50.0) * capacitance}


def _as_transformer_type(row: Record, own: Record, parallel: float) -> Record:
    r, g = own.get("vscr", 0.0) / 100, own.get("pfe", 0.0) / 1000 / own["s_nom"]
    x = math.sqrt((own["vsc"] / 100) ** 2 - r**2)
    b = -math.sqrt(max((own.get("i0", 0.0) / 100) ** 2 - g**2, 0.0))
    steps = row.get("tap_position", 0.0) - own.get("tap_neutral", 0.0)
    values = {"r": r / parallel, "x": x / parallel, "g": g * parallel, "b": b * parallel}
    values |= {key: own.get(key, 0.0) for key in ("s_nom", "phase_shift", "tap_side")}
    return values | {"tap_ratio": 1 + steps * own.get("tap_step", 0.0) / 100}


def _write_folder(folder: Path, tables: dict[str, list[Record]], number: dict[str, int]) -> None:
    """Every component has its place in its table for a name."""
    (folder / "network.csv").write_text(f"name,powerio_base_mva\ncase,{_BASE_MVA}\n")
    for table, keys in _FOR_POWERIO.items():
        with open(folder / f"{table}.csv", "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["name", *keys.split()])
            for place, row in enumerate(tables[table], 1):
                own = {"v_nom": 1.0, **row, "active": bool(row.get("active", True))}
                own |= {
                    key: number[row[key]] for key in ("bus", "bus0", "bus1") if key in keys.split()
                }
                cells = [own.get(key, "") for key in keys.split()]
                for key, cell in zip(keys.split(), cells, strict=True):
                    if isinstance(cell, str) and cell and key != "control":
                        raise ValueError(f"{row['name']!r} of the {table} has {cell!r} for {key}")
                writer.writerow([place, *cells])


def _element(kind: str, row: Record) -> Element:
    place = f"bus {row['bus']}" if "bus" in row else f"{row['bus0']} to {row['bus1']}"
    return Element(f"{kind} {row['name']!r} ({place})", f"{kind} {row['name']}", row["name"])


def _size(row: Record, nominal: str) -> float:
    optimised = row.get(f"{nominal}_opt") if row.get(f"{nominal}_extendable") else None
    return float(row.get(nominal, 0.0) if optimised is None else optimised)


def _output(row: Record, result: str = "p") -> float:
    return float(row.get("p_set") or row.get(result, 0.0))


def _limits_and_cost(row: Record, sign: float, priced: bool) -> Record:
    size = _size(row, "p_nom")
    shares = row.get("p_min_pu", 0.0), row.get("p_max_pu", 1.0)
    least, most = sorted(sign * size * share if share else 0.0 for share in shares)
    cost = polynomial(
        row.get("marginal_cost_quadratic", 0.0) / sign**2, row.get("marginal_cost", 0.0) / sign
    )
    return {"pmin": least, "pmax": most, "cost": cost if priced else None}


def _complete_branches(records: Records, tables: dict[str, list[Record]]) -> None:
    rows = [(kind, row) for kind in ("Line", "Transformer") for row in tables[f"{kind.lower()}s"]]
    for branch, (kind, row) in zip(records["branches"], rows, strict=True):
        branch["element"] = _element(kind, row)
        branch["rate_a"] = _size(row, "s_nom") * row.get("s_max_pu", 1.0)
        if kind == "Transformer":
            shunt = complex(row.get("g", 0.0), row.get("b", 0.0)) * row["s_nom"] / _BASE_MVA
            if row.get("tap_side"):  # the same transformer, with its ratio at bus0
                ratio = branch["tap"]
                branch |= {
                    "r": branch["r"] * ratio**2,
                    "x": branch["x"] * ratio**2,
                    "tap": 1 / ratio,
                }
                shunt /= ratio**2
            # PyPSA's linear power flow has the reactance as it was before a T is made a π.
            stated = branch["x"]
            from_t_model(branch, shunt)
            branch["x"] = stated
    if unrated := [
        b["element"].label for b in records["branches"] if b["in_service"] and not b["rate_a"]
    ]:
        records.notes.append(f"an s_nom of 0 is taken as no limit: {listing(unrated, 3)}")


def _complete_injections(
    records: Records, tables: dict[str, list[Record]], number: dict[str, int]
) -> None:
    costs = {"marginal_cost", "marginal_cost_quadratic"}
    priced = any(row.get(key) for row in tables["generators"] + tables["links"] for key in costs)
    for unit, row in zip(records["generators"], tables["generators"], strict=True):
        sign, unit["slack"] = row.get("sign", 1.0), row.get("control") == "Slack"
        unit |= _limits_and_cost(row, sign, priced)
        unit |= {"pg": sign * _output(row), "element": _element("Generator", row)}
    for load, row in zip(records["loads"], tables["loads"], strict=True):
        load |= {key: -row.get("sign", -1.0) * load[key] for key in "pq"}
    for row in tables["links"]:
        line = {"from": number[row["bus0"]], "to": number[row["bus1"]], "pf": _output(row, "p0")}
        more = {
            "loss1": 1 - row.get("efficiency", 1.0),
            "in_service": bool(row.get("active", True)),
        }
        records["hvdc"].append(
            line | more | _limits_and_cost(row, 1.0, priced) | {"element": _element("Link", row)}
        )
    for row in tables["storage_units"] + tables["stores"]:
        taken = {"ps": -row.get("sign", 1.0) * _output(row), "qs": -row.get("q_set", 0.0)}
        records["storage"].append(
            {"bus": number[row["bus"]], "in_service": bool(row.get("active", True)), **taken}
        )


def _choose_references(records: Records) -> None:
    """As in PyPSA: in each island the first slack generator, or else the first generator."""
    buses, on = records["buses"], [branch for branch in records["branches"] if branch["in_service"]]
    start, end = (
        np.array([branch[side] - 1 for branch in on], np.int64) for side in ("from", "to")
    )
    island, chosen = islands(len(buses), start, end), set()
    places = [unit["bus"] - 1 for unit in records["generators"] if unit["in_service"]]
    for place in sorted(dict.fromkeys(places), key=lambda place: buses[place]["kind"] != "REF"):
        if island[place] not in chosen:
            buses[place]["kind"] = "REF"
        elif buses[place]["kind"] == "REF":
            buses[place]["kind"] = "PV"
        chosen.add(island[place])


def _notes(components: Components) -> list[str]:
    tables, count = components.tables, components.snapshots
    notes = [f"only the first of {count} snapshots is used"] * (count > 1)
    notes += [f"the table {table!r} is left out" for table in NOTED if tables[table]]
    for key, remark in _NOT_MODELLED.items():
        for table in ("generators", "links", "lines", "transformers"):
            if names := [row["name"] for row in tables[table] if row.get(key)]:
                notes.append(f"these {table} {remark}: {listing(names, 3)}")
    return notes
