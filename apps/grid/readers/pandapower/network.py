"""A pandapower network, from its JSON or as an object, without importing pandapower.

powerio converts the buses, lines, two-winding transformers, loads and generators. What it leaves
out and pandapower's own power flow has is added here: switches, three-winding transformers,
impedances and more. pandapower's `from_json` is not used, as it imports what a file names.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sized
from typing import Any

from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.accounting import note_unused
from coblock.apps.grid.readers.pandapower import transformers
from coblock.apps.grid.readers.pandapower.attributes import HARMLESS_ENTRIES, KNOWN
from coblock.apps.grid.readers.pandapower.injections import Tables, complete_injections, element
from coblock.apps.grid.readers.records import Record, Records, bus_islands, new_branch, read_records
from coblock.extend import counted, listing

_FOR_POWERIO = (
    "bus load sgen gen ext_grid shunt storage line trafo dcline "
    "poly_cost pwl_cost res_gen res_ext_grid"
)
_FOR_US = (
    "switch trafo3w impedance ward xward motor asymmetric_load asymmetric_sgen "
    "trafo_characteristic_table"
)
_SWITCH_R_OVER_X = 2.0  # pandapower's default, for a switch with an impedance


def read_pandapower(net: Mapping[str, Any], where: str) -> Records:
    """`net` is the object, or the `_object` of its JSON."""
    used = f"{_FOR_POWERIO} {_FOR_US}".split()
    tables: Tables = defaultdict(list, {name: _rows(net[name]) for name in used if name in net})
    steps, buses = (
        tables["trafo_characteristic_table"],
        {row["index"]: row for row in tables["bus"]},
    )
    trafos = [transformers.two_winding(row, steps) for row in tables["trafo"]]
    stars = []
    for star, row in enumerate(tables["trafo3w"], max(buses, default=0) + 1):
        stars.append({"index": star, "vn_kv": buses[row["hv_bus"]]["vn_kv"], "in_service": True})
        trafos += transformers.windings(row, star, steps)
    given = {name: tables[name] for name in _FOR_POWERIO.split()}
    given |= {
        "bus": tables["bus"] + stars,
        "trafo": [row | {"index": n} for n, row in enumerate(trafos)],
    }
    for name in ("poly_cost", "pwl_cost"):
        given[name] = [row for row in tables[name] if row["et"] in ("gen", "ext_grid", "sgen")]
    records = read_records(_as_json(net, given), "pandapower-json", where)

    records.renumbered = {bus["id"]: bus["id"] - 1 for bus in records["buses"]}
    for bus, row in zip(records["buses"], given["bus"], strict=True):
        bus["kind"] = bus["kind"] if row.get("in_service", True) else "ISOLATED"
        bus["element"] = Element(f"bus {row['index']}", str(row["index"]), str(row.get("name", "")))
    _complete_branches(records, tables, trafos)
    _add_impedances(records, tables)
    _add_switches(records, tables, buses)
    complete_injections(records, tables)
    _isolate_unsupplied(records, tables)
    _account(records, net, tables)
    return records


def _account(records: Records, net: Mapping[str, Any], tables: Tables) -> None:
    for name in net:
        if name not in KNOWN and not re.fullmatch(HARMLESS_ENTRIES, name) and _is_filled(net[name]):
            options = f" ({listing(net[name])})" if name == "user_pf_options" else ""
            records.notes.append(f"the table {name!r} is left out{options}")
    note_unused(records, tables, KNOWN, "index", "in_service")


def _split(frame: Any) -> Any:
    if hasattr(frame, "to_json"):
        return json.loads(frame.to_json(orient="split", double_precision=15, default_handler=str))
    return json.loads(frame["_object"]) if isinstance(frame["_object"], str) else frame["_object"]


def _rows(frame: Any) -> list[Record]:
    """Without the cells that are empty."""
    table = _split(frame)
    return [
        {key: cell for key, cell in zip(table["columns"], cells, strict=True) if cell is not None}
        | {"index": index}
        for index, cells in zip(table["index"], table["data"], strict=True)
    ]


def _is_filled(value: Any) -> bool:
    if isinstance(value, Mapping) and value.get("_class") == "DataFrame":
        return bool(_split(value)["data"])
    return len(value) > 0 if isinstance(value, Sized) else value is not None


def _as_json(net: Mapping[str, Any], tables: Tables) -> bytes:
    def frame(name: str, rows: list[Record]) -> Record:
        columns = list(
            dict.fromkeys(key for row in rows for key in row if key not in ("index", "geo"))
        )
        # From version 3 on, an empty cell in this column switches the tap off, so it must be there.
        if name == "trafo" and any("tap_dependency_table" in row for row in rows):
            columns = list(dict.fromkeys([*columns, "tap_changer_type"]))
        cells = [[row.get(column) for column in columns] for row in rows]
        table = {"columns": columns, "index": [row["index"] for row in rows], "data": cells}
        return {"_class": "DataFrame", "_object": json.dumps(table), "orient": "split"}

    whole: Record = {name: frame(name, rows) for name, rows in tables.items() if rows}
    for name in {"sn_mva", "f_hz"} & net.keys():
        whole[name] = float(net[name]["_object"] if isinstance(net[name], Mapping) else net[name])
    return json.dumps({"_class": "pandapowerNet", "_object": whole}).encode()


def _complete_branches(records: Records, tables: Tables, trafos: list[Record]) -> None:
    branches, lines, whole = records["branches"], tables["line"], tables["trafo"]
    for branch, row in zip(branches, lines + trafos, strict=True):
        usable = row.get("df", 1.0) * row.get("max_loading_percent", 100.0) / 100
        branch["rate_a"] = float(branch["rate_a"]) * usable
        if "vk_percent" in row:
            transformers.magnetise(branch, row, records.data["base_mva"])
    named = [("line", row) for row in lines] + [("trafo", row) for row in whole]
    for branch, (kind, row) in zip(branches, named, strict=False):
        branch["element"] = element(kind, row, f"{branch['from'] - 1}-{branch['to'] - 1}")
    legs, stars = iter(branches[len(named) :]), records["buses"][len(tables["bus"]) :]
    for row, star in zip(tables["trafo3w"], stars, strict=True):
        own = element("trafo3w", row, "-".join(str(row[f"{s}_bus"]) for s in transformers.SIDES))
        star["element"] = Element(f"the star point of {own.label}", "")
        for side in transformers.SIDES:
            label = f"{own.label}, winding {side}"
            next(legs).update(transformer=row["index"], element=own._replace(label=label))
    unstated = sum("max_loading_percent" not in row for row in lines + trafos)
    if (
        unstated and tables["poly_cost"] + tables["pwl_cost"]
    ):  # pandapower's OPF would not limit them
        records.notes.append(
            f"no max_loading_percent for {counted(unstated, 'branch', 'es')}, so 100% is the limit"
        )
    if several := [f"{kind} {row['index']}" for kind, row in named if row.get("parallel", 1) > 1]:
        records.notes.append(
            f"the parallel circuits of one element are lost together: {listing(several)}"
        )


def _add_impedances(records: Records, tables: Tables) -> None:
    for row in tables["impedance"]:
        scale, start, end = records.data["base_mva"] / row["sn_mva"], row["from_bus"], row["to_bus"]
        impedance = complex(row["rft_pu"], row["xft_pu"])
        branch = new_branch(start + 1, end + 1, impedance * scale, row["in_service"])
        shunts = {"g_fr": "gf_pu", "b_fr": "bf_pu", "g_to": "gt_pu", "b_to": "bt_pu"}
        branch["charging"] = {key: row.get(own, 0.0) / scale for key, own in shunts.items()}
        branch["element"] = element("impedance", row, f"{start}-{end}")
        records["branches"].append(branch)
        if impedance != complex(row["rtf_pu"], row["xtf_pu"]):
            records.notes.append(f"{branch['element'].label} has its from-to value both ways")


def _add_switches(records: Records, tables: Tables, buses: dict[int, Record]) -> None:
    """One between buses is a branch. An open one at a line or a winding takes that out."""
    base, by_id = records.data["base_mva"], defaultdict(list)
    for branch in records["branches"]:
        by_id[branch["element"].id].append(branch)
    opened: dict[int, tuple[Record, set[int]]] = {}
    for row in tables["switch"]:
        bus, other = row["bus"], row["element"]
        if row["et"] == "b":
            kilovolts = buses[bus]["vn_kv"]
            size = row.get("z_ohm", 0.0) * base / kilovolts**2 / math.hypot(1, _SWITCH_R_OVER_X)
            impedance = complex(_SWITCH_R_OVER_X, 1) * size
            switch = new_branch(bus + 1, other + 1, impedance, row["closed"], switch=True)
            switch["rate_a"] = row.get("in_ka", 0.0) * kilovolts * math.sqrt(3)
            records["branches"].append(
                switch | {"element": element("switch", row, f"{bus}-{other}")}
            )
        elif not row["closed"]:
            kind = {"l": "line", "t": "trafo", "t3": "trafo3w"}[row["et"]]
            for branch in by_id[f"{kind} {other}"]:
                if branch["in_service"] and bus + 1 in (branch["from"], branch["to"]):
                    opened.setdefault(id(branch), (branch, set()))[1].add(bus + 1)
    for branch, open_ends in opened.values():
        branch["in_service"] = False
        for end in {branch["from"], branch["to"]} - open_ends:  # it is still charged from there
            charge = branch["charging"]["b_fr"] + branch["charging"]["b_to"]
            records["shunts"].append({"bus": end, "b": charge * base, "in_service": True})


def _isolate_unsupplied(records: Records, tables: Tables) -> None:
    """As in pandapower, only what is connected to an external grid or a slack generator is live."""
    buses = records["buses"]
    island = bus_islands(records)
    slacks = tables["ext_grid"] + [row for row in tables["gen"] if row.get("slack")]
    sources = {row["bus"] + 1 for row in slacks if row["in_service"]} & island.keys()
    supplied = {island[bus] for bus in sources or island}
    holding = {
        unit["bus"]
        for unit in records["generators"]
        if unit["in_service"] and unit.get("voltage_regulation_on")
    }
    for bus in buses:
        kind = "REF" if bus["id"] in sources else "PV" if bus["id"] in holding else "PQ"
        bus["kind"] = kind if island.get(bus["id"]) in supplied else "ISOLATED"
    if cut_off := [b["element"].id for b in buses if b["kind"] == "ISOLATED" and b["id"] in island]:
        names = listing(filter(None, cut_off))
        records.notes += [
            f"as in pandapower, buses that no slack supplies are left out: {names}"
        ] * bool(names)
