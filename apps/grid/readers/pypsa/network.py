"""One snapshot of a PyPSA network, with limits and costs as PyPSA's own optimisation has them."""

import math

import numpy as np

from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Element, RampLimit
from coblock.apps.grid.readers.accounting import Columns, note_unused
from coblock.apps.grid.readers.pypsa import branches
from coblock.apps.grid.readers.pypsa.attributes import BY_PERIOD, HARMLESS_TABLES, KNOWN, TYPES
from coblock.apps.grid.readers.pypsa.components import TEXT, Components
from coblock.apps.grid.readers.pypsa.storage import storage_unit, store
from coblock.apps.grid.readers.records import Record, Records, bus_islands, polynomial
from coblock.extend import listing

Tables = dict[str, list[Record]]

_COSTS = ("marginal_cost", "marginal_cost_quadratic", "marginal_cost_curve")
_CONTROLS = {"Slack": "REF", "PV": "PV"}


def read_pypsa(components: Components, snapshot: int | None = None) -> Records:
    """A `snapshot` of a study over periods, with its storage and its ramps; or else the first."""
    tables, own = components.at(snapshot or 0), components.snapshots[snapshot or 0]
    records, by_period = Records({"base_mva": branches.BASE_MVA}, []), snapshot is not None
    if (count := len(components.snapshots)) > 1 and not by_period:
        records.notes.append(f"only the first of {count} snapshots is used: --periods takes more")
    buses = _add_buses(records, tables)
    _check_cells(tables, buses)
    _set_active(records, tables, own.get("period"))
    branches.apply_types(tables)
    _add_branches(records, tables, buses)
    _add_units(records, tables, buses)
    if by_period and own.get("period") != components.snapshots[0].get("period"):
        records.notes.append(
            "investment periods are not weighted, and storage and ramps run on from one to the next"
        )
    if by_period:
        _add_links_in_time(records, tables, buses, own, first=not snapshot)
    elif (weight := own.get("objective", 1.0)) != 1:
        records.remarks.append(
            f"costs are for one hour, without the snapshot's weight of {weight:g}"
        )
    _add_fixed_injections(records, tables, buses, with_storage=not by_period)
    _choose_references(records)
    _account(records, tables, components, BY_PERIOD if by_period else KNOWN)
    return records


def _add_links_in_time(
    records: Records, tables: Tables, buses: dict[str, Record], snapshot: Record, first: bool
) -> None:
    year, old = snapshot.get("period"), snapshot.get("weightings", 1.0)
    weights: Record = {"objective": old, "stores": old} | snapshot
    hours, lasts = float(weights["objective"]), float(weights["stores"])
    label = snapshot["name"] if year is None else f"{year:g} {snapshot['name']}"
    units = []
    for kind, table in (("StorageUnit", "storage_units"), ("Store", "stores")):
        for row in (row for row in tables[table] if row["active"]):
            bus: int = buses[row["bus"]]["id"]
            own = row, _element(kind, row).label, records.renumbered.get(bus, bus), year is not None
            units.append(store(*own, lasts) if kind == "Store" else storage_unit(*own))
    ramps = {}
    for table, kind in (("generators", "gen"), ("links", "dcline")):
        for place, row in enumerate(tables[table]):
            if row.keys() & {"ramp_limit_up", "ramp_limit_down"}:
                sign, size = row.get("sign", 1.0), branches.size(row, "p_nom")
                shares = [row.get(f"ramp_limit_{way}", math.inf) for way in ("up", "down")]
                up, down = [abs(sign) * size * s if 0 < s < math.inf else s for s in shares][
                    :: 1 if sign > 0 else -1
                ]
                initial = sign * row.get("p_init", math.nan) if first else math.nan
                ramps[kind, place] = RampLimit(up, down, initial)
    records.more |= {"period": label, "hours": hours, "storage_hours": lasts}
    records.more |= {"storage": tuple(units), "ramp_limits": ramps}
    records.more["carriers"] = tuple(row.get("carrier", "") for row in tables["generators"])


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
    for table, known in BY_PERIOD.items():
        numeric = set(filter(known.uses, set().union(*tables[table])))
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


def _add_fixed_injections(
    records: Records, tables: Tables, buses: dict[str, Record], with_storage: bool
) -> None:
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
    for row in tables["storage_units"] + tables["stores"] if with_storage else ():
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


def _account(
    records: Records, tables: Tables, components: Components, known: dict[str, Columns]
) -> None:
    for table, rows in tables.items():
        if rows and table not in (*KNOWN, *TYPES, *HARMLESS_TABLES):
            names = listing((row["name"] for row in rows), 3)
            records.notes.append(f"the table {table!r} is left out: {names}")
    if components.strays:
        records.notes.append(
            f"these are not known, and are left out: {', '.join(components.strays)}"
        )
    note_unused(records, tables, known, "name", "active")
