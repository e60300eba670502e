"""Series with their fills, the errors of the fills, and how well the regression predicts."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.air.result import AirResult, StationFit
from coblock.extend import BLUE, GREY, MOST_BARS, RED, Picture, bars, label, legend, pictures_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES, _FEWEST_ROWS_BESIDE = 4, 48
_MOST_STATIONS, _MOST_BINS = 24, 200  # in the picture of the gaps
_BARS = {"interpolation": "interpolation", "same_hour": "other stations", "filled": "filled"}


@pictures_of.register
def pictures(result: AirResult) -> list[Picture]:
    if not result.stations:
        return []
    by_gaps = sorted(result.stations, key=lambda station: -np.isnan(station.measured).sum())
    gapped = [station for station in by_gaps if np.isnan(station.measured).any()]
    quantity = label(result.target) + f" ({label(result.unit)})" * bool(result.unit)
    rmse = "RMSE" + f" ({label(result.unit)})" * bool(result.unit)
    found = []
    if gapped:
        caption = "The share of each station's readings that is missing. Grey: it has no rows."
        caption += f" The {_MOST_STATIONS} with the most gaps." * (len(by_gaps) > _MOST_STATIONS)
        found.append(
            Picture("Where the gaps are", partial(_gaps, by_gaps[:_MOST_STATIONS]), caption)
        )
    found += [
        Picture(
            f"{label(result.target)} at {label(station.name)}",
            partial(_series, station, quantity),
            _series_caption(station),
        )
        for station in gapped[:_MOST_SERIES]
    ]
    if tried := [station for station in gapped if station.trial_rows]:
        errors = {n: np.array([s.gap_errors[model] for s in tried]) for model, n in _BARS.items()}
        errors = {name: values for name, values in errors.items() if np.isfinite(values).any()}
        draw = partial(bars, names=[s.name for s in tried], series=errors, unit=rmse)
        caption = "On readings that were hidden in gaps like the real ones."
        caption += f" The {MOST_BARS} stations with the most gaps." * (len(tried) > MOST_BARS)
        found.append(Picture("Error of the fills", draw, caption))
    tested = any((~np.isnan(s.held_out + s.measured)).any() for s in result.stations)
    caption = f"The regression on covariates alone, on {'held-out' if tested else 'its own'} rows."
    found.append(
        Picture("Predicted against measured", partial(_scatter, result, tested, quantity), caption)
    )
    if tested and len(result.stations) > 1:
        names, models = [s.name for s in result.stations], ("pooled", "alone", "network")
        series = {model: np.array([s.errors[model] for s in result.stations]) for model in models}
        draw = partial(bars, names=names, series=series, unit=rmse)
        found.append(Picture("Held-out error of the regression", draw))
    return found


def _window(station: StationFit) -> slice:
    """The rows around the longest gap."""
    runs = station.gaps
    start, end = runs[np.diff(runs).argmax()].tolist()
    beside = max(end - start, _FEWEST_ROWS_BESIDE)
    return slice(max(start - beside, 0), min(end + beside, station.measured.size))


def _series_caption(station: StationFit) -> str:
    part = _window(station) != slice(0, station.measured.size)
    return (
        "Around its longest gap. " * part + "The band is ±2σ: about 95% of true values lie in it."
    )


def _series(station: StationFit, quantity: str, axes: Axes) -> None:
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
    axes.set(xlabel="line" * (station.time is None), ylabel=quantity)
    if station.time is not None:
        _date_axis(axes)
    legend(axes)


def _gaps(stations: list[StationFit], axes: Axes) -> None:
    dated = all(station.time is not None for station in stations)
    places = [
        s.time.astype(np.int64) if dated and s.time is not None else np.arange(s.lines.size)
        for s in stations
    ]
    # No bin is shorter than an interval, or some would hold no row.
    step = max(max(int(np.median(np.diff(own))) if own.size > 1 else 1 for own in places), 1)
    start, end = min(own[0] for own in places), max(own[-1] for own in places) + step
    width = step * -(-(end - start) // (step * _MOST_BINS))
    edges = np.arange(start, end + width, width)
    shares = np.full((len(stations), edges.size - 1), np.nan)
    for share, own, station in zip(shares, places, stations, strict=True):
        rows = np.histogram(own, edges)[0]
        gaps = np.histogram(own[np.isnan(station.measured)], edges)[0]
        np.divide(100 * gaps, rows, share, where=rows > 0)
    across = edges.astype("datetime64[s]") if dated else edges
    down = np.arange(len(stations) + 1) - 0.5
    mesh = axes.pcolormesh(across, down, shares, cmap="Oranges", vmin=0, vmax=100, rasterized=True)
    axes.set_facecolor(GREY)
    axes.figure.colorbar(mesh, ax=axes, label="% missing")
    axes.set_yticks(range(len(stations)), [label(station.name, 16) for station in stations])
    axes.set(ylim=(down[-1], down[0]), xlabel="row" * (not dated))
    if dated:
        _date_axis(axes)


def _date_axis(axes: Axes) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(locator)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)


def _scatter(result: AirResult, tested: bool, quantity: str, axes: Axes) -> None:
    measured = np.concatenate([s.measured for s in result.stations])
    predicted = np.concatenate([s.held_out if tested else s.predicted for s in result.stations])
    axes.plot(measured, predicted, ".", markersize=2, alpha=0.3, rasterized=True)
    ends = [np.nanmin(measured + 0 * predicted), np.nanmax(measured + 0 * predicted)]
    axes.plot(ends, ends, color=RED, linewidth=1)
    axes.set(xlabel=f"measured {quantity}", ylabel=f"predicted {quantity}")
