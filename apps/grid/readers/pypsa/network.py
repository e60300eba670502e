"""One snapshot of a PyPSA network, with limits and costs as PyPSA's own optimisation has them."""

import math

import numpy as np

from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.accounting import note_unused
from coblock.apps.grid.readers.pypsa import branches
from coblock.apps.grid.readers.pypsa.attributes import HARMLESS_TABLES, KNOWN, TYPES
from coblock.apps.grid.readers.pypsa.components import TEXT, Components
from coblock.apps.grid.readers.records import Record, Records, bus_islands, polynomial
from coblock.extend import listing

Tables = dict[str, list[Record]]

_COSTS = ("marginal_cost", "marginal_cost_quadratic", "marginal_cost_curve")
_CONTROLS = {"Slack": "REF", "PV": "PV"}


def read_pypsa(components: Components, snapshot: int = 0) -> Records:
    tables = components.at(snapshot)
    records = Records({"base_mva": branches.BASE_MVA}, [])
    if (count := len(components.snapshots)) > 1:
        records.notes.append(f"only the first of {count} snapshots is used")
    buses = _add_buses(records, tables)
    _check_cells(tables, buses)
    _set_active(records, tables, components.snapshots[snapshot].get("period"))
    branches.apply_types(tables)
    _add_branches(records, tables, buses)
    _add_units(records, tables, buses)
    _add_fixed_injections(records, tables, buses)
    _choose_references(records)
    _account(records, tables, components)
    if (weight := components.snapshots[snapshot].get("objective", 1.0)) != 1:
        records.remarks.append(
            f"costs are for one hour, without the snapshot's weight of {weight:g}"
        )
    return records


def _add_buses(records: Records, tables: Tables) -> dict[str, Record]:
    if not tables["buses"]:
        raise ValueError("it has no buses")
    buses: dict[str, Record] = {}
    for place, row in enumerate(tables["buses"], 1):
        bus = {"id": place, "kind": "PQ", "area": 1, "zone": 1, "vmax": 1.1, "vmin": 0.9}
        bus |= {"base_kv": row.get("v_nom", 1.0), "vm": row.get("v_mag_pu_set", 1.0)}
        name, bus["direct_current"] = row["name"], row.get("carrier") == "DC"
        if name in buses:
            raise ValueError(f"it has two buses called {name!r}")
        buses[name] = bus | {"element": Element(f"bus {name}", name, name)}
    records["buses"].extend(buses.values())
    if all(name.isascii() and name.isdigit() and name == str(int(name)) for name in buses):
        records.renumbered = {bus["id"]: int(name) for name, bus in buses.items()}
    return buses


def _check_cells(tables: Tables, buses: dict[str, Record]) -> None:
    for table, known in KNOWN.items():
        numeric = {key for row in tables[table] for key in row if known.uses(key)}
        numeric = {key for key in numeric if not TEXT.fullmatch(key)}
        for row in tables[table]:
            for key in {"bus", "bus0", "bus1"} & row.keys():
                if row[key] not in buses:
                    problem = f"is at {row[key]!r}, which is no bus"
                    raise ValueError(f"{row['name']!r} of the {table} {problem}")
            for key in numeric & row.keys():
                if isinstance(row[key], str):
                    raise ValueError(f"{row['name']!r} of the {table} has {row[key]!r} for {key}")


def _set_active(records: Records, tables: Tables, year: float | None) -> None:
    """As in PyPSA, a build year and a lifetime count only in a network with investment periods."""
    absent = []
    for row in (row for table in KNOWN for row in tables[table]):
        row["active"], built = bool(row.get("active", True)), row.get("build_year", 0.0)
        if year is not None and not built <= year < built + row.get("lifetime", math.inf):
            absent += [row["name"]] * row["active"]
            row["active"] = False
    if absent:
        records.notes.append(f"not yet built or already retired in {year:g}: {listing(absent, 3)}")


def _element(kind: str, row: Record) -> Element:
    place = f"bus {row['bus']}" if "bus" in row else f"{row['bus0']} to {row['bus1']}"
    return Element(f"{kind} {row['name']!r} ({place})", f"{kind} {row['name']}", row["name"])


def _add_branches(records: Records, tables: Tables, buses: dict[str, Record]) -> None:
    for kind, make in (("Line", branches.line), ("Transformer", branches.transformer)):
        for row in tables[f"{kind.lower()}s"]:
            branch = make(row, buses[row["bus0"]], buses[row["bus1"]])
            records["branches"].append(branch | {"element": _element(kind, row)})
    on = {row: own for row, own in enumerate(records["branches"]) if own["in_service"]}
    moving = {row: own for row, own in on.items() if "range" in own}
    ranges = [(row, *own["range"]) for row, own in moving.items()]
    records.more["shift_ranges"] = np.reshape(ranges, (-1, 3))
    for remark, chosen in {
        "an s_nom of 0 is taken as no limit": [b for b in on.values() if not b["rate_a"]],
        "v_ang_max is left out where the phase shift is optimised": [
            own for own in moving.values() if "angmax" in own
        ],
    }.items():
        if chosen:
            records.notes.append(f"{remark}: {listing((b['element'].label for b in chosen), 3)}")


def _add_units(records: Records, tables: Tables, buses: dict[str, Record]) -> None:
    units = tables["generators"] + tables["links"]
    priced = any(row.get(key) for row in units for key in _COSTS)
    set_points = records.more["set_points"] = {}
    for place, row in enumerate(tables["generators"]):
        sign, bus, control = row.get("sign", 1.0), buses[row["bus"]], row.get("control", "PQ")
        unit = {"bus": bus["id"], "pg": sign * _output(row), "qg": sign * row.get("q_set", 0.0)}
        unit |= {"vg": bus["vm"], "qmax": math.inf, "qmin": -math.inf, "slack": control == "Slack"}
        records["generators"].append(unit | _dispatched("Generator", row, sign, priced))
        if row["active"] and control in _CONTROLS and bus["kind"] != "REF":
            bus["kind"] = _CONTROLS[control]
        if row["active"] and "p_set" in row:
            set_points["gen", place] = sign * row["p_set"]
    for place, row in enumerate(tables["links"]):
        line = {"from": buses[row["bus0"]]["id"], "to": buses[row["bus1"]]["id"]}
        line |= {"pf": _output(row, "p0"), "loss1": 1 - row.get("efficiency", 1.0)}
        records["hvdc"].append(line | _dispatched("Link", row, 1.0, priced))
        if row["active"] and "p_set" in row:
            set_points["dcline", place] = row["p_set"]
    both = [r["name"] for r in units if r["active"] and all(r.get(key) for key in _COSTS[1:])]
    if both:
        records.notes.append(
            f"a quadratic cost beside a piecewise one is left out: {listing(both)}"
        )


def _output(row: Record, result: str = "p") -> float:
    return float(row.get("p_set") or row.get(result, 0.0))


def _dispatched(kind: str, row: Record, sign: float, priced: bool) -> Record:
    """The limits and the cost of `sign` times its power."""
    size, shares = branches.size(row, "p_nom"), [row.get("p_min_pu", 0.0), row.get("p_max_pu", 1.0)]
    idle = row.get("stand_by_cost", 0.0) * bool(row.get("committable"))
    quadratic, linear = row.get("marginal_cost_quadratic", 0.0), row.get("marginal_cost", 0.0)
    cost = polynomial(quadratic / sign**2, linear / sign, idle)
    if curve := row.get("marginal_cost_curve"):
        # Each point has the price of the segment that ends there. The curve bounds the power too.
        ends, prices = np.array(curve).T
        if not math.isclose(ends[-1], 1):
            advice = "PyPSA's netCDF export can cut curves short: use export_to_csv_folder"
            raise ValueError(f"the cost of {row['name']!r} ends at {ends[-1]:g} of p_nom; {advice}")
        shares = [max(shares[0], ends[0]), min(shares[1], ends[-1])]
        totals = idle + np.append(0.0, np.cumsum(size * np.diff(ends) * prices[1:]))
        points = np.column_stack([sign * size * ends, totals])[:: 1 if sign > 0 else -1]
        cost = {"model": c.PW_LINEAR, "ncost": len(points), "coeffs": points.ravel().tolist()}
    least, most = [sign * size * own if own else 0.0 for own in shares][:: 1 if sign > 0 else -1]
    own = {"pmin": least, "pmax": most, "cost": cost if priced else None}
    return own | {"in_service": row["active"], "element": _element(kind, row)}


def _add_fixed_injections(records: Records, tables: Tables, buses: dict[str, Record]) -> None:
    def add(table: str, row: Record, sign: float, **powers: float) -> None:
        taken = {key: -row.get("sign", sign) * power for key, power in powers.items()}
        records[table].append(
            {"bus": buses[row["bus"]]["id"], "in_service": row["active"], **taken}
        )

    for row in tables["loads"]:
        add("loads", row, -1.0, p=row.get("p_set", 0.0), q=row.get("q_set", 0.0))
    for row in tables["shunt_impedances"]:
        squared = buses[row["bus"]]["base_kv"] ** 2
        add("shunts", row, -1.0, g=row.get("g", 0.0) * squared, b=row.get("b", 0.0) * squared)
    for row in tables["storage_units"] + tables["stores"]:
        add("storage", row, 1.0, ps=_output(row), qs=row.get("q_set", 0.0))
    if drawn := sum(own["g"] for own in records["shunts"] if own["in_service"]):
        records.notes.append(
            f"shunts draw {drawn:g} MW, as in PyPSA's lpf and unlike in its optimize"
        )


def _choose_references(records: Records) -> None:
    """As in PyPSA: in each island the first slack generator, or else the first generator."""
    buses, island, chosen = records["buses"], bus_islands(records), set()
    places = [unit["bus"] - 1 for unit in records["generators"] if unit["in_service"]]
    for place in sorted(dict.fromkeys(places), key=lambda place: buses[place]["kind"] != "REF"):
        if island[place + 1] not in chosen:
            buses[place]["kind"] = "REF"
        elif buses[place]["kind"] == "REF":
            buses[place]["kind"] = "PV"
        chosen.add(island[place + 1])


def _account(records: Records, tables: Tables, components: Components) -> None:
    for table, rows in tables.items():
        if rows and table not in (*KNOWN, *TYPES, *HARMLESS_TABLES):
            names = listing((row["name"] for row in rows), 3)
            records.notes.append(f"the table {table!r} is left out: {names}")
    if components.strays:
        records.notes.append(
            f"these are not known, and are left out: {', '.join(components.strays)}"
        )
    note_unused(records, tables, KNOWN, "name", "active")
