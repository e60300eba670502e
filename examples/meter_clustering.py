"""Three utilities cluster their generated households, each from its own file."""

import numpy as np

from coblock.apps.clustering import cluster

rng, hours = np.random.default_rng(0), np.arange(48) % 24
files = [f"utility-{number}.csv" for number in (1, 2, 3)]
for file in files:
    peaks = rng.choice([7, 13, 19], (40, 1))
    readings = 0.2 + np.exp(-((hours - peaks) ** 2) / 6) + 0.2 * rng.random((40, 48))
    header = ",".join(f"hour {number}" for number in range(48))
    np.savetxt(file, readings, fmt="%.3f", delimiter=",", header=header, comments="")

result = cluster(files, 3, per_day=24)
print(result)
for size, centroid in zip(result.sizes, result.centroids, strict=True):
    print(f"{size} households peak at {centroid.argmax()}:00")
