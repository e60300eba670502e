"""A panel for each cluster: its centroid, beside the mean of all meters."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.clustering.result import ClusterResult
from coblock.extend import BLUE, GREY, RED, Picture, label, pictures_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS, _MOST_CLUSTERS = 4, 24  # in a picture, and in all


@pictures_of.register
def pictures(result: ClusterResult) -> list[Picture]:
    if not result.centroids.size:
        return []
    count = result.sizes.size
    caption = f"In {result.value_unit}" if result.raw else "Each interval's share of the day's use"
    caption += ". The band is ±1 standard deviation of the cluster's meters, and grey is the mean"
    caption += " of all meters."
    caption += f" These are the {_MOST_CLUSTERS} largest of {count}." * (count > _MOST_CLUSTERS)
    shown = range(min(count, _MOST_CLUSTERS))
    found = [
        Picture(
            "Centroids" + ", continued" * bool(first),
            partial(_panels, result, shown[first : first + _PANELS]),
            caption * (not first),
        )
        for first in shown[::_PANELS]
    ]
    if len(result.inertia_by_k) > 1:
        caption = (
            "The least that this run met for each number; a run for that number may do better."
        )
        found.append(Picture("Inertia by number of clusters", partial(_inertia, result), caption))
    return found


def _inertia(result: ClusterResult, axes: Axes) -> None:
    curve, own = result.inertia_by_k, result.sizes.size
    axes.plot(list(curve), list(curve.values()), ".-", color=BLUE)
    axes.plot(own, curve[own], "o", color=RED)
    unit = f"({result.unit or 'reading'})²" if result.raw else "(share of the day)²"
    axes.set(xlabel="clusters", ylabel=f"inertia, {label(unit)}", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)


def _panels(result: ClusterResult, numbers: range, axes: Axes) -> None:
    axes.set_axis_off()
    columns, rows = (1, result.sizes.size) if result.sizes.size <= 2 else (2, 2)
    gap = 0.2 * (rows > 1)
    width, height = (1 - 0.12 * (columns - 1)) / columns, (1 - gap) / rows
    for place, number in enumerate(numbers):
        row, column = divmod(place, columns)
        corner = column * (1 - width), (rows - 1 - row) * (height + gap)
        _panel(result, number, axes.inset_axes((*corner, width, height)))


def _panel(result: ClusterResult, number: int, axes: Axes) -> None:
    from matplotlib.ticker import PercentFormatter

    size, centroids = result.sizes[number], result.centroids
    edges = np.arange(centroids.shape[1] + 1) * (result.minutes or 60) / 60
    mean = np.average(centroids, axis=0, weights=result.sizes)
    if result.deviations.size:
        low, high = (centroids[number] + way * result.deviations[number] for way in (-1, 1))
        low = low.clip(min(centroids[number].min(), 0))
        axes.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.18, linewidth=0)
    axes.stairs(mean, edges, baseline=None, color=GREY)
    axes.stairs(centroids[number], edges, baseline=None, color=BLUE, linewidth=1.4)
    axes.set_title(f"cluster {number}: {size:,} meter{'s' * int(size != 1)}", loc="left", size=9)
    axes.set(xlim=(0, edges[-1]), ylim=(min(axes.get_ylim()[0], 0), None))
    if result.raw:
        axes.set_ylabel(label(result.unit))
        axes.xaxis.set_major_formatter("{x:g} h" if result.minutes else "{x:g}")
    else:
        axes.set_xticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
