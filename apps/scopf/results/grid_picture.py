"""A small grid as a graph, with its overloads and the outages that matter.

Cases have no coordinates, so buses are placed to make their distances on the page match the number
of branches between them: stress majorisation (Gansner, Koren and North, 2004).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from coblock.apps.grid import columns as c
from coblock.apps.scopf.results.result import ScopfResult
from coblock.extend import BLUE, GREY, RED, Floats, Ints, label, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BUSES, _MOST_NAMED = 300, 60
_AMBER, _AT_LIMIT = "#e69f00", 0.999


def can_be_drawn(result: ScopfResult) -> bool:
    network = result._study.network
    return network.start.size > 0 and network.load.size <= _MOST_BUSES


def draw_grid(result: ScopfResult, axes: Axes) -> None:
    from matplotlib.collections import LineCollection

    network, case = result._study.network, result._study.case
    place = layout(network.load.size, network.start, network.end)
    lines = np.stack([place[network.start], place[network.end]], axis=1)
    rows = [
        entry["branch"] - 1 for entry in result.overloads + result.base_overloads if entry["branch"]
    ]
    overloaded = np.isin(network.branch_rows, rows)
    full = np.zeros_like(overloaded)
    if result.dispatch_mw is not None:
        full = (np.maximum(*result._loadings()) >= _AT_LIMIT) & ~overloaded
    axes.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.8))
    for name, chosen, colour in (("at its limit", full, _AMBER), ("overloaded", overloaded, RED)):
        if chosen.any():
            thick = LineCollection(list(lines[chosen]), colors=colour, linewidths=3, label=name)
            axes.add_collection(thick)
    size = 3.5 if len(place) <= _MOST_NAMED else 2
    units = place[network.unit_bus[: network.generators]]
    axes.plot(*place.T, "o", color="#566069", markersize=size)
    axes.plot(*units.T, "s", color=BLUE, markersize=size + 2, label="generator")
    harmful = {e["outage"] for e in result.overloads + result.shortages + result.imbalances}
    binding = {entry["outage"] for entry in result.binding} - harmful
    for name, names, marker in (("binding", binding, "o"), ("insecure", harmful, "x")):
        if lost := [outage for outage in result._outages if outage.name in names]:
            middles = [lines[outage.branches].mean(axis=1) for outage in lost]
            buses = [place[network.unit_bus[outage.units]] for outage in lost]
            spots = np.concatenate(middles + buses)
            axes.plot(*spots.T, marker, color="black", fillstyle="none", label=f"{name} outage")
    troubled = np.union1d(network.start[overloaded | full], network.end[overloaded | full])
    ids = case.bus_ids(case.bus[network.bus_rows, c.BUS_I])
    for bus in range(len(place)) if len(place) <= _MOST_NAMED else troubled[:_MOST_NAMED]:
        axes.annotate(label(ids[bus], 10), place[bus], (3, 3), textcoords="offset points", size=6.5)
    axes.set_axis_off()
    legend(axes)


def layout(count: int, start: Ints, end: Ints) -> Floats:
    graph = sparse.csr_array((np.ones(start.size), (start, end)), (count, count))
    hops = shortest_path(graph, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # between islands
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    # Classical scaling is the start. It puts twins on one spot, and the jitter parts them.
    place: Floats = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]))
    place += np.random.default_rng(0).normal(0, 0.05, place.shape)
    weight = np.where(hops > 0, np.maximum(hops, 1) ** -2.0, 0.0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(60):
        apart = np.hypot(*(place[:, None, axis] - place[:, axis] for axis in (0, 1)))
        attraction = weight * hops / np.maximum(apart, 1e-9)
        place = inverse @ (attraction.sum(axis=1)[:, None] * place - attraction @ place)
    return place
