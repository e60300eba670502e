"""Islands and bridges, from the graph alone."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from coblock.protocols.arrays import Bools, Ints


def islands(buses: int, start: Ints, end: Ints) -> Ints:
    """The number of each bus's island."""
    links = sp.csr_array((np.ones(start.size), (start, end)), (buses, buses))
    return connected_components(links, directed=False)[1].astype(np.int64)


def bridges(buses: int, start: Ints, end: Ints) -> Bools:
    """Whether losing each branch splits its island. Tarjan's search, without recursion."""
    around: list[list[tuple[int, int]]] = [[] for _ in range(buses)]
    for branch, (one, other) in enumerate(zip(start.tolist(), end.tolist(), strict=True)):
        around[one].append((other, branch))
        around[other].append((one, branch))
    found, depth, reach = np.zeros(start.size, bool), [-1] * buses, [0] * buses
    for root in range(buses):
        if depth[root] >= 0:
            continue
        depth[root], path = 0, [(root, -1)]
        while path:
            bus, way_in = path[-1]
            if not around[bus]:
                path.pop()
                if path:
                    found[way_in] = reach[bus] == depth[bus]
                    reach[path[-1][0]] = min(reach[path[-1][0]], reach[bus])
                continue
            other, branch = around[bus].pop()
            if depth[other] < 0:
                depth[other] = reach[other] = len(path)
                path.append((other, branch))
            elif branch != way_in:
                reach[bus] = min(reach[bus], depth[other])
    return found
