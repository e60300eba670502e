"""PSS/E RAW and RAWX. Elements go by their buses and a short id, as they do in PowerWorld."""

import re

from coblock import InputError
from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.records import (
    Record,
    Records,
    name_by_buses,
    new_branch,
    read_records,
)

_QUIT = re.compile(r"^[ \t]*+Q[ \t]*+(?:/.*+)?$", re.M | re.I)
_END_OF_SECTION = re.compile(r"^[ \t]*+0[ \t]*+(?:/.*+)?$", re.M)
_NETWORK_SECTIONS, _ALL_SECTIONS = 6, 17  # up to the transformers, and to the switched shunts


def read_psse(text: str, token: str, where: str) -> Records:
    records = read_records(text.encode(), token, where)
    if token == "psse" and not _QUIT.search(text):
        records.notes += _unfinished(text, where)
    details = (records.data.get("detailed_connectivity") or {}).get("component_metadata", [])
    stated = {
        (entry["component"]["component_type"], entry["component"]["local_id"]): own
        for entry in details
        if (own := entry.get("properties", {}).get("psse_eqid"))
    }
    name_by_buses(
        records,
        [_id(branch, "id") for branch in records["branches"]],
        [stated.get(("generator", unit["uid"]), "1") for unit in records["generators"]],
    )
    _add_three_winding(records)
    for switch in records["switches"]:
        start, end, own = switch["from"], switch["to"], _id(switch, "psse_ckt", "id")
        element = Element(f"switch {start}-{end} circuit {own}", own)
        more = {"rate_a": switch.get("thermal_rating"), "switch": True, "element": element}
        records["branches"].append(new_branch(start, end, 0j, switch["closed"], **more))
    for line in records["hvdc"]:
        if float(line["pf"]) > 0 and not line["loss0"] and not line["loss1"]:
            line["loss1"] = 1 - float(line["pt"]) / float(line["pf"])
    return records


def _unfinished(text: str, where: str) -> list[str]:
    """powerio takes a file that is cut short for a smaller network."""
    ends = list(_END_OF_SECTION.finditer(text))
    if len(ends) < _NETWORK_SECTIONS or text[ends[-1].end() :].strip():
        raise InputError(
            f"{where} is cut short: it ends before its last section and the closing Q."
        )
    note = f"the file ends after {len(ends)} sections, with no closing Q: it may be cut short"
    return [note] * (len(ends) < _ALL_SECTIONS)


def _id(record: Record, *keys: str) -> str:
    """powerio leaves out an id of 1."""
    extras = record.get("extras", {})
    return next((str(extras[key]).strip() for key in keys if key in extras), "1")


def _add_three_winding(records: Records) -> None:
    """Three branches that meet at a star point, each with its winding's ratio and ratings."""
    buses = {bus["id"]: bus for bus in records["buses"]}
    for star, entry in enumerate(records["transformers_3w"], max(buses, default=0) + 1):
        transformer = entry.get("value", entry)  # wrapped if a winding is out of service
        windings, own = transformer["windings"], _id(transformer, "id")
        label = f"transformer {'-'.join(str(winding['bus']) for winding in windings)} circuit {own}"
        on = transformer["extras"].get("winding_in_service", [True] * 3)
        on = [
            transformer["in_service"] and closed and buses[winding["bus"]]["kind"] != "ISOLATED"
            for closed, winding in zip(on, windings, strict=True)
        ]
        point: Record = {"id": star, "kind": "PQ" if any(on) else "ISOLATED"}
        point |= {"vm": transformer["star_vm"], "va": transformer["star_va"]}
        point["element"] = Element(f"the star point of {label}", "")
        records["buses"].append(buses[windings[0]["bus"]] | point)
        pairs = [complex(pair["r"], pair["x"]) for pair in transformer["z"]]  # 1-2, 2-3 and 3-1
        for side, winding in enumerate(windings):
            impedance = sum(pairs) / 2 - pairs[(side + 1) % 3]
            name = (transformer.get("name") or "").strip()
            branch = new_branch(winding["bus"], star, impedance, on[side], transformer=star)
            branch |= {key: winding[key] for key in ("tap", "shift", "rate_a", "rate_b", "rate_c")}
            branch["element"] = Element(f"{label}, winding {side + 1}", own, name)
            if not side:
                branch["charging"] = {"g_to": transformer["mag_g"], "b_to": transformer["mag_b"]}
            records["branches"].append(branch)
