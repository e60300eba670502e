"""The outcome of offloading: traffic and prices, by link and time slot."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from msgspec import structs

from coblock import Result, Status
from coblock.apps.offload.model.net_utility import NET_UTILITY
from coblock.apps.offload.network import Network
from coblock.apps.tables import Account, account_lines
from coblock.extend import Columns, Floats, Ints, counted

_ROLES = ("station", "point")


@dataclass(frozen=True)
class Slot:
    """One time slot. `traffic` and `prices` run over the links."""

    name: str
    run: Result
    traffic: Floats
    prices: Floats


@dataclass(kw_only=True, repr=False, eq=False)
class OffloadResult(Result):
    """What `offload` returns. Like `rounds` and `traffic`, each sum of money is a total over the
    slots. `objective` is what was minimised: `net_utility` with the other sign.

    Attributes:
        stations, points: Their names.
        links: Each link's station and point, by number.
        slots: For each, its `name`, its `run`, and by link its `traffic` and `prices`.
        capacity: By slot and point, as the points revealed it; NaN where they did not.
        point_costs: The drawn costs, of a generated scenario.
        inputs: An `Account` of each table's columns and rows.
        traffic_unit, money_unit: As far as the tables' headings give them.
    """

    application_name = "Offloading"

    stations: list[str]
    points: list[str]
    links: tuple[Ints, Ints]
    slots: list[Slot]
    capacity: Floats
    point_costs: Floats | None
    inputs: list[Account] = field(default_factory=list)
    traffic_unit: str = ""
    money_unit: str = ""

    @property
    def net_utility(self) -> float | None:
        """The stations' utility less the points' cost, and so the sum of all surpluses."""
        return None if self.objective is None else -self.objective

    @property
    def objective_by_round(self) -> Floats:
        """Of the slot that each round was in, at the parties' own answers. NaN in a masked run."""
        return -np.array([entry.figures.get(NET_UTILITY, np.nan) for entry in self.history])

    @property
    def station_payments(self) -> Floats:
        """What each station pays: the sum over its links of price × traffic."""
        return self._total(self._payments("station"))

    @property
    def point_payments(self) -> Floats:
        """What each point is paid."""
        return self._total(self._payments("point"))

    @property
    def station_surplus(self) -> Floats:
        """Each station's utility less what it pays."""
        return self._total(self._surplus("station"))

    @property
    def point_surplus(self) -> Floats:
        """What each point is paid, less its cost."""
        return self._total(self._surplus("point"))

    @property
    def point_loads(self) -> Floats:
        """Slots × points: how much of its capacity each uses."""
        return self._revealed("point", "load")

    @property
    def traffic(self) -> Floats:
        """Stations × points."""
        return self._matrix(np.sum([slot.traffic for slot in self.slots], axis=0))

    @property
    def point_prices(self) -> Floats:
        """Slots × points: what a unit of traffic earns at each point. NaN where none flows."""
        carried = self._traffic("point")
        return self._payments("point") / np.where(carried > 1e-6 * carried.max(), carried, np.nan)

    def _matrix(self, by_link: Floats) -> Floats:
        matrix = np.zeros((len(self.stations), len(self.points)))
        matrix[self.links] = by_link
        return matrix

    def _names(self, role: str) -> list[str]:
        return self.stations if role == "station" else self.points

    def _by_party(self, role: str, by_slot: list[Floats]) -> Floats:
        """Slots × parties, like the next four."""
        ends, count = self.links[role == "point"], len(self._names(role))
        return np.array([np.bincount(ends, by_link, count) for by_link in by_slot], dtype=float)

    def _traffic(self, role: str) -> Floats:
        return self._by_party(role, [slot.traffic for slot in self.slots])

    def _payments(self, role: str) -> Floats:
        return self._by_party(role, [slot.traffic * slot.prices for slot in self.slots])

    def _revealed(self, role: str, figure: str) -> Floats:
        """0 for a party that has no link, and so took no part."""
        names = [f"{role}-{name}" for name in self._names(role)]
        found = [
            [s.run.solutions.get(n, {}).get(figure, np.nan) for n in names] for s in self.slots
        ]
        return np.where(np.isin(range(len(names)), self.links[role == "point"]), found, 0.0)

    def _surplus(self, role: str) -> Floats:
        paid = self._payments(role)
        return (paid if role == "point" else -paid) - self._revealed(role, "cost") + 0.0

    @staticmethod
    def _total(by_slot: Floats) -> Floats:
        total: Floats = by_slot.sum(axis=0)
        return total

    def json_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {
            "stations": self.stations,
            "points": self.points,
            "traffic": self.traffic,
        }
        names = ["net_utility", "station_payments", "station_surplus", "point_payments"]
        names += ["point_surplus", "objective_by_round", "traffic_unit", "money_unit", "inputs"]
        fields |= {name: getattr(self, name) for name in names}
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
        slots = f", summed over {len(self.slots)} slots" * (len(self.slots) > 1)
        if not used:
            return "No traffic is worth offloading."
        return (
            f"{stations} send{'s' * (len(self.stations) == 1)} {self.traffic.sum():,.6g} "
            f"{self.traffic_unit or 'units'} of traffic "
            f"through {used} of {counted(points, 'access point')}, "
            f"for a net utility of {self._money(-self.objective)}{slots}."
        )

    def _money(self, amount: float, digits: int = 6) -> str:
        return f"{amount:z,.{digits}g} {self.money_unit}".strip()

    @property
    def price_unit(self) -> str:
        """What the prices are in, as words."""
        return f"{self.money_unit or 'utility'} per {self.traffic_unit or 'unit of traffic'}"

    def summary_lines(self) -> list[tuple[str, str]]:
        counts = len(self.stations), len(self.points), self.links[0].size
        size = ", ".join(map(counted, counts, ("station", "access point", "link")))
        slots = f", {counted(len(self.slots), 'time slot')}" if self.slots[0].name else ""
        lines = [*account_lines(self.inputs), ("Network", size + slots)]
        if self.objective is None:
            return lines
        prices = self.point_prices
        used = np.isfinite(prices)
        points = counted(used.any(axis=0).sum(), "access point")
        offloaded = f"{self.traffic.sum():.6g} {self.traffic_unit or 'units'} through {points}"
        lines += [("Net utility", self._money(-self.objective, 8)), ("Offloaded", offloaded)]
        if used.any():
            low, high = f"{prices[used].min():.4g}", f"{prices[used].max():.4g}"
            span = low if low == high else f"{low} to {high}"
            stations, owners = (self._money(self._surplus(role).sum()) for role in _ROLES)
            lines += [
                ("Prices", f"{span}, in {self.price_unit}"),
                ("Payments", f"{self._money(self.point_payments.sum())}, from stations to points"),
                ("Surplus", f"{stations} for the stations, and {owners} for the points"),
            ]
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
            "traffic": self._traffic("point").ravel(),
            "capacity": self.capacity.ravel(),
            "price": self.point_prices.ravel(),
            "load": self.point_loads.ravel(),
        }

        def both(figure: Callable[[str], Floats]) -> Floats:
            return np.hstack([figure(role) for role in _ROLES]).ravel()

        roles = [role for role in _ROLES for _ in self._names(role)] * len(names)
        costs, selling = both(lambda role: self._revealed(role, "cost")), np.equal(roles, "point")
        by_party: Columns = {
            "role": roles,
            "name": (self.stations + self.points) * len(names),
            "traffic": both(self._traffic),
            "utility": np.where(selling, np.nan, 0.0 - costs),
            "cost": np.where(selling, costs, np.nan),
            "payment": both(self._payments),
            "surplus": both(self._surplus),
        }

        def slot_column(rows: int) -> dict[str, list[str]]:
            return {"slot": [name for name in names for _ in range(rows)]} if names[0] else {}

        return {
            "traffic": {**slot_column(self.links[0].size), **by_link},
            "points": {**slot_column(len(self.points)), **by_point},
            "payments": {**slot_column(len(self.stations) + len(self.points)), **by_party},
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
        inputs=network.inputs,
        traffic_unit=network.traffic_unit,
        money_unit=network.money_unit,
    )
