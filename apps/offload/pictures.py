"""The traffic matrix, how full the access points are, prices, surpluses, and the rounds."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.offload.result import OffloadResult
from coblock.extend import (
    BLUE,
    GREY,
    MOST_BARS,
    Floats,
    Picture,
    bars,
    label,
    legend,
    name_ticks,
    pictures_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _MOST_FAINT_LINES = 6, 200


@pictures_of.register
def pictures(result: OffloadResult) -> list[Picture]:
    if result.objective is None or not result.traffic.any():
        return []
    span = ", over all slots" * (len(result.slots) > 1)
    caption = f"What each station sends each point{span}."
    if result.links[0].size < result.traffic.size:
        caption += " Grey: there is no link. White: a link that carries nothing."
    found = [
        Picture("Traffic", partial(_matrix, result), caption),
        Picture(
            "Capacity use",
            partial(_use, result.points, result.point_loads, result.capacity),
            "Each point in its fullest slot, the fullest first." if span else "The fullest first.",
        ),
        Picture(
            "Prices",
            partial(_prices, result),
            "What traffic earns at the points that carry any, on average over their links.",
        ),
    ]
    money = label(result.money_unit or "utility")
    for title, names, paid, surplus, caption in (
        ("Stations", result.stations, result.station_payments, result.station_surplus, "pays"),
        ("Access points", result.points, result.point_payments, result.point_surplus, "is paid"),
    ):
        order = np.argsort(-paid, kind="stable")
        series = {"payment": paid[order], "surplus": surplus[order]}
        draw = partial(bars, names=[names[i] for i in order], series=series, unit=money)
        caption = f"What each {caption}, and what it is left with{span}."
        caption += f" The {MOST_BARS} largest payments." * (len(names) > MOST_BARS)
        found.append(Picture(f"{title}: payment and surplus", draw, caption))
    if np.isfinite(result.objective_by_round).sum() > 2:
        caption = "At each party's own answer, so it can overshoot until they agree."
        found.append(Picture("Net utility by round", partial(_rounds, result, money), caption))
    return found


def _prices(result: OffloadResult, axes: Axes) -> None:
    prices, unit = result.point_prices, label(result.price_unit, 40)
    used = np.flatnonzero(np.isfinite(prices).any(axis=0))
    used = used[np.argsort(-np.nanmax(prices[:, used], axis=0).round(9), kind="stable")]
    if len(prices) > 1:
        named = used.size <= _MOST_LINES
        for point in used[:_MOST_FAINT_LINES]:
            style = (
                {"label": label(result.points[point], 16)}
                if named
                else {"color": BLUE, "alpha": 0.3}
            )
            axes.plot(prices[:, point], ".-", **style)
        name_ticks(axes.xaxis, [slot.name for slot in result.slots], 8)
        axes.set(xlabel="slot", ylabel=unit, ylim=(0, 1.08 * np.nanmax(prices) or 1))
        if named:
            legend(axes)
    elif used.size <= MOST_BARS:
        bars(axes, [result.points[point] for point in used], {"": prices[0, used]}, unit)
    else:
        axes.stairs(prices[0, used], fill=True)
        axes.set(xlabel="access points, the dearest first", ylabel=unit)


def _rounds(result: OffloadResult, money: str, axes: Axes) -> None:
    net, first = -result.objective_by_round, 0
    for slot in result.slots:
        rounds = np.arange(first, first := first + slot.run.rounds)
        axes.plot(rounds + 1, net[rounds], ".-" if net.size < 60 else "-", color=BLUE)
        axes.plot(rounds[[0, -1]] + 1, [net[first - 1]] * 2, color=GREY, linewidth=0.8, zorder=0)
    # The first rounds may be so far off that they would flatten the rest.
    low, high = np.nanquantile(net, [0.1, 0.9])
    reach = 2 * max(high - low, abs(high), abs(low)) or 1.0
    bottom, top = axes.get_ylim()
    axes.set(xlabel="round", ylabel=money, ylim=(max(bottom, low - reach), min(top, high + reach)))
    axes.locator_params(axis="x", integer=True)


def _matrix(result: OffloadResult, axes: Axes) -> None:
    traffic = np.full(result.traffic.shape, np.nan)
    traffic[result.links] = result.traffic[result.links]
    image = axes.imshow(traffic, cmap="Blues", aspect="auto", vmin=0, interpolation="nearest")
    axes.set_facecolor(GREY)  # shows through where there is no link
    axes.figure.colorbar(image, ax=axes, label=label(result.traffic_unit or "traffic"))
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
