"""A day of secure dispatch, with a varying unit, ramp limits and a battery."""

import numpy as np

from coblock.apps.scopf import scopf

hour = np.arange(24)
profiles = {
    "load": 0.75 + 0.25 * np.sin((hour - 12) * np.pi / 12),  # a factor, with its peak at 18:00
    "availability 1": np.clip(np.sin((hour - 6) * np.pi / 12), 0.5, 1),
    "ramp": np.full(24, 0.15),  # of each generator's Pmax, in an hour
}
battery = {
    "bus": [3],
    "power_mw": [60],
    "energy_mwh": [180],
    "charge_efficiency": [0.9],
    "cyclic": [True],
}

result = scopf("three-bus", profiles=profiles, storage=battery, ramp=0)
print(result.headline, f"The dispatch is {result.status}, and costs {result.objective:,.0f}.")
print("Level of the battery, in MWh:", result.storage_mwh[:, 0].round())
print("Price at the load, per MWh:", result.nodal_prices[:, 2].round(1))
