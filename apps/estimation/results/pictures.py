"""Voltages by area and bus with their error bars, and the meters that fit worst."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.estimation.results.result import EstimateResult
from coblock.extend import (
    COLOURS,
    MOST_BARS,
    RED,
    Floats,
    Picture,
    bars,
    legend,
    name_ticks,
    pictures_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@pictures_of.register
def pictures(result: EstimateResult) -> list[Picture]:
    if result.objective is None or np.isnan(result.vm).all():
        return []
    magnitudes = partial(_voltages, result, result.vm, result.vm_sigma, result.true_vm, "p.u.")
    angles = partial(_voltages, result, result.va, result.va_sigma, result.true_va, "degrees")
    caption = "Buses are grouped by area. The bars are ±2σ."
    found = [Picture("Voltage magnitudes", magnitudes, caption), Picture("Voltage angles", angles)]
    if np.isfinite(result.meters.score).any():
        caption = "The meters that fit worst. Suspects are red, and the line is the threshold."
        title = "Suspect meters" if result.meters.suspect.any() else "Largest residuals"
        found.append(Picture(title, partial(_scores, result), caption))
    return found


def _voltages(
    result: EstimateResult,
    values: Floats,
    sigma: Floats,
    true: Floats | None,
    unit: str,
    axes: Axes,
) -> None:
    rows = np.flatnonzero(result.areas)
    rows = rows[np.argsort(result.areas[rows], kind="stable")]
    areas, size = np.unique(result.areas[rows]), 4 if rows.size < 60 else 2
    for number, area in enumerate(areas.tolist()):
        at = np.flatnonzero(result.areas[rows] == area)
        axes.errorbar(
            at,
            values[rows[at]],
            2 * sigma[rows[at]],
            fmt="o",
            markersize=size,
            elinewidth=size / 4,
            color=COLOURS[number % len(COLOURS)],
            label=f"area {area}" if 1 < areas.size <= len(COLOURS) else None,
            rasterized=rows.size > 1000,
        )
    if true is not None:
        axes.plot(true[rows], "x", markersize=size, mew=0.6, color="black", label="power flow")
    if axes.get_legend_handles_labels()[0]:
        legend(axes)
    name_ticks(axes.xaxis, result.buses[rows].tolist(), 15)
    axes.set(xlabel="bus", ylabel=unit)


def _scores(result: EstimateResult, axes: Axes) -> None:
    meters, scores = result.meters, np.nan_to_num(result.meters.score)
    worst = np.argsort(-scores)[:MOST_BARS]
    bars(axes, [meters.name[row] for row in worst], {"": scores[worst]}, "normalised residual")
    for position in np.flatnonzero(meters.suspect[worst]).tolist():
        axes.patches[position].set_facecolor(RED)
    axes.axvline(result.threshold, color="black", linewidth=1)
