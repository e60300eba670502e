"""pandapower's generators, loads and DC lines, beyond what powerio makes of them."""

import math

from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.records import Record, Records, polynomial

Tables = dict[str, list[Record]]


def element(kind: str, row: Record, place: str) -> Element:
    own, name = f"{kind} {row['index']}", str(row.get("name", "")).strip()
    return Element(f"{own}{f' {name!r}' if name else ''} ({place})", own, name)


def complete_injections(records: Records, tables: Tables) -> None:
    """powerio's bus ids are one more than pandapower's indices."""
    stated = [(kind, row) for kind in ("gen", "ext_grid", "sgen") for row in tables[kind]]
    buses = {bus["id"]: bus for bus in records["buses"]}
    for unit, (kind, row) in zip(records["generators"], stated, strict=True):
        unit["element"] = element(kind, row, f"bus {row['bus']}")
        unit["slack"] = kind == "ext_grid" or row.get("slack")
        if kind == "ext_grid":
            buses[unit["bus"]]["va"] = row.get("va_degree", 0.0)
        elif not row.get("controllable", kind == "gen") and not row.get("slack"):
            unit["pmin"] = unit["pmax"] = unit["pg"]
        elif "max_p_mw" not in row:
            unit["pmax"] = math.inf if row.get("slack") else max(unit["pg"], float(unit["pmin"]))
    holders = (row for row, unit in enumerate(records["generators"]) if unit["slack"])
    records.more["angle_holders"] = tuple(holders)
    costs = _costs(tables)
    for kind, table in (("load", "loads"), ("storage", "storage")):
        for record, row in zip(records[table], tables[kind], strict=True):
            if row.get("controllable"):
                records["generators"].append(
                    _dispatchable(kind, row, costs.get((kind, row["index"])))
                )
                record["in_service"] = False
    for line, row in zip(records["hvdc"], tables["dcline"], strict=True):
        if row["p_mw"] < 0:  # pandapower turns the line round
            line |= {"from": line["to"], "to": line["from"], "pf": -row["p_mw"]}
        line["element"] = element("dcline", row, f"{line['from'] - 1}-{line['to'] - 1}")
        line["cost"] = _cost(costs.get(("dcline", row["index"])), 1.0)
    _add_fixed_loads(records, tables)


def _add_fixed_loads(records: Records, tables: Tables) -> None:
    def add(table: str, row: Record, **powers: float) -> None:
        records[table].append({"bus": row["bus"] + 1, "in_service": row["in_service"], **powers})

    for row in tables["ward"] + tables["xward"]:
        add("loads", row, p=row["ps_mw"], q=row["qs_mvar"])
        add("shunts", row, g=row["pz_mw"], b=-row["qz_mvar"])
    for row in tables["motor"]:
        power = (
            row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"] * row["scaling"]
        )
        add("loads", row, p=power, q=power * math.tan(math.acos(row["cos_phi"])))
    for kind, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for row in tables[kind]:
            p, q = (
                sum(row[name.format(phase)] for phase in "abc") for name in ("p_{}_mw", "q_{}_mvar")
            )
            add("loads", row, p=sign * p * row["scaling"], q=sign * q * row["scaling"])
    if any(row["in_service"] for row in tables["xward"]):
        records.notes.append("the voltage source of each xward, which gives no MW, is left out")


def _dispatchable(kind: str, row: Record, cost: Record | None) -> Record:
    """A generator whose output is minus what the element takes."""
    scaling = row.get("scaling", 1.0)
    taken = row["p_mw"] * scaling
    return {
        "bus": row["bus"] + 1,
        "in_service": row["in_service"],
        "pg": -taken,
        "qg": -row.get("q_mvar", 0.0) * scaling,
        "vg": 1.0,
        "pmin": -row.get("max_p_mw", taken),
        "pmax": -row.get("min_p_mw", min(taken, 0.0)),
        "cost": _cost(cost, -1.0),
        "element": element(kind, row, f"bus {row['bus']}"),
    }


def _costs(tables: Tables) -> dict[tuple[str, int], Record]:
    active = [row for row in tables["pwl_cost"] if row.get("power_type", "p") == "p"]
    return {(row["et"], row["element"]): row for row in active + tables["poly_cost"]}


def _cost(row: Record | None, sign: float) -> Record | None:
    """As a function of `sign` times the element's own power."""
    if row is None:
        return None
    if "points" not in row:
        terms = (row.get(key, 0.0) for key in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"))
        return polynomial(next(terms), sign * next(terms), next(terms))
    first, _, slope = row["points"][0]
    points = [(first, first * slope)]
    for start, end, slope in row["points"]:
        points.append((end, points[-1][1] + (end - start) * slope))
    flat = [value for point in sorted((sign * p, cost) for p, cost in points) for value in point]
    return {"model": c.PW_LINEAR, "ncost": len(points), "coeffs": flat}
