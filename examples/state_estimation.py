"""Three areas estimate a ring of twelve buses, and find two faulty meters."""

import numpy as np

from coblock.apps.estimation import Simulation, estimate

SIZE = 12

# MATPOWER's columns. Each area has four buses, and a generator at the first of them.
bus = [
    [n, 3 if n == 1 else 2 if n % 4 == 1 else 1, 20, 5, 0, 0, (n + 3) // 4, 1, 0, 110, 1, 1.1, 0.9]
    for n in range(1, SIZE + 1)
]
gen = [[n, 80, 0, 99, -99, 1.03, 100, 1, 200, 0] for n in range(1, SIZE + 1, 4)]
lines = [(n, n % SIZE + 1) for n in range(1, SIZE + 1)] + [(2, 7), (4, 10)]
branch = [[*ends, 0.02, 0.08, 0.02, 0, 0, 0, 0, 0, 1, -360, 360] for ends in lines]
case = {"baseMVA": 100, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)}

for robust in (False, True):
    result = estimate(case, Simulation(seed=1, bad=2), robust=robust)
    error = np.abs(result.vm - result.true_vm).max()
    print(f"robust={robust}: magnitudes within {error:.4f} p.u. {result.message}")
print("Planted:", sorted(result.planted))
print("Named:  ", sorted(suspect["name"] for suspect in result.suspects))
