"""The outcome of offloading: traffic and prices, by link and time slot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs

from coblock import Result, Status
from coblock.apps.offload.network import Network
from coblock.extend import Columns, Floats, Ints, counted


@dataclass(frozen=True)
class Slot:
    """One time slot. `traffic` and `prices` run over the links."""

    name: str
    run: Result
    traffic: Floats
    prices: Floats


@dataclass(kw_only=True, repr=False, eq=False)
class OffloadResult(Result):
    """`objective` is cost less utility. It, `rounds` and `traffic` are totals over the slots."""

    application_name = "Offloading"

    stations: list[str]
    points: list[str]
    links: tuple[Ints, Ints]  # each link's station and point
    slots: list[Slot]
    capacity: Floats  # by slot and point, as the points revealed it; NaN where they did not
    point_costs: Floats | None

    @property
    def traffic(self) -> Floats:
        """Stations × points."""
        return self._matrix(np.sum([slot.traffic for slot in self.slots], axis=0))

    @property
    def point_prices(self) -> Floats:
        """Slots × points: what a unit of traffic earns at each point. NaN where none flows."""
        paid = [self._by_point(slot.traffic * slot.prices) for slot in self.slots]
        carried = self._carried()
        return np.array(paid) / np.where(carried > 1e-6 * carried.max(), carried, np.nan)

    def _matrix(self, by_link: Floats) -> Floats:
        matrix = np.zeros((len(self.stations), len(self.points)))
        matrix[self.links] = by_link
        return matrix

    def _by_point(self, by_link: Floats) -> Floats:
        return np.bincount(self.links[1], by_link, len(self.points)).astype(float)

    def _carried(self) -> Floats:
        return np.array([self._by_point(slot.traffic) for slot in self.slots])

    def json_fields(self) -> dict[str, Any]:
        fields = {"stations": self.stations, "points": self.points, "traffic": self.traffic}
        if self.point_costs is not None:
            fields["point_costs"] = self.point_costs
        if not self.slots[0].name:
            return fields | {"point_prices": self.point_prices[0]}
        slots = [
            {
                "slot": slot.name,
                "objective": slot.run.objective,
                "rounds": slot.run.rounds,
                "traffic": self._matrix(slot.traffic),
                "point_prices": prices,
            }
            for slot, prices in zip(self.slots, self.point_prices, strict=True)
        ]
        return fields | {"slots": slots}

    def answer_sentence(self) -> str:
        if self.objective is None:
            return ""
        stations = counted(len(self.stations), "station")
        used, points = np.isfinite(self.point_prices).any(axis=0).sum(), len(self.points)
        if not used:
            return "No traffic is worth offloading."
        return (
            f"{stations} send{'s' * (len(self.stations) == 1)} {self.traffic.sum():,.6g} units of "
            f"traffic through {used} of {counted(points, 'access point')}, "
            f"for a net utility of {-self.objective:z,.6g}."
        )

    def summary_lines(self) -> list[tuple[str, str]]:
        counts = len(self.stations), len(self.points), self.links[0].size
        size = ", ".join(map(counted, counts, ("station", "access point", "link")))
        slots = f", {counted(len(self.slots), 'time slot')}" if self.slots[0].name else ""
        lines = [("Network", size + slots)]
        if self.objective is None:
            return lines
        prices = self.point_prices
        used = np.isfinite(prices)
        points = counted(used.any(axis=0).sum(), "access point")
        offloaded = f"{self.traffic.sum():.6g} through {points}"
        lines += [("Cost less utility", f"{self.objective:.8g}"), ("Offloaded", offloaded)]
        if used.any():
            low, high = f"{prices[used].min():.4g}", f"{prices[used].max():.4g}"
            lines.append(("Price a unit", low if low == high else f"{low} to {high}"))
        return lines

    def output_tables(self) -> dict[str, Columns]:
        names = [slot.name for slot in self.slots]
        station, point = (np.tile(ends, len(names)) for ends in self.links)
        by_link: Columns = {
            "station": [self.stations[i] for i in station],
            "point": [self.points[i] for i in point],
            "traffic": np.concatenate([slot.traffic for slot in self.slots]),
            "price": np.concatenate([slot.prices for slot in self.slots]),
        }
        by_point: Columns = {
            "point": self.points * len(names),
            "traffic": self._carried().ravel(),
            "capacity": self.capacity.ravel(),
            "price": self.point_prices.ravel(),
        }

        def slot_column(rows: int) -> dict[str, list[str]]:
            return {"slot": [name for name in names for _ in range(rows)]} if names[0] else {}

        return {
            "traffic": {**slot_column(self.links[0].size), **by_link},
            "points": {**slot_column(len(self.points)), **by_point},
        }


def combine(network: Network, slots: list[Slot]) -> OffloadResult:
    runs = [slot.run for slot in slots]
    whole = replace(runs[-1], history=[], rounds=0, seconds=0.0, agent_seconds={})
    for slot in slots:
        whole.history += [
            structs.replace(
                entry,
                number=whole.rounds + entry.number,
                seconds=whole.seconds + entry.seconds,
                phase=slot.name and f"slot {slot.name}",
            )
            for entry in slot.run.history
        ]
        whole.rounds += slot.run.rounds
        whole.seconds += slot.run.seconds
        for agent, seconds in slot.run.agent_seconds.items():
            whole.agent_seconds[agent] = whole.agent_seconds.get(agent, 0.0) + seconds
    costs = [run.objective for run in runs if run.objective is not None]
    whole.objective = sum(costs) if len(costs) == len(network.slots) else None
    gaps = [run.gap for run in runs if run.gap is not None]
    whole.gap = sum(gaps) if len(gaps) == len(network.slots) else None
    if whole.status != Status.OPTIMAL and slots[-1].name:
        whole.message = f"In slot {slots[-1].name!r}: {whole.message}"
    capacity = [
        [run.solutions.get(f"point-{name}", {}).get("capacity", np.nan) for name in network.points]
        for run in runs
    ]
    return OffloadResult(
        **vars(whole),
        stations=list(network.stations),
        points=list(network.points),
        links=(network.link_station, network.link_point),
        slots=slots,
        capacity=np.array(capacity, dtype=float),
        point_costs=network.point_costs,
    )
