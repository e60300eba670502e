"""PyPSA's storage units and stores, where a study over several periods dispatches them."""

import math

from coblock.apps.grid.case import Storage
from coblock.apps.grid.readers.pypsa.branches import size
from coblock.apps.grid.readers.records import Record


def storage_unit(row: Record, name: str, bus: int, by_year: bool) -> Storage:
    """`by_year` is for a network with investment periods."""
    power = size(row, "p_nom")
    most_out, most_in = power * row.get("p_max_pu", 1.0), -power * row.get("p_min_pu", -1.0)
    efficiencies = row.get("efficiency_store", 1.0), row.get("efficiency_dispatch", 1.0)
    if efficiencies[1] <= 0:
        raise ValueError(f"{name} has an efficiency_dispatch of {efficiencies[1]:g}")
    unit = Storage(
        name,
        bus,
        most_out=most_out,
        most_in=most_in,
        most_mwh=power * row.get("max_hours", 1.0),
        in_efficiency=efficiencies[0],
        out_efficiency=efficiencies[1],
        inflow=row.get("inflow", 0.0),
        initial_mwh=row.get("state_of_charge_initial", 0.0),
        cyclic=_is_cyclic(row, "cyclic_state_of_charge", by_year),
        spill_cost=row.get("spill_cost", 0.0),
    )
    for key, way in (("p_dispatch_set", "out"), ("p_store_set", "in")):
        if key in row:
            unit = unit._replace(**{f"least_{way}": row[key], f"most_{way}": row[key]})
    return _completed(unit, row, "state_of_charge_set")


def store(row: Record, name: str, bus: int, by_year: bool, hours: float) -> Storage:
    """It has no limit on its power, but cannot move more than it can ever hold."""
    energy, initial = size(row, "e_nom"), row.get("e_initial", 0.0)
    least, most = (
        energy * own if own else 0.0 for own in (row.get("e_min_pu", 0.0), row.get("e_max_pu", 1.0))
    )
    power = (2 * max(energy, abs(least), abs(most)) + abs(initial)) / hours if hours > 0 else 0.0
    unit = Storage(name, bus, most_out=power, most_in=power, least_mwh=least, most_mwh=most)
    unit = unit._replace(initial_mwh=initial, cyclic=_is_cyclic(row, "e_cyclic", by_year))
    unit = _completed(unit, row, "e_set")
    return unit._replace(in_cost=unit.out_cost)


def _is_cyclic(row: Record, key: str, by_year: bool) -> bool:
    return bool(row.get(key) or (by_year and row.get(f"{key}_per_period")))


def _completed(unit: Storage, row: Record, level_set: str) -> Storage:
    if row.get("sign", 1.0) != 1:
        raise ValueError(f"{unit.name} has a sign of {row['sign']:g}, and only 1 is supported")
    if level_set in row:
        unit = unit._replace(least_mwh=row[level_set], most_mwh=row[level_set])
    if "p_set" in row:
        out, into = max(row["p_set"], 0.0), max(-row["p_set"], 0.0)
        unit = unit._replace(least_out=max(out, unit.least_out), most_out=min(out, unit.most_out))
        unit = unit._replace(least_in=max(into, unit.least_in), most_in=min(into, unit.most_in))
    if math.isnan(unit.most_out + unit.most_in + unit.most_mwh):
        raise ValueError(f"{unit.name} has an infinite size, times a share of 0")
    return unit._replace(
        stated_mw=float(row.get("p_set") or row.get("p", 0.0)),
        standing_loss=row.get("standing_loss", 0.0),
        out_cost=(row.get("marginal_cost_quadratic", 0.0), row.get("marginal_cost", 0.0)),
        level_cost=row.get("marginal_cost_storage", 0.0),
    )
