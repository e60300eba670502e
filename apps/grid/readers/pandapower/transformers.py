"""pandapower's transformers, brought to what powerio reads: two windings and a plain tap changer.

The models are those of pandapower's manual, under "Transformer" and "Three Winding Transformer".
Rows here have no key for a cell that is empty.
"""

import cmath
import math

from coblock.apps.grid.readers.records import Record, from_t_model, star_impedances

SIDES = ("hv", "mv", "lv")
_SHARED = ("in_service", "max_loading_percent", "vn_hv_kv")  # by all three windings


def two_winding(row: Record, characteristics: list[Record]) -> Record:
    """With a second tap changer, or one that has a table, worked into the rated values."""
    row = dict(row)
    if step := _tabulated(row, characteristics):
        row |= {key: step[key] for key in ("vk_percent", "vkr_percent") if key in step}
        _apply_tap(row, row["tap_side"], _tabulated_ratio(step))
        del row["tap_pos"]
        row["tap_dependency_table"] = False
    if "tap2_side" in row:
        _apply_tap(row, row["tap2_side"], _ratio(row, "tap2"))
    return row


def windings(row: Record, star: int, characteristics: list[Record]) -> list[Record]:
    """Three transformers of two windings that meet at the bus `star`, of the high voltage."""
    step = _tabulated(row, characteristics)
    given = row | {key: value for key, value in step.items() if key.startswith("vk")}
    pairs = []  # per MVA: high to medium, medium to low, and low to high
    for side, other in zip(SIDES, ("mv", "lv", "hv"), strict=True):
        whole, real = given[f"vk_{side}_percent"], given[f"vkr_{side}_percent"]
        rating = min(row[f"sn_{side}_mva"], row[f"sn_{other}_mva"])
        pairs.append(complex(real, math.sqrt(whole**2 - real**2)) / rating)
    legs, impedances = [], star_impedances(pairs).tolist()
    for place, side in enumerate(SIDES):
        rating, lossy = row[f"sn_{side}_mva"], row.get("loss_side", "hv") == side
        impedance = impedances[place] * rating
        ends = (star, row[f"{side}_bus"]) if place else (row["hv_bus"], star)
        leg: Record = {key: value for key, value in row.items() if key in _SHARED}
        leg |= {"hv_bus": ends[0], "lv_bus": ends[1]}
        leg |= {"sn_mva": rating, "vn_lv_kv": row[f"vn_{side}_kv"], "vkr_percent": impedance.real}
        leg["vk_percent"] = math.copysign(abs(impedance), impedance.imag)
        leg["shift_degree"] = row.get(f"shift_{side}_degree", 0.0)
        leg |= {key: row.get(key, 0.0) * lossy for key in ("pfe_kw", "i0_percent")}
        if row.get("tap_side") == side:
            ratio = _tabulated_ratio(step) if step else _ratio(row, "tap")
            outer, inner = ("lv", "hv") if place else ("hv", "lv")
            _apply_tap(
                leg, *((inner, 1 / ratio) if row.get("tap_at_star_point") else (outer, ratio))
            )
        legs.append(leg)
    return legs


def magnetise(branch: Record, row: Record, base_mva: float) -> None:
    """powerio puts the magnetising admittance at one end, and pandapower in the middle."""
    stated = row["vk_percent"] / 100 * base_mva / row["sn_mva"] / row.get("parallel", 1)
    referred = abs(complex(branch["r"], branch["x"]) / stated)
    shunt = complex(branch["charging"]["g_fr"], branch["charging"]["b_fr"]) / referred
    shares = (row.get(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    from_t_model(branch, shunt, *shares)


def _tabulated(row: Record, characteristics: list[Record]) -> Record:
    if not row.get("tap_dependency_table"):
        return {}
    wanted = row["id_characteristic_table"], row["tap_pos"]
    for step in characteristics:
        if (step["id_characteristic"], step["step"]) == wanted:
            return step
    raise ValueError(f"trafo_characteristic_table has no step {wanted[1]:g} for id {wanted[0]:g}")


def _tabulated_ratio(step: Record) -> complex:
    return cmath.rect(step["voltage_ratio"], math.radians(step.get("angle_deg", 0.0)))


def _ratio(row: Record, tap: str) -> complex:
    """What a tap changer multiplies its side's voltage by."""
    kind = row.get(f"{tap}_changer_type")
    if f"{tap}_phase_shifter" in row or "tap_dependency_table" not in row:  # before version 3
        kind = kind or ("Ideal" if row.get(f"{tap}_phase_shifter") else "Ratio")
    if not kind or f"{tap}_pos" not in row:
        return 1.0
    steps = row[f"{tap}_pos"] - row.get(f"{tap}_neutral", row[f"{tap}_pos"])
    size = steps * row.get(f"{tap}_step_percent", 0.0) / 100
    angle = math.radians(row.get(f"{tap}_step_degree", 0.0))
    if kind == "Ideal":
        return cmath.rect(1.0, steps * angle if angle else 2 * math.asin(size / 2))
    return 1 + cmath.rect(size, angle)


def _apply_tap(row: Record, side: str, ratio: complex) -> None:
    row[f"vn_{side}_kv"] *= abs(ratio)
    shift = math.degrees(cmath.phase(ratio)) * (1 if side == "hv" else -1)
    row["shift_degree"] = row.get("shift_degree", 0.0) + shift
