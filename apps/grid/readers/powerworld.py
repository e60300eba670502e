"""PowerWorld's .aux and .pwb files.

powerio drops the system's base and the generators' ids, and takes a transformer's values on its own
base for values on the system's. So those few fields of an .aux file are looked up here.
"""

import re
from collections import Counter

from coblock.apps.grid.readers.records import Record, Records, name_by_buses, read_records

_UNCHECKED = (
    "coblock's reading of PowerWorld files has not been checked against PowerWorld itself: "
    "compare the flows of --check with PowerWorld's own once"
)
_SECTION = re.compile(
    r"^[ \t]*+(?:DATA[^(\n]*+\(\s*+(\w++)\s*+,\s*+\[([^\]]*+)\][^)]*+|(\w++)[^(\n]*+\(([^)]*+))\)"
    r"\s*+\{(.*?)(?:^[ \t]*+\}|\Z)",
    re.I | re.M | re.S,
)
_COMMENT = re.compile(r'("[^"\n]*+")|//[^\n]*+|<SUBDATA.*?(?:</SUBDATA>|\Z)', re.I | re.S)
_VALUE = re.compile(r'"([^"\n]*+)"|([^\s,]++)')
_OPTIONS = "sim_solution_options_value"
_SWITCHES = ("breaker", "disconnect", "load break disconnect", "ground disconnect", "fuse")
# Each field's two names: the concise one, and the older one.
_FROM, _TO, _CIRCUIT = "busnumfrom busnum", "busnumto busnum:1", "circuit linecircuit"


def read_powerworld(source: str | bytes, where: str) -> Records:
    binary = isinstance(source, bytes)
    data = source if isinstance(source, bytes) else source.encode()
    records = read_records(data, "pwb" if binary else "powerworld", where)
    records.notes.insert(0, _UNCHECKED)
    sections = _sections(source) if isinstance(source, str) else {}
    for row in sections.get(_OPTIONS, []):
        if _field(row, "option variablename").lower() == "mvabase":
            records.data["base_mva"] = float(_field(row, "value valuefield"))
    if any(float(_field(row, "distmwinput", "0")) for row in sections.get("load", [])):
        records.notes.append("the distributed generation in loads (DistMWInput) is left out")
    places, circuits = Counter[tuple[int, ...]](), []
    for branch in records["branches"]:
        branch["switch"] = str(branch["extras"].get("BranchDeviceType")).lower() in _SWITCHES
        places[ends := (branch["from"], branch["to"])] += 1
        circuits.append(str(branch["extras"].get("LineCircuit", places[ends])).strip())
    machines = _machine_ids(records, sections.get("gen", []))
    name_by_buses(records, circuits, machines)
    _complete_branches(records, sections.get("branch", []) + sections.get("transformer", []))
    return records


def _sections(text: str) -> dict[str, list[dict[str, str]]]:
    found: dict[str, list[dict[str, str]]] = {}
    for section in _SECTION.finditer(_COMMENT.sub(lambda match: match[1] or "", text)):
        kind = (section[1] or section[3]).lower()
        fields = (section[2] or section[4] or "").lower().replace(",", " ").split()
        if kind in ("gen", "load", "branch", "transformer", _OPTIONS) and fields:
            values = [(quoted or bare).strip() for quoted, bare in _VALUE.findall(section[5])]
            rows = zip(*[iter(values)] * len(fields), strict=False)
            found.setdefault(kind, []).extend(dict(zip(fields, row, strict=True)) for row in rows)
    return found


def _field(row: dict[str, str], names: str, default: str = "") -> str:
    return next((row[name] for name in names.split() if row.get(name)), default)


def _machine_ids(records: Records, rows: list[dict[str, str]]) -> list[str]:
    """Where the file's own cannot be had, a generator's place among those of its bus."""
    stated = dict.fromkeys((_field(row, "busnum"), _field(row, "id genid")) for row in rows)
    buses = [str(unit["bus"]) for unit in records["generators"]]
    if [bus for bus, _ in stated] == buses and all(own for _, own in stated):
        return [own for _, own in stated]
    places, ids = Counter[str](), []
    for bus in buses:
        places[bus] += 1
        ids.append(str(places[bus]))
    return ids


def _complete_branches(records: Records, rows: list[dict[str, str]]) -> None:
    labels = {f"{bus.get('name')}_{bus['base_kv']:g}": str(bus["id"]) for bus in records["buses"]}
    merged: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        ends = (
            _field(row, names) or labels.get(_without_zeros(_field(row, label)), "")
            for names, label in ((_FROM, "busname_nomvolt"), (_TO, "busname_nomvolt:1"))
        )
        merged.setdefault((*ends, _field(row, _CIRCUIT, "1")), {}).update(row)
    kilovolts = {bus["id"]: float(bus["base_kv"]) for bus in records["buses"]}
    for branch in records["branches"]:
        row = merged.get((str(branch["from"]), str(branch["to"]), branch["element"].id), {})
        if _field(row, "xxfbase linex:1") and not _field(row, "x linex"):
            _rebase(branch, row, kilovolts, float(records.data["base_mva"]))
        if _field(row, "bypass seriescapstatus").lower() in ("yes", "bypassed"):
            branch |= {"r": 0.0, "x": 0.0}


def _without_zeros(label: str) -> str:
    return re.sub(r"(?:(\.\d*?[1-9])|\.)0*$", lambda match: match[1] or "", label)


def _rebase(branch: Record, row: dict[str, str], kilovolts: dict[int, float], base: float) -> None:
    def winding(bus: int, nominal: str) -> float:
        stated = float(_field(row, nominal, "0"))
        return stated / kilovolts[bus] if stated and kilovolts[bus] else 1.0

    start = winding(branch["from"], "xfnomkvbasefrom xfnominalkv")
    start *= float(_field(row, "tapfixedfrom xffixedtap", "1")) + (branch["tap"] or 1.0) - 1
    end = winding(branch["to"], "xfnomkvbaseto xfnominalkv:1")
    end *= float(_field(row, "tapfixedto xffixedtap:1", "1"))
    scale = end**2 * base / (float(_field(row, "xfmvabase", "0")) or base)
    branch |= {"r": branch["r"] * scale, "x": branch["x"] * scale, "b": branch["b"] / scale}
    branch |= {"tap": start / end, "charging": None}
