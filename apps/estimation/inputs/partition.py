"""Areas: the case's own, or connected ones of like size."""

import math
from numbers import Integral

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from coblock import InputError
from coblock.apps.grid import columns as col
from coblock.apps.grid.ac import AcGrid
from coblock.extend import Bools, Ints

_ATTEMPTS = 12  # starting buses tried for each cut


def assign_areas(grid: AcGrid, count: int | None) -> Ints:
    """The area of each energised bus. Without `count`, the case's, unless it has only one."""
    size = grid.rows.size
    if count is None:
        own: Ints = np.nan_to_num(grid.case.bus[grid.rows, col.BUS_AREA]).astype(np.int64)
        if np.unique(own).size > 1:
            return own
        count = min(max(round(math.sqrt(size) / 3), 2), size)
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= size:
        raise InputError(
            f"areas must be a whole number from 1 to {size}, the buses in service, not {count!r}."
        )
    graph = grid.network.graph()
    graph.setdiag(0)
    graph.eliminate_zeros()
    parts = sorted(_divide(graph, np.arange(size), count), key=lambda part: part[0])
    areas = np.empty(size, np.int64)
    for number, part in enumerate(parts, 1):
        areas[part] = number
    return areas


def _divide(graph: sparse.csr_array, buses: Ints, count: int) -> list[Ints]:
    if count == 1:
        return [buses]
    side = _cut(graph[buses][:, buses], count)
    inside = int(side.sum())
    share = round(count * inside / buses.size)
    share = min(max(share, 1, count - (buses.size - inside)), count - 1, inside)
    return _divide(graph, buses[side], share) + _divide(graph, buses[~side], count - share)


def _cut(graph: sparse.csr_array, count: int) -> Bools:
    """One side of a cut that leaves both connected, each with room for whole areas."""
    size = graph.shape[0]
    islands, island = connected_components(graph, directed=False)
    if islands > 1:
        return np.asarray(island == np.bincount(island).argmax())
    edges = graph.tocoo()

    def badness(side: Bools) -> float:
        inside = int(side.sum())
        share = min(max(round(count * inside / size), 1), count - 1)
        uneven = abs(math.log(inside / share * (count - share) / (size - inside)))
        ties = (side[edges.row] != side[edges.col]).sum()
        return uneven + 0.25 * math.log(ties / math.sqrt(min(share, count - share)))

    sides = []
    for seed in np.unique(np.linspace(0, size - 1, _ATTEMPTS).astype(int)):
        near = dijkstra(graph, indices=[int(seed)], unweighted=True)[0]
        far = dijkstra(graph, indices=[int(near.argmax())], unweighted=True)[0]
        order = np.lexsort((near, near - far))
        for share in {count // 2, count - count // 2}:
            sides.append(_connected(graph, order[: max(size * share // count, 1)]))
    return min(sides, key=badness)


def _connected(graph: sparse.csr_array, buses: Ints) -> Bools:
    """A side close to `buses`. Pieces that either side would strand go over to the other."""
    for _ in range(2):
        piece = connected_components(graph[buses][:, buses], directed=False)[1]
        others = np.ones(graph.shape[0], bool)
        others[buses[piece == np.bincount(piece).argmax()]] = False
        buses = np.flatnonzero(others)
    return others
