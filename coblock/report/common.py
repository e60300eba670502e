"""The pictures that any run has: convergence, time by agent, and prices or what fell short."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from coblock.protocols.arrays import Floats
from coblock.report.drawing import GREY, MOST_BARS, RED, Picture, bars, label, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from coblock.coordinator.result import RunResult

_MOST_COUPLINGS = 6
_BOUNDS = ("lower_bound", "upper_bound")


def run_pictures(result: RunResult) -> list[Picture]:
    pictures = []
    if result.history:
        caption = "How far each round was from feasible (primal) and from optimal (dual)."
        pictures.append(Picture("Convergence", partial(_residuals, result), caption))
    if any(np.isfinite(r.figures.get(name, np.nan)) for r in result.history for name in _BOUNDS):
        caption = "The optimal cost lies between the two."
        pictures.append(Picture("Bounds", partial(_bounds, result), caption))
    if seconds := result.agent_seconds:
        slowest = max(seconds, key=seconds.__getitem__)
        caption = f"{_among(len(seconds), 'agents')}The slowest is {slowest}."
        if len(seconds) == 1:
            caption = "One agent hosted every block; --agents N spreads them."
        pictures.append(Picture("Time per agent", partial(_agent_times, seconds), caption))
    for name, rows in list(result.shortfall.items())[:_MOST_COUPLINGS]:
        caption = "What the blocks' best effort lacks; a negative amount is an excess."
        pictures.append(Picture(f"Shortfall of {label(name)}", partial(_shortfall, rows), caption))
    return pictures


def price_pictures(result: RunResult) -> list[Picture]:
    caption = "The change in the optimal cost per unit of c."
    priced = [(n, p) for n, p in result.prices.items() if not isinstance(p, dict) and p.size > 1]
    return [
        Picture(f"Price of {label(name)}", partial(_prices, prices), caption)
        for name, prices in priced[:_MOST_COUPLINGS]
    ]


def _among(count: int, things: str) -> str:
    return f"The first {MOST_BARS} of {count} {things}. " if count > MOST_BARS else ""


def _residuals(result: RunResult, axes: Axes) -> None:
    rounds = [entry.number for entry in result.history]
    for name in ("primal", "dual"):
        values = np.clip([getattr(entry, name) for entry in result.history], 1e-12, 1e12)
        axes.semilogy(rounds, values, ".-" if len(rounds) < 40 else "-", label=name)
    axes.set_ylabel("residual")
    _rounds_axis(result, axes)


def _bounds(result: RunResult, axes: Axes) -> None:
    rounds = [entry.number for entry in result.history]
    for name in _BOUNDS:
        values = np.array([entry.figures.get(name, np.nan) for entry in result.history])
        if np.isfinite(values).any():
            finite = np.where(np.isfinite(values), values, np.nan)
            axes.plot(rounds, finite, ".-", label=name.replace("_", " "))
    axes.set_ylabel("cost")
    axes.ticklabel_format(axis="y", style="plain")
    _rounds_axis(result, axes)


def _rounds_axis(result: RunResult, axes: Axes) -> None:
    history = result.history
    starts = [b for a, b in pairwise(history) if a.phase != b.phase]
    for entry in starts if len(starts) <= 8 else ():
        axes.axvline(entry.number - 0.5, color=GREY, linewidth=0.8)
        place = axes.get_xaxis_transform()
        axes.text(entry.number - 0.5, 1, label(entry.phase), transform=place, va="top", rotation=90)
    axes.set(xlabel="round", xlim=(0, history[-1].number + 1))
    axes.locator_params(axis="x", integer=True)
    legend(axes)


def _agent_times(seconds: dict[str, float], axes: Axes) -> None:
    names = sorted(seconds, key=seconds.__getitem__, reverse=True)
    bars(axes, names, {"": np.array([seconds[name] for name in names])}, "seconds spent solving")
    axes.patches[0].set_facecolor(RED)
    axes.annotate(" slowest", (0, 0), va="center", color="white", weight="bold")


def _shortfall(rows: Floats, axes: Axes) -> None:
    flat = rows.ravel()
    worst = np.argsort(-np.abs(flat), kind="stable")[: np.count_nonzero(flat)]
    bars(axes, [f"row {row}" for row in worst[:MOST_BARS]], {"": flat[worst]}, "shortfall")


def _prices(prices: Floats, axes: Axes) -> None:
    style = "o" if prices.size <= 100 else ""
    axes.plot(prices.ravel(), marker=style, markersize=3, drawstyle="steps-mid")
    axes.set(xlabel="row", ylabel="price")
    axes.locator_params(axis="x", integer=True)
