"""Changing the number of centroids from pooled sums alone. The first axis runs over searches."""

import numpy as np

from coblock.extend import Floats


def split(
    centroids: Floats,
    counts: Floats,
    directions: Floats,
    squares: Floats,
    cubes: Floats,
    more: int,
    random: np.random.Generator,
) -> Floats:
    """Cut `more` clusters in two, mostly the widest, each along its direction.

    The halves are the two points with the cluster's own variance and skew in that direction, so a
    lone far meter gets a half to itself.
    """
    squares = np.maximum(squares, 1e-30)
    chosen = np.argsort(-squares * random.lognormal(0.0, 0.7, squares.shape))[:, :more]
    at = np.arange(len(centroids))[:, None], chosen
    variance = squares[at] / np.maximum(counts[at], 1)
    furthest = np.sqrt(squares[at])
    middle = np.clip(cubes[at] / squares[at], -furthest, furthest) / 2
    reach = np.sqrt(middle**2 + variance)
    halves = [centroids[at] + (middle + s * reach)[..., None] * directions[at] for s in (1, -1)]
    grown = np.concatenate([centroids, halves[1]], axis=1)
    grown[at] = halves[0]
    return grown


def merge(centroids: Floats, counts: Floats, keep: int) -> Floats:
    """Join the pairs whose union adds least to the inertia (Ward's rule), down to `keep`."""
    return np.array([_merge(*search, keep)[0] for search in zip(centroids, counts, strict=True)])


def merging_costs(centroids: Floats, counts: Floats) -> list[float]:
    """Of one search: what each join adds to the inertia, on the way down to one cluster."""
    return _merge(centroids, counts, 1)[1]


def _merge(centroids: Floats, counts: Floats, keep: int) -> tuple[Floats, list[float]]:
    centroids, counts, costs = centroids.copy(), counts + 1e-12, []
    while len(counts) > keep:
        products = centroids @ centroids.T
        apart = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
        cost = apart * np.outer(counts, counts) / np.add.outer(counts, counts)
        np.fill_diagonal(cost, np.inf)
        a, b = divmod(int(cost.argmin()), len(counts))
        costs.append(max(float(cost[a, b]), 0.0))
        centroids[a] += (centroids[b] - centroids[a]) * counts[b] / (counts[a] + counts[b])
        counts[a] += counts[b]
        centroids, counts = np.delete(centroids, b, axis=0), np.delete(counts, b)
    return centroids, costs
