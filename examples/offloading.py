"""Offloading over two time slots, from three small tables that this script writes first."""

from pathlib import Path

import cvxpy as cp

from coblock.apps.offload import offload

TABLES = {
    "stations.csv": "station,slot,weight,demand\nnorth,day,2,6\nnorth,night,1,1\nsouth,,1.5,4\n",
    "points.csv": "point,capacity,cost,quadratic_cost\ncafe,2,0.1,0\nmall,10,0.2,0.02\n",
    "links.csv": "station,point\nnorth,cafe\nnorth,mall\nsouth,mall\n",
}
for name, text in TABLES.items():
    Path(name).write_text(text)

result = offload(*TABLES)
print(result)
for slot, prices in zip(result.slots, result.point_prices, strict=True):
    print(slot.name, "traffic by link", slot.traffic.round(3), "price by point", prices.round(3))
print("with a square-root utility:", offload(*TABLES, utility=cp.sqrt))
