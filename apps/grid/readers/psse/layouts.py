"""The sections of each revision of RAW, the order of their fields, and PSS/E's defaults.

Sections and fields go by their names in RAWX. A line's layout stops at the last field that is used.
"""

import math
from dataclasses import dataclass, field

from coblock.apps.grid.readers.psse.fields import Defaults, Row

OLDEST, NEWEST = 29, 35
UNSTATED = math.nan  # the default depends on other fields

# What messages call a record of each section.
NOUNS = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC line",
    "vscdc": "VSC DC line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC line",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "subswd": "substation switch",
}


def _zeros(names: str) -> dict[str, float]:
    return dict.fromkeys(names.split(), 0.0)


def _each(suffixes: str, defaults: Defaults) -> dict[str, object]:
    return {name.format(own): value for own in suffixes.split() for name, value in defaults.items()}


_ENDS = {"ibus": int, "jbus": int, "ckt": "1"}
_RATINGS = _zeros("rate1 rate2 rate3")
_WINDING = {"windv{}": UNSTATED, "cod{}": 0, "tab{}": 0}
_WINDING |= _zeros("nomv{} ang{} wdg{}rate1 wdg{}rate2 wdg{}rate3")
DEFAULTS: dict[str, Defaults] = {
    "caseid": {"ic": 0, "sbase": 100.0, "rev": 0},
    "bus": {"ibus": int, "name": "", "ide": 1, "area": 1, "zone": 1, "owner": 1, "vm": 1.0}
    | {"nvhi": 1.1, "nvlo": 0.9, **_zeros("baskv gl bl va")},
    "load": {"ibus": int, "loadid": "1", "stat": 1, "dgenm": 0}
    | _zeros("pl ql ip iq yp yq dgenp dgenq"),
    "fixshunt": {"ibus": int, "shntid": "1", "stat": 1, **_zeros("gl bl")},
    "generator": {"ibus": int, "machid": "1", "stat": 1, "vs": 1.0, "mbase": UNSTATED}
    | {"qt": 9999.0, "qb": -9999.0, "pt": 9999.0, "pb": -9999.0, **_zeros("pg qg")},
    "acline": {**_ENDS, "xpu": float, "name": "", "stat": 1}
    | _RATINGS
    | _zeros("rpu bpu gi bi gj bj"),
    "sysswd": {**_ENDS, "xpu": 1e-4, "stat": 1, "name": "", **_RATINGS},
    "transformer": {**_ENDS, "kbus": 0, "cw": 1, "cz": 1, "cm": 1, "name": "", "stat": 1}
    | {"zcod": 0, "vmstar": 1.0, **_zeros("mag1 mag2 anstar")}
    | _each("1_2 2_3 3_1", {"r{}": 0.0, "x{}": UNSTATED, "sbase{}": UNSTATED})
    | _each("1 2 3", _WINDING),
    "twotermdc": {"name": "", "mdc": 0, "ipr": int, "ipi": int, **_zeros("rdc setvl vschd rcomp")},
    "vscdc": {"name": "", "mdc": 1, "rdc": 0.0}
    | _each("1 2", {"ibus{}": int, "type{}": int, **_zeros("dcset{} aloss{} bloss{} minloss{}")}),
    "impcor": {"itable": int, "tap": 0.0, "refact": 0.0, "imfact": 0.0},
    "ntermdc": {"name": "", "nconv": int, "ndcbs": int, "ndcln": int, "mdc": 0},
    "msline": {"ibus": int, "jbus": int, "mslid": "&1"} | {f"dum{n}": 0 for n in range(1, 10)},
    "facts": {"name": "", "ibus": int, "jbus": 0, "mode": 1, "pdes": 0.0},
    "swshunt": {"ibus": int, "stat": 1, "binit": 0.0},
    "gne": {"name": "", "nterm": 1},
    "indmach": {"ibus": int, "imid": "1", "stat": 1, "pset": 0.0},
    "subswd": {"isub": 0, "inode": 0, "jnode": 0, "stat": 1},
    "area": {},
    "zone": {},
    "iatrans": {},
    "owner": {},
}


@dataclass
class Sections:
    """A file's records, by section."""

    base_mva: float
    rows: dict[str, list[Row]] = field(default_factory=lambda: {name: [] for name in NOUNS})
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, section: str) -> list[Row]:
        return self.rows[section]


def section_order(revision: int) -> list[str]:
    order = list(NOUNS)
    if revision < 31:  # a fixed shunt is part of its bus's record
        order.remove("swshunt")
        order.insert(order.index("impcor"), "swshunt")
    first_in = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "subswd": 34}
    return [name for name in order if revision >= first_in.get(name, OLDEST)]


def line_layouts(revision: int) -> dict[str, list[list[str]]]:
    """By section, the fields on each line of a record. A dash is one that is not used."""

    def since(first: int, fields: str) -> str:
        return fields if revision >= first else ""

    more_ratings, from_35 = since(34, "- " * 9), since(35, "-")
    ratings = f"rate1 rate2 rate3 {more_ratings}"
    winding = f"windv# nomv# ang# {ratings.replace('rate', 'wdg#rate')} cod# - {from_35}"
    converter = "ibus# type# - dcset# - aloss# bloss# minloss#"
    layouts = {
        "bus": "ibus name baskv ide area zone owner vm va nvhi nvlo",
        "load": f"ibus loadid stat - - pl ql ip iq yp yq {since(34, '- - - dgenp dgenq dgenm')}",
        "fixshunt": "ibus shntid stat gl bl",
        "generator": f"ibus machid pg qg qt qb vs - {from_35} mbase - - - - - stat - pt pb",
        "acline": f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {ratings} gi bi gj bj stat",
        "sysswd": f"ibus jbus ckt xpu {ratings} stat - - - name",
        "transformer": f"ibus jbus kbus ckt cw cz cm mag1 mag2 - name stat {'- ' * 9} zcod;"
        "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar;"
        + ";".join(f"{winding} - - - - - tab#".replace("#", side) for side in "123"),
        "twotermdc": "name mdc rdc setvl vschd - rcomp; ipr; ipi",
        "vscdc": "name mdc rdc;" + ";".join(converter.replace("#", side) for side in "12"),
        "ntermdc": "name nconv ndcbs ndcln mdc",
        "msline": f"ibus jbus mslid {since(31, '-')} {' '.join(f'dum{n}' for n in range(1, 10))}",
        "facts": "name ibus jbus mode pdes",
        "swshunt": f"ibus {from_35} - {since(32, '- stat')} - - - {from_35} - - binit",
        "gne": "name - nterm",
        "indmach": f"ibus imid stat {'- ' * 10} pset",
        "subswd": "inode jnode - - - stat",
    }
    if revision < 31:
        layouts["bus"] = "ibus name baskv ide gl bl area zone vm va owner"
    return {name: [line.split() for line in layouts.get(name, "").split(";")] for name in NOUNS}
