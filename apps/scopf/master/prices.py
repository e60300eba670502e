"""What one period's duals say: the price at each bus, and what each outage and each limit costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from coblock.apps.scopf.model.cut import CutRow
from coblock.apps.scopf.model.study import Study
from coblock.extend import Floats, Ints

_LEAST_PRICE = 1e-5  # less is rounding
_NEARLY_FULL_MW = 1e-3


@dataclass(frozen=True)
class Duals:
    study: Study
    islands: Floats
    rows: Sequence[tuple[CutRow | int, float]]  # cuts and branches that bind

    def bus_prices(self) -> Floats:
        network, by_island = self.study.network, self.islands.copy()
        by_branch, darkening = self._before_outages(), []
        for row, dual in self.rows:
            if isinstance(row, CutRow):
                cut = row.cut
                np.add.at(by_branch, cut["branches"], dual * cut["weights"])
                by_island -= 0.0 if cut["balance"] is None else dual * cut["balance"]
                darkening += [(row, dual)] * bool(len(cut.get("dark", ())))
        prices: Floats = by_island[network.island] + self._by_bus(by_branch)
        for row, dual in darkening:  # load that goes dark has no part in that outage's cut
            prices[row.cut["dark"]] -= dual * row.at_dark
        return prices

    def shed_values(self, units: Ints) -> Floats:
        """What a MW of each is worth: its bus's price, but for the outages that lose it."""
        network, by_branch = self.study.network, self._before_outages()
        values: Floats = self.islands[network.unit_island[units]]
        for row, dual in self.rows:
            if isinstance(row, CutRow) and row.slopes.size:
                values += dual * row.slopes[units]
            elif isinstance(row, CutRow):
                np.add.at(by_branch, row.cut["branches"], dual * row.cut["weights"])
        return values + self._by_bus(by_branch)[network.unit_bus[units]]

    def price_parts(self) -> Floats:
        """Rows of energy, congestion and security, which add up to the nodal prices.

        Energy is the price at the island's reference bus. Congestion is what the limits before any
        outage add to that, and security is the rest.
        """
        network, prices = self.study.network, self.bus_prices()
        capped = self.study.with_shedding(prices)
        energy = capped[network.references][network.island]
        congestion = self._by_bus(self._before_outages())
        security = prices - prices[network.references][network.island] - congestion
        # Where a bus would sooner shed its load, both give way alike.
        whole, left = congestion + security, capped - energy
        share = np.divide(left, whole, np.ones(whole.size), where=np.abs(whole) > _LEAST_PRICE)
        return np.array([energy, share * congestion, left - share * congestion])

    def limit_prices(self, dispatch: Floats) -> Floats:
        """By branch, what a MW more of limit saves: a row before outages, and one after them."""
        network, after = self.study.network, np.zeros(self.study.limit.size)
        # A row may bind by its limit on the angle instead.
        full = np.abs(network.flows(dispatch)) >= network.ratings() - _NEARLY_FULL_MW
        for row, dual in self.rows:
            if isinstance(row, CutRow):
                rated = row.cut.get("rated", after[:0])  # a released agent's cut does not say
                np.add.at(after, row.cut["branches"][: rated.size], -dual * rated)
        prices = np.array([np.abs(self._before_outages()) * full, after])
        return np.where(prices > _LEAST_PRICE, prices, 0.0)

    def outages(self) -> dict[int, float]:
        """The weight that each bears."""
        binding: dict[int, float] = {}
        for row, dual in self.rows:
            if isinstance(row, CutRow):
                binding[row.cut["outage"]] = binding.get(row.cut["outage"], 0.0) - dual
        return {outage: weight for outage, weight in binding.items() if weight > _LEAST_PRICE}

    def _before_outages(self) -> Floats:
        by_branch = np.zeros(self.study.limit.size)
        for row, dual in self.rows:
            if isinstance(row, int):
                by_branch[row] += dual
        return by_branch

    def _by_bus(self, by_branch: Floats) -> Floats:
        prices: Floats = self.study.network.weighted_factors(sp.csr_array(by_branch[None]))[0]
        return prices
