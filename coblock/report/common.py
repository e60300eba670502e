"""The pictures of any run: shares and prices or what fell short, and how the solver did."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from coblock.protocols.arrays import Floats
from coblock.protocols.errors import counted
from coblock.report.drawing import COLOURS, GREY, MOST_BARS, RED, Picture, bars, label, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from coblock.coordinator.result import RunResult

_MOST_COUPLINGS, _MOST_LAYERS = 6, 5
_UNMEASURED = 1e12  # a residual this large stands for none
_BOUNDS = ("lower_bound", "upper_bound")


def run_pictures(result: RunResult) -> list[Picture]:
    """The solver's come last, and only those that have something to show."""
    pictures = []
    for name, rows in list(result.shortfall.items())[:_MOST_COUPLINGS]:
        if rows.any():
            caption = "What the blocks' best effort lacks; a negative amount is an excess."
            draw = partial(_shortfall, rows)
            pictures.append(Picture(f"Shortfall of {label(name)}", draw, caption))
    history = result.history
    measured = [entry for entry in history if min(entry.primal, entry.dual) < _UNMEASURED]
    if len(measured) > 2 and any(entry.primal for entry in measured):  # k-means has no such thing
        caption = "How far each round was from feasible (primal) and from optimal (dual)."
        pictures.append(Picture("Convergence", partial(_residuals, result), caption))
    if sum(np.isfinite([r.figures.get(n, np.nan) for n in _BOUNDS]).any() for r in history) > 2:
        caption = "The optimal cost lies between the two."
        pictures.append(Picture("Bounds", partial(_bounds, result), caption))
    # The parties of a masked run do not tell their time, but their replies' is known.
    seconds = result.agent_seconds if any(result.agent_seconds.values()) else result.reply_seconds
    if len(seconds) > 1:
        slowest = max(seconds, key=seconds.__getitem__)
        caption = f"{_among(len(seconds), 'agents')}The slowest is {slowest}."
        pictures.append(Picture("Time per agent", partial(_agent_times, seconds), caption))
    return pictures


def plain_pictures(result: RunResult) -> list[Picture]:
    """For each coupling: what the blocks put into it, if that is known, and its prices."""
    pictures = []
    for name, prices in list(result.prices.items())[:_MOST_COUPLINGS]:
        if isinstance(prices, dict):
            continue
        shares = result.values.get(name, {})
        if len(shares) > 1 and all(share.size == prices.size for share in shares.values()):
            draw = partial(_shares, shares)
            pictures.append(Picture(f"Shares of {label(name)}", draw, "What each block puts in."))
        if prices.size > 1 and prices.any():
            caption = "What one unit more on the coupling's right side adds to the optimal cost."
            pictures.append(Picture(f"Price of {label(name)}", partial(_prices, prices), caption))
    return pictures


def _shares(shares: dict[str, Floats], axes: Axes) -> None:
    names = sorted(shares, key=lambda name: -np.abs(shares[name]).sum())
    table = np.array([shares[name].ravel() for name in names])
    if table.shape[1] == 1:
        bars(axes, names, {"": table[:, 0]}, _among(len(names), "blocks").removesuffix(". "))
        return
    layers = [(label(name), table[[i]], COLOURS[i]) for i, name in enumerate(names[:_MOST_LAYERS])]
    if len(names) > _MOST_LAYERS:
        layers.append((counted(len(names) - _MOST_LAYERS, "other"), table[_MOST_LAYERS:], GREY))
    edges = np.arange(table.shape[1] + 1) - 0.5
    for clip in (np.maximum, np.minimum):  # what is taken out stacks downwards
        level = np.zeros(table.shape[1])
        for name, rows, colour in layers:
            base, level = level, level + clip(rows, 0).sum(axis=0)
            name = name if clip is np.maximum else ""
            axes.stairs(level, edges, baseline=base, fill=True, color=colour, label=name)
    axes.set(xlabel="row")
    axes.locator_params(axis="x", integer=True)
    legend(axes)


def _among(count: int, things: str) -> str:
    return f"The first {MOST_BARS} of {count} {things}. " if count > MOST_BARS else ""


def _residuals(result: RunResult, axes: Axes) -> None:
    rounds = [entry.number for entry in result.history]
    for name in ("primal", "dual"):
        values = np.array([getattr(entry, name) for entry in result.history])
        values = np.where(values < _UNMEASURED, np.maximum(values, 1e-12), np.nan)
        axes.semilogy(rounds, values, ".-" if len(rounds) < 40 else "-", label=name)
    axes.set_ylabel("residual")
    _rounds_axis(result, axes)


def _bounds(result: RunResult, axes: Axes) -> None:
    rounds = [entry.number for entry in result.history]
    for name in _BOUNDS:
        values = np.array([entry.figures.get(name, np.nan) for entry in result.history])
        if np.isfinite(values).any():
            known = np.isfinite(values)
            axes.plot(np.array(rounds)[known], values[known], ".-", label=name.replace("_", " "))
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
