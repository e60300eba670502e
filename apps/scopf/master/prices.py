"""What one period's duals say: the price at each bus, and what each outage and each limit costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from coblock.apps.scopf.model.cut import CutRow
from coblock.apps.scopf.model.study import Study
from coblock.extend import Floats

_LEAST_PRICE = 1e-5  # less is rounding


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
