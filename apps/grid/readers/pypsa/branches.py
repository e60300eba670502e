"""PyPSA's lines and transformers, by the formulas of its manual."""

import math

from coblock.apps.grid import columns as c
from coblock.apps.grid.readers.pypsa.components import standard_types
from coblock.apps.grid.readers.records import Record, from_t_model, new_branch

BASE_MVA = 100


def apply_types(tables: dict[str, list[Record]]) -> None:
    for kind, apply in (("line", _as_line_type), ("transformer", _as_transformer_type)):
        typed = [row for row in tables[f"{kind}s"] if "type" in row]
        known = standard_types(f"{kind}_types") + tables[f"{kind}_types"] if typed else []
        by_name = {row["name"]: row for row in known}
        for row in typed:
            if row["type"] not in by_name and not row.get("x"):
                problem = (
                    f"the {kind} {row['name']!r} has the type {row['type']!r}, which is not known"
                )
                raise ValueError(f"{problem}; PyPSA's standard types need PyPSA to be installed")
            if row["type"] in by_name:
                parallel = row.get("num_parallel", 1.0)
                row |= apply(row, by_name[row["type"]], parallel) if parallel else {"active": False}


def _as_line_type(row: Record, own: Record, parallel: float) -> Record:
    length = row.get("length", 0.0)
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


def size(row: Record, nominal: str) -> float:
    """Of an extendable component: the size that is set for it, or optimised, if there is one."""
    keys = [f"{nominal}_set", f"{nominal}_opt"] if row.get(f"{nominal}_extendable") else []
    return float(next((row[key] for key in (*keys, nominal) if key in row), 0.0))


def line(row: Record, start: Record, end: Record) -> Record:
    ohms = start["base_kv"] ** 2 / BASE_MVA
    r, x, g, b = (row.get(key, 0.0) for key in "rxgb")
    x = r if start["direct_current"] else x  # resistance shares out the flows of a DC grid
    branch = _branch(row, start, end, complex(r, x) / ohms) | {"b": b * ohms}
    if start["direct_current"]:
        branch["angmin"] = branch["angmax"] = 0.0
    return branch | {"charging": _halves(complex(g, b) * ohms)}


def transformer(row: Record, start: Record, end: Record) -> Record:
    if not (rating := row.get("s_nom", 0.0)):
        raise ValueError(f"the transformer {row['name']!r} has no s_nom, which its x is based on")
    r, x, g, b = (row.get(key, 0.0) for key in "rxgb")
    ratio = row.get("tap_ratio") or 1.0
    # One with its tap at bus1 is the same as this, with the ratio at bus0.
    scale, tap = (ratio**2, 1 / ratio) if row.get("tap_side") else (1.0, ratio)
    scale *= BASE_MVA / rating
    branch = _branch(row, start, end, complex(r, x) * scale) | {"tap": tap}
    branch["shift"] = row.get("phase_shift", 0.0)
    if (least := row.get("phase_shift_min", 0.0)) < (most := row.get("phase_shift_max", 0.0)):
        if not math.isfinite(most - least):
            raise ValueError(f"the transformer {row['name']!r} may shift its phase without limit")
        branch |= {"shift": row.get("phase_shift_opt", branch["shift"]), "range": (least, most)}
    shunt = complex(g, b) / scale
    if row.get("model", "t") == "t":
        from_t_model(branch, shunt)
        branch["x"] = x * scale  # PyPSA's linear power flow has it as it was before
    else:
        branch["charging"] = _halves(shunt)
    return branch


def _halves(shunt: complex) -> Record:
    half = shunt / 2
    return {"g_fr": half.real, "b_fr": half.imag, "g_to": half.real, "b_to": half.imag}


def _branch(row: Record, start: Record, end: Record, impedance: complex) -> Record:
    rating = size(row, "s_nom")
    if rating or (row.get("s_nom_extendable") and "s_nom_opt" in row) or row.get("s_max_pu") == 0:
        rating = max(rating * row.get("s_max_pu", 1.0), c.NO_CAPACITY)
    branch = new_branch(start["id"], end["id"], impedance, row["active"], rate_a=rating)
    if (angle := row.get("v_ang_max", math.inf)) < 360:
        branch["angmin"], branch["angmax"] = -(angle := max(angle, 1e-12)), angle  # 0 is none
    return branch
