"""Series with their fills, the errors of the fills, and how well the regression predicts."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.air.result import AirResult, StationFit
from coblock.extend import BLUE, MOST_BARS, RED, Picture, bars, label, legend, pictures_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES, _FEWEST_ROWS_BESIDE = 4, 48
_BARS = {"interpolation": "interpolation", "same_hour": "other stations", "filled": "filled"}


@pictures_of.register
def pictures(result: AirResult) -> list[Picture]:
    if not result.stations:
        return []
    by_gaps = sorted(result.stations, key=lambda station: -np.isnan(station.measured).sum())
    gapped = [station for station in by_gaps if np.isnan(station.measured).any()]
    found = [
        Picture(
            f"{label(result.target)} at {label(station.name)}",
            partial(_series, station, result.target),
            _series_caption(station),
        )
        for station in gapped[:_MOST_SERIES]
    ]
    if tried := [station for station in gapped if station.trial_rows]:
        errors = {n: np.array([s.gap_errors[model] for s in tried]) for model, n in _BARS.items()}
        errors = {name: values for name, values in errors.items() if np.isfinite(values).any()}
        draw = partial(bars, names=[s.name for s in tried], series=errors, unit="RMSE")
        caption = "On readings that were hidden in gaps like the real ones."
        caption += f" The {MOST_BARS} stations with the most gaps." * (len(tried) > MOST_BARS)
        found.append(Picture("Error of the fills", draw, caption))
    tested = any((~np.isnan(s.held_out + s.measured)).any() for s in result.stations)
    caption = f"The regression on covariates alone, on {'held-out' if tested else 'its own'} rows."
    found.append(Picture("Predicted against measured", partial(_scatter, result, tested), caption))
    if tested and len(result.stations) > 1:
        names, models = [s.name for s in result.stations], ("pooled", "alone", "network")
        series = {model: np.array([s.errors[model] for s in result.stations]) for model in models}
        draw = partial(bars, names=names, series=series, unit="RMSE")
        found.append(Picture("Held-out error of the regression", draw))
    return found


def _window(station: StationFit) -> slice:
    """The rows around the longest gap."""
    gaps = np.isnan(station.measured)
    runs = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2)
    start, end = runs[np.diff(runs).argmax()].tolist()
    beside = max(end - start, _FEWEST_ROWS_BESIDE)
    return slice(max(start - beside, 0), min(end + beside, gaps.size))


def _series_caption(station: StationFit) -> str:
    part = _window(station) != slice(0, station.measured.size)
    return (
        "Around its longest gap. " * part + "The band is ±2σ: about 95% of true values lie in it."
    )


def _series(station: StationFit, target: str, axes: Axes) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    rows = _window(station)
    measured, filled = station.measured[rows], station.filled[rows]
    times = (station.lines if station.time is None else station.time)[rows]
    # Each fill is joined to the readings beside it.
    joined = np.convolve(np.isnan(measured), np.ones(3))[1:-1] > 0
    width = 2 * np.nan_to_num(station.sigma[rows])
    floor = -np.inf if (station.filled < 0).any() else 0
    low, high = (filled - width).clip(floor), filled + width
    axes.plot(times, measured, color=BLUE, linewidth=1, label="measured")
    axes.plot(times, np.where(joined, filled, np.nan), color=RED, linewidth=1, label="filled")
    axes.fill_between(times, low, high, joined, color=RED, alpha=0.2, linewidth=0, label="±2σ")
    axes.set(xlabel="line" * (station.time is None), ylabel=label(target))
    if station.time is not None:
        locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        formatter = ConciseDateFormatter(locator)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    legend(axes)


def _scatter(result: AirResult, tested: bool, axes: Axes) -> None:
    measured = np.concatenate([s.measured for s in result.stations])
    predicted = np.concatenate([s.held_out if tested else s.predicted for s in result.stations])
    axes.plot(measured, predicted, ".", markersize=2, alpha=0.3, rasterized=True)
    ends = [np.nanmin(measured + 0 * predicted), np.nanmax(measured + 0 * predicted)]
    axes.plot(ends, ends, color=RED, linewidth=1)
    axes.set(xlabel=f"measured {label(result.target)}", ylabel="predicted")
