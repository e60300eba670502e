"""Predicted against measured, and the three models' errors."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.air.result import AirResult
from coblock.report.drawing import RED, Picture, bars, label
from coblock.report.result import own_pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@own_pictures.register
def pictures(result: AirResult) -> list[Picture]:
    if not result.stations:
        return []
    tested = any((~np.isnan(s.held_out + s.measured)).any() for s in result.stations)
    caption = "On the held-out rows of all stations." if tested else "On the fitted rows."
    found = [Picture("Predicted against measured", partial(_scatter, result, tested), caption)]
    if tested:
        names, models = [s.name for s in result.stations], ("pooled", "alone", "network")
        series = {model: np.array([s.errors[model] for s in result.stations]) for model in models}
        found.append(
            Picture("Held-out error", partial(bars, names=names, series=series, unit="RMSE"))
        )
    return found


def _scatter(result: AirResult, tested: bool, axes: Axes) -> None:
    measured = np.concatenate([s.measured for s in result.stations])
    predicted = np.concatenate([s.held_out if tested else s.predicted for s in result.stations])
    axes.plot(measured, predicted, ".", markersize=2, alpha=0.3, rasterized=True)
    ends = [np.nanmin(measured + 0 * predicted), np.nanmax(measured + 0 * predicted)]
    axes.plot(ends, ends, color=RED, linewidth=1)
    axes.set(xlabel=f"measured {label(result.target)}", ylabel="predicted")
