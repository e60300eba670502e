"""Storage units from a table of their own."""

import numpy as np

from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Storage
from coblock.apps.grid.lookup import buses_in_column, yes_or_no
from coblock.apps.tables import Account, Source, read_table

# With PyPSA's own names among them.
_ALIASES = {
    "power_mw": ["power", "mw", "p_nom"],
    "energy_mwh": ["energy", "mwh", "e_nom", "capacity"],
    "charge_mw": ["charge"],
    "charge_efficiency": ["efficiency_store", "efficiency in"],
    "discharge_efficiency": ["efficiency_dispatch", "efficiency out"],
    "standing_loss": ["loss"],
    "inflow_mw": ["inflow"],
    "initial_mwh": ["initial", "state_of_charge_initial"],
    "cyclic": ["cyclic_state_of_charge"],
    "cost": ["marginal_cost"],
    "name": ["id"],
}


def read_storage(source: Source, case: Case) -> tuple[tuple[Storage, ...], Account]:
    required = ["bus", "power_mw", "energy_mwh"]
    optional = [name for name in _ALIASES if name not in required]
    table = read_table(source, required, optional=optional, aliases=_ALIASES, every_row=True)
    buses = np.array([-1 if bus is None else bus for bus in buses_in_column(table, "bus", case)])
    live = case.bus[case.bus[:, c.BUS_TYPE] != c.NONE, c.BUS_I]
    table.require(np.isin(buses, live), "bus", "is no bus in service")
    own = {name: table.numbers(name) for name in required[1:]}
    own["charge_mw"] = table.numbers("charge_mw", np.nan)
    own["charge_mw"] = np.where(np.isnan(own["charge_mw"]), own["power_mw"], own["charge_mw"])
    own |= {
        name: table.numbers(name, 0.0) for name in ("standing_loss", "inflow_mw", "initial_mwh")
    }
    for name, values in own.items():
        table.require(values >= 0, name, "is negative")
    for name in ("charge_efficiency", "discharge_efficiency"):
        own[name] = table.numbers(name, 1.0)
        table.require((own[name] > 0) & (own[name] <= 1), name, "must be above 0, and at most 1")
    table.require(own["standing_loss"] < 1, "standing_loss", "is no share of the level, under 1")
    table.require(own["initial_mwh"] <= own["energy_mwh"], "initial_mwh", "is more than it holds")
    cyclic, costs, names = (
        yes_or_no(table, "cyclic"),
        table.numbers("cost", 0.0),
        table.text("name", ""),
    )
    table.require(~cyclic | (own["initial_mwh"] == 0), "initial_mwh", "cannot go with 'cyclic'")
    table.check_names("name")
    places, units = case.bus_ids(buses), []
    for line, name in enumerate(names):
        row = {key: float(values[line]) for key, values in own.items()}
        units.append(
            Storage(
                f"storage {repr(name) if name else line + 1} (bus {places[line]})",
                int(buses[line]),
                most_out=row["power_mw"],
                most_in=row["charge_mw"],
                most_mwh=row["energy_mwh"],
                in_efficiency=row["charge_efficiency"],
                out_efficiency=row["discharge_efficiency"],
                standing_loss=row["standing_loss"],
                inflow=row["inflow_mw"],
                initial_mwh=row["initial_mwh"],
                cyclic=bool(cyclic[line]),
                out_cost=(0.0, float(costs[line])),
            )
        )
    return tuple(units), table.account()
