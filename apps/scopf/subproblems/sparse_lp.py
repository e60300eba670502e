"""The linear program of one outage, with rows only for the branches that it has seen overloaded."""

import numpy as np

from coblock.apps.scopf.lp.solvers import Program, Solution
from coblock.apps.scopf.model.outage import OutagedNetwork
from coblock.apps.scopf.model.study import TOLERANCE_MW
from coblock.extend import BlockError, Bools, Floats, Ints

_ROWS_AT_ONCE = 25


class OverloadProgram(Program):
    """Minimises `price` × the overloads + `imbalance_price` × the imbalance. No price: hard limits.

    Its first columns are the generators, or with `every_unit` all units. The rest are held, and
    enter only the bounds of the rows. With `origin`, each MW that a unit rises above it also costs
    1: a unit is then the sum of two columns, which is cheaper than a row.
    """

    def __init__(
        self,
        outaged: OutagedNetwork,
        price: float | None = 1.0,
        imbalance_price: float = 0.0,
        *,
        origin: Floats | None = None,
        every_unit: bool = False,
    ) -> None:
        super().__init__()
        self._outaged, self._price, network = outaged, price or 0.0, outaged.network
        self._most_excess = np.inf if price else 0.0
        self._free = network.unit_bus.size if every_unit else network.generators
        self._origin, self._parts = origin, 1 if origin is None else 2
        zero, islands = np.zeros(self._free), np.arange(network.island_load.size)[:, None]
        self.units = self.add_columns(zero, zero, zero)
        if origin is not None:
            self.units = np.concatenate([self.units, self.add_columns(zero + 1, zero, zero)])
        # For each island that may have an imbalance: load dropped, and load added.
        self._spread_island = np.repeat(outaged.spreading, 2)
        self._spread_sign = np.tile([1.0, -1.0], outaged.spreading.size)
        ones = np.ones(self._spread_sign.size)
        self._spread = self.add_columns(imbalance_price * ones, 0 * ones, np.inf * ones)
        members = np.tile(network.unit_island[: self._free] == islands, self._parts)
        members = np.hstack([members, self._spread_sign * (self._spread_island == islands)])
        self._injections = np.append(self.units, self._spread)
        self.add_rows(self._injections, members, outaged.island_load, outaged.island_load)
        self.branches = self._excess = np.empty(0, np.int64)
        self._watched: Bools = np.zeros(outaged.limit.size, bool)
        self._held = np.zeros(network.unit_bus.size)
        self._idle: Floats | None = None  # the flows with the held units alone

    def set_reach(self, low: Floats, high: Floats) -> None:
        outaged, free = self._outaged, self._free
        # What is missing is within the tolerance here, or the outage would not be asked.
        loads = outaged.island_load - outaged.shortage(low, high)
        if not np.array_equal(low[free:], self._held[free:]):
            self._held[free:], self._idle = low[free:], None
            if self.branches.size:
                limit, idle = outaged.limit[self.branches], self._idle_flows()[self.branches]
                rows = loads.size + np.arange(limit.size)
                self.set_row_bounds(rows, -limit - idle, limit - idle)
        loads -= outaged.by_island(self._held)
        self.set_row_bounds(np.arange(loads.size), loads, loads)
        low, high = low[:free], high[:free]
        if self._origin is not None:
            middle = np.clip(self._origin[:free], low, high)
            low, high = np.pad(low, (0, free)), np.append(middle, high - middle)
        self.set_bounds(self.units, low, high)

    def set_terms(self, most_excess: float, imbalance_price: float) -> None:
        """Cap each overload, and price the imbalance anew."""
        self._most_excess, ones = most_excess, np.ones(self._excess.size)
        self.set_bounds(self._excess, 0 * ones, most_excess * ones)
        self.set_costs(self._spread, np.full(self._spread.size, imbalance_price))

    def watch(self, flows: Floats) -> bool:
        """Add the worst of the overloads that it does not hold yet. False if there are none."""
        new = self._outaged.overloaded(flows)
        new = new[~self._watched[new]]
        self.hold(new[np.argsort(self._outaged.limit[new] - np.abs(flows[new]))[:_ROWS_AT_ONCE]])
        return bool(new.size)

    def hold(self, new: Ints) -> None:
        """Add rows for these branches."""
        if not new.size:
            return
        outaged, network = self._outaged, self._outaged.network
        slopes = np.tile(outaged.slopes(new, self._free), self._parts)
        if self._spread.size:
            same = network.island[network.start[new], None] == self._spread_island
            slopes = np.hstack([slopes, outaged.spread_flows[new, None] * self._spread_sign * same])
        limit, idle, ones = outaged.limit[new], self._idle_flows()[new], np.ones(2 * new.size)
        excess = self.add_columns(self._price * ones, 0 * ones, self._most_excess * ones)
        pairs = excess.reshape(-1, 2)
        columns = np.hstack([np.broadcast_to(self._injections, slopes.shape), pairs])
        values = np.hstack([slopes, np.broadcast_to([1.0, -1.0], pairs.shape)])
        self.add_rows(columns, values, -limit - idle, limit - idle)
        self.branches, self._excess = np.append(self.branches, new), np.append(self._excess, excess)
        self._watched[new] = True

    def dispatch(self, solution: Solution) -> Floats:
        chosen = solution.x[: self.units.size].reshape(self._parts, -1).sum(axis=0)
        return np.concatenate([chosen, self._held[self._free :]])

    def imbalance(self, solution: Solution, least: float = TOLERANCE_MW) -> Floats:
        """By island. Up to `least` counts as none."""
        signed = self._spread_sign * solution.x[self._spread]
        total = np.bincount(self._spread_island, signed, self._outaged.island_load.size)
        return np.where(np.abs(total) > least, total, 0.0)

    def flows(self, solution: Solution) -> Floats:
        return self._outaged.flows(self.dispatch(solution), self.imbalance(solution, 0.0))

    def solve_fully(self) -> tuple[Solution, Floats]:
        """The optimum over all branches, and its flows."""
        while solution := self.solve():
            if not self.watch(flows := self.flows(solution)):
                return solution, flows
        raise BlockError("HiGHS found a feasible redispatch problem infeasible", "numerical")

    def _idle_flows(self) -> Floats:
        outaged = self._outaged
        if not outaged.outage.dark and not self._held.any():
            return outaged.after(outaged.network.idle_flows)
        if self._idle is None:
            self._idle = outaged.flows(self._held)
        return self._idle
