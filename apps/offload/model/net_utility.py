"""The net utility of each round's answers, which only whoever has all the numbers can know."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from coblock.apps.offload.model.blocks import load_costs, station_gains
from coblock.apps.offload.network import NUMBERS, Party
from coblock.extend import Floats, Run

NET_UTILITY = "net_utility"


class NetUtility:
    """Each party counts at its own answer, so until they agree this may be above the optimum."""

    def __init__(self, parties: Sequence[Party]) -> None:
        self._parties = {party.name: party for party in parties}
        self._prepared: tuple[Run, list[_Side]] | None = None

    @cached_property
    def _numbers(self) -> dict[str, dict[str, Floats]]:
        return {name: party.numbers() for name, party in self._parties.items()}

    def figures(self, slot: int, run: Run, entries: Floats) -> dict[str, float]:
        if self._prepared is None or self._prepared[0] is not run:
            parties = [self._parties[name] for name in run.blocks]
            numbers = [{k: v[slot] for k, v in self._numbers[n].items()} for n in run.blocks]
            self._prepared = run, [_Side(role, parties, numbers) for role in NUMBERS]
        net = sum(side.gain(entries) for side in self._prepared[1])
        return {NET_UTILITY: net} if np.isfinite(net) else {}


class _Side:
    """All stations or all points, in one slot."""

    def __init__(self, role: str, parties: list[Party], numbers: list[dict[str, Floats]]) -> None:
        mine, sizes = [p.role == role for p in parties], [p.links.size for p in parties]
        members = [(p, own) for p, own in zip(parties, numbers, strict=True) if p.role == role]
        self._role, self._entries = role, np.repeat(mine, sizes)
        self._cuts = np.cumsum([0, *(party.links.size for party, _ in members)])
        self._now = {
            name: np.hstack([own.get(name, default) for _, own in members])
            for name, default in NUMBERS[role].items()
            if any(name in own for _, own in members)
        }
        self._functions: dict[int, Callable[[Floats], float]] = {}
        for number, (party, _) in enumerate(members):
            if party.function:
                from coblock.apps.offload.model.own_functions import evaluator

                self._functions[number] = evaluator(party)

    def gain(self, entries: Floats) -> float:
        now, cuts, traffic = self._now, self._cuts, entries[self._entries]
        amounts = traffic / now["link_rate"] if "link_rate" in now else traffic
        totals = np.add.reduceat(amounts, cuts[:-1])
        if self._role == "station":
            reached = np.add.reduceat(now["link_up"], cuts[:-1]) if "link_up" in now else cuts[1:]
            gains, factors = station_gains(now, totals, reached), now["weight"]
        else:
            gains, factors = -load_costs(now, totals), -np.ones(totals.size)
        for number, function in self._functions.items():
            scale = now["scale"][number] if "scale" in now else 1.0
            gains[number] = factors[number] * function(
                amounts[cuts[number] : cuts[number + 1]] / scale
            )
        return float(gains.sum() - (traffic @ now["link_cost"] if "link_cost" in now else 0.0))
