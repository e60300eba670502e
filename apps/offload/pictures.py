"""The traffic matrix, and how full the access points are."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.offload.result import OffloadResult
from coblock.extend import GREY, MOST_BARS, Floats, Picture, bars, name_ticks, pictures_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@pictures_of.register
def pictures(result: OffloadResult) -> list[Picture]:
    if result.objective is None or not result.traffic.any():
        return []
    span = ", over all slots" * (len(result.slots) > 1)
    caption = f"What each station sends each point{span}."
    if result.links[0].size < result.traffic.size:
        caption += " Grey: there is no link. White: a link that carries nothing."
    return [
        Picture("Traffic", partial(_matrix, result), caption),
        Picture(
            "Capacity use",
            partial(_use, result.points, result._carried(), result.capacity),
            "Each point in its fullest slot, the fullest first." if span else "The fullest first.",
        ),
    ]


def _matrix(result: OffloadResult, axes: Axes) -> None:
    traffic = np.full(result.traffic.shape, np.nan)
    traffic[result.links] = result.traffic[result.links]
    image = axes.imshow(traffic, cmap="Blues", aspect="auto", vmin=0, interpolation="nearest")
    axes.set_facecolor(GREY)  # shows through where there is no link
    axes.figure.colorbar(image, ax=axes, label="traffic")
    name_ticks(axes.xaxis, result.points, 10)
    name_ticks(axes.yaxis, result.stations)
    axes.set(xlabel="access point", ylabel="station")
    if max(map(len, result.points)) > 4:
        axes.tick_params(axis="x", rotation=45)


def _use(names: list[str], carried: Floats, capacity: Floats, axes: Axes) -> None:
    use = 100 * (carried / np.where(capacity > 0, capacity, np.inf)).max(axis=0)
    order = np.argsort(-use.round(3), kind="stable")
    if len(names) <= MOST_BARS:
        bars(axes, [names[i] for i in order], {"": use[order]}, "% of capacity")
        axes.set_xlim(0, 100)
    else:
        axes.stairs(use[order], fill=True)
        axes.set(xlabel="access points", ylabel="% of capacity", ylim=(0, 105))
        axes.locator_params(axis="x", integer=True)
