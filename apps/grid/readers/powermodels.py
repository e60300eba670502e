"""PowerModels JSON. Elements go by their keys in the file."""

import json
import math

from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.records import Records, new_branch, read_records

# Python and Julia write these words, which are not JSON. powerio gets a stand-in for each.
_NOT_FINITE = {"Infinity": 1e30, "-Infinity": -1e30, "NaN": None}


def read_powermodels(text: str, where: str) -> Records:
    document = json.loads(text, parse_constant=_NOT_FINITE.get)
    records = read_records(json.dumps(document).encode(), "powermodels-json", where)
    for record in records["generators"] + records["branches"] + records["hvdc"]:
        endless = {k: v for k, v in record.items() if isinstance(v, float) and abs(v) >= 1e30}
        record |= {key: value * math.inf for key, value in endless.items()}
    for bus in records["buses"]:
        bus["element"] = Element(
            f"bus {bus['id']}", str(bus["id"]), (bus.get("name") or "").strip()
        )
    kinds = {"generators": "gen", "branches": "branch", "hvdc": "dcline", "switches": "switch"}
    for table, kind in kinds.items():
        stated = sorted(
            document.get(kind, {}).items(), key=lambda item: int(item[1].get("index", item[0]))
        )
        for record, (key, own) in zip(records[table], stated, strict=True):
            place = f"bus {record['bus']}" if kind == "gen" else f"{record['from']}-{record['to']}"
            record["element"] = Element(
                f"{kind} {key} ({place})", f"{kind} {key}", str(own.get("name", ""))
            )
            if kind == "switch":
                closed = record["closed"] and own.get("status", 1) != 0
                more = {"rate_a": record.get("thermal_rating"), "element": record["element"]}
                records["branches"].append(
                    new_branch(record["from"], record["to"], 0j, closed, switch=True, **more)
                )
    return records
