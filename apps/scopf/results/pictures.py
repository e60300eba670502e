"""The grid, overloads, dispatch against plain OPF, loaded branches, prices and binding outages."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coblock.apps.grid import columns as c
from coblock.apps.scopf.model.dispatch import branch_label
from coblock.apps.scopf.model.study import TOLERANCE_MW
from coblock.apps.scopf.results.day_pictures import day_pictures
from coblock.apps.scopf.results.grid_picture import can_be_drawn, draw_grid
from coblock.apps.scopf.results.result import ScopfResult
from coblock.extend import MOST_BARS, RED, Floats, Payload, Picture, bars, label, pictures_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@pictures_of.register
def pictures(result: ScopfResult) -> list[Picture]:
    found = day_pictures(result) if result.periods else []
    if (
        not result.periods
        and (result.dispatch_mw is not None or result.overloads)
        and can_be_drawn(result)
    ):
        caption = "Buses are placed by how they are connected, not by where they are."
        found.append(Picture("The grid", partial(draw_grid, result), caption))
    if result.shortages:
        draw = partial(_by_outage, result.shortages, "shortage_mw", "MW short")
        found.append(Picture("Shortages", draw, "What the other units cannot make up."))
    if result.imbalances:
        draw = partial(_by_outage, result.imbalances, "imbalance_mw", "MW of imbalance")
        found.append(
            Picture("Imbalances", draw, "What is spread over the live loads, at its price.")
        )
    if darkened := [entry for entry in result.dark if entry["load_mw"] > 0]:
        draw = partial(_by_outage, darkened, "load_mw", "MW of load")
        found.append(Picture("Load that goes dark", draw, "It is cut off, and is not priced."))
    if result.overloads:
        caption = "Each overloaded branch in its worst outage, even after the best redispatch."
        found.append(Picture("Overloads that remain", partial(_overloads, result), caption))
    if result.periods:
        return found
    if result.dispatch_mw is not None:
        plain = result.plain_dispatch_mw
        if plain is not None and np.abs(result.dispatch_mw - plain).max() > TOLERANCE_MW:
            draw, caption = partial(_dispatch, result), "The units that security moves most."
            found.append(Picture("Dispatch against plain OPF", draw, caption))
        if np.isfinite(result._study.limit).any():
            caption = "Before any outage, and after each branch's worst one and its redispatch."
            found.append(Picture("Most loaded branches", partial(_loading, result), caption))
    prices = result.nodal_prices
    if prices is not None and np.nanmax(prices) - np.nanmin(prices) >= 0.005:
        buses = result._study.case.bus_ids(result._study.case.bus[:, c.BUS_I])
        draw = partial(_prices, buses, prices)
        found.append(
            Picture("Nodal prices", draw, "The cost of one more MW of load, security included.")
        )
    if result.binding:
        draw = partial(_by_outage, result.binding, "shadow_price", "cost per MWh")
        caption = "What a MW more room under the outage would save."
        found.append(Picture("Binding outages", draw, caption))
    return found


def _by_outage(entries: list[Payload], amount: str, unit: str, axes: Axes) -> None:
    totals: dict[str, float] = {}
    for entry in entries:
        totals[entry["outage"]] = totals.get(entry["outage"], 0.0) + abs(entry[amount])
    unit += ", summed over the periods" * ("period" in entries[0])
    names = sorted(totals, key=totals.__getitem__, reverse=True)
    amounts = np.array([totals[name] for name in names])
    bars(axes, [f"loss of {name}" for name in names], {"": amounts}, unit)


def _overloads(result: ScopfResult, axes: Axes) -> None:
    worst: dict[str, Payload] = {}
    for entry in sorted(result.overloads, key=lambda entry: -entry["overload_mw"]):
        worst.setdefault(branch_label(entry), entry)
    entries = list(worst.values())[:MOST_BARS]
    amounts = np.array([entry["overload_mw"] for entry in entries])
    bars(axes, [branch_label(entry) for entry in entries], {"": amounts}, "MW of overload")
    axes.set_xlim(0, 2.1 * amounts[0])
    for row, entry in enumerate(entries):
        axes.patches[row].set_facecolor(RED)
        cause = f"on losing {label(entry['outage'])}"
        axes.annotate(
            cause, (amounts[row], row), (4, 0), textcoords="offset points", va="center", size=8
        )


def _dispatch(result: ScopfResult, axes: Axes) -> None:
    network = result._study.network
    secure = result._dispatch[: network.generators]
    assert result.plain_dispatch_mw is not None
    plain = result.plain_dispatch_mw[network.unit_rows]
    units = np.lexsort((-secure, -np.abs(secure - plain).round(3)))[:MOST_BARS]
    units = units[np.abs(secure - plain)[units] > TOLERANCE_MW]
    series = {"plain OPF": plain[units], "with outages": secure[units]}
    bars(axes, [network.unit_name(unit) for unit in units], series, "MW")


def _loading(result: ScopfResult, axes: Axes) -> None:
    network = result._study.network
    before, after = (100 * share for share in result._loadings())
    worst = np.lexsort((-before, -np.maximum(before, after).round(3)))[:MOST_BARS]
    series = {"before": before[worst]} | ({"after": after[worst]} if result.contingencies else {})
    bars(axes, [network.branch_name(branch) for branch in worst], series, "% of the limit")
    axes.axvline(100, color=RED, linewidth=1)


def _prices(buses: list[int | str], prices: Floats, axes: Axes) -> None:
    known = np.flatnonzero(np.isfinite(prices))
    order = known[np.argsort(-prices[known], kind="stable")]
    if order.size <= MOST_BARS:
        bars(axes, [f"bus {buses[row]}" for row in order], {"": prices[order]}, "cost per MWh")
        return
    axes.plot(np.arange(1, order.size + 1), prices[order].round(6), drawstyle="steps-mid")
    ends = f"from the dearest, bus {buses[order[0]]}, to the cheapest, bus {buses[order[-1]]}"
    axes.set(xlabel=f"buses, {ends}", ylabel="cost per MWh")
