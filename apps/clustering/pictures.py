"""The centroids as curves, and the clusters' sizes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.clustering.result import ClusterResult
from coblock.report.drawing import COLOURS, Picture, bars, legend
from coblock.report.result import own_pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@own_pictures.register
def pictures(result: ClusterResult) -> list[Picture]:
    if not result.centroids.size:
        return []
    names = [f"cluster {number}" for number in range(result.sizes.size)]
    sizes = partial(bars, names=names, series={"": result.sizes.astype(float)}, unit="meters")
    caption = f"The {len(COLOURS)} largest clusters." * (len(names) > len(COLOURS))
    return [
        Picture("Centroids", partial(_curves, result), caption),
        Picture("Cluster sizes", sizes),
    ]


def _curves(result: ClusterResult, axes: Axes) -> None:
    times = np.arange(result.centroids.shape[1]) * (result.minutes or 60) / 60
    for number, centroid in enumerate(result.centroids[: len(COLOURS)]):
        axes.plot(times, centroid, linewidth=1.2, label=f"cluster {number}")
    axes.set_xlabel("hour" if result.minutes else "reading")
    axes.set_ylabel("reading" if result.raw else "share of the day's total")
    legend(axes)
