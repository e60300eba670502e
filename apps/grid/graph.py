"""Islands and bridges, from the graph alone."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from coblock.extend import Ints


def islands(buses: int, start: Ints, end: Ints) -> Ints:
    """The number of each bus's island."""
    links = sp.csr_array((np.ones(start.size), (start, end)), (buses, buses))
    return connected_components(links, directed=False)[1].astype(np.int64)


class Bridges:
    """The branches whose loss splits an island. Tarjan's search, without recursion.

    `order` has the buses as the search reached them, so that those beyond a bridge are a run of it:
    `order[first[branch] : last[branch]]`. For any other branch that run is empty.
    """

    def __init__(self, buses: int, start: Ints, end: Ints) -> None:
        around: list[list[tuple[int, int]]] = [[] for _ in range(buses)]
        for branch, (one, other) in enumerate(zip(start.tolist(), end.tolist(), strict=True)):
            around[one].append((other, branch))
            around[other].append((one, branch))
        self.first, self.last = [0] * start.size, [0] * start.size
        order: list[int] = []
        place, reach = [-1] * buses, [0] * buses
        for root in range(buses):
            if place[root] >= 0:
                continue
            place[root], path = len(order), [(root, -1)]
            order.append(root)
            while path:
                bus, way_in = path[-1]
                if not around[bus]:
                    path.pop()
                    if path:
                        if reach[bus] == place[bus]:
                            self.first[way_in], self.last[way_in] = place[bus], len(order)
                        reach[path[-1][0]] = min(reach[path[-1][0]], reach[bus])
                    continue
                other, branch = around[bus].pop()
                if place[other] < 0:
                    place[other] = reach[other] = len(order)
                    order.append(other)
                    path.append((other, branch))
                elif branch != way_in:
                    reach[bus] = min(reach[bus], place[other])
        self.order = np.array(order, np.int64)

    def beyond(self, branch: int) -> Ints:
        return self.order[self.first[branch] : self.last[branch]]
