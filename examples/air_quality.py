"""Generated stations fit NO2 from traffic and wind. The new one has little data of its own."""

import numpy as np

from coblock.apps.air import air

rng, rows = np.random.default_rng(0), {"centre": 900, "harbour": 700, "park": 800, "new": 15}
for name, count in rows.items():
    traffic, wind = rng.uniform(0, 100, count), rng.uniform(0, 10, count)
    no2 = 30 + rng.normal(0.5, 0.03) * traffic - 2 * wind + rng.normal(0, 6, count)
    no2[rng.random(count) < 0.05] = np.nan
    table = np.column_stack([no2, traffic, wind])
    np.savetxt(f"{name}.csv", table, "%.2f", ",", header="NO2,traffic,wind", comments="")

result = air([f"{name}.csv" for name in rows], "NO2")
print(result, *result.stations, sep="\n")
