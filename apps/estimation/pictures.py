"""Voltages by bus, and the meters that fit worst."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.estimation.result import EstimateResult
from coblock.extend import Floats
from coblock.report.drawing import BLUE, MOST_BARS, RED, Picture, bars, legend, name_ticks
from coblock.report.result import own_pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@own_pictures.register
def pictures(result: EstimateResult) -> list[Picture]:
    if result.objective is None or np.isnan(result.vm).all():
        return []
    found = [
        Picture(
            "Voltage magnitudes", partial(_voltages, result, result.vm, result.true_vm, "p.u.")
        ),
        Picture("Voltage angles", partial(_voltages, result, result.va, result.true_va, "degrees")),
    ]
    if np.isfinite(result.meters.score).any():
        caption = "The meters that fit worst. Suspects are red, and the line is the threshold."
        found.append(Picture("Suspect meters", partial(_scores, result), caption))
    return found


def _voltages(
    result: EstimateResult, values: Floats, true: Floats | None, unit: str, axes: Axes
) -> None:
    size = 5 if values.size < 150 else 2
    axes.plot(values, "o", markersize=size, color=BLUE, label="estimate")
    if true is not None:
        axes.plot(true, "+", markersize=size, color=RED, label="power flow")
        legend(axes)
    name_ticks(axes.xaxis, result.buses.tolist(), 8)
    axes.set(xlabel="bus", ylabel=unit)


def _scores(result: EstimateResult, axes: Axes) -> None:
    meters, scores = result.meters, np.nan_to_num(result.meters.score)
    worst = np.argsort(-scores)[:MOST_BARS]
    bars(axes, [meters.name[row] for row in worst], {"": scores[worst]}, "normalised residual")
    for position in np.flatnonzero(meters.suspect[worst]).tolist():
        axes.patches[position].set_facecolor(RED)
    axes.axvline(result.threshold, color="black", linewidth=1)
