"""One outage's best redispatch: the least total overload within the units' reach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coblock.apps.scopf.contingencies import Outage
from coblock.apps.scopf.cut import make_cut
from coblock.apps.scopf.solvers import Program, Solution
from coblock.apps.scopf.study import TOLERANCE_MW, Study
from coblock.extend import BlockError, Bools, Floats, Ints, Payload

_ROWS_AT_ONCE = 25


@dataclass(frozen=True)
class Remedy:
    dispatch: Floats
    branches: Ints  # those left overloaded
    flows: Floats  # theirs
    cut: Payload | None = None


class Outaged:
    """The network without one outage's branches and units."""

    def __init__(self, study: Study, outage: Outage, limit: Floats | None = None) -> None:
        self.study, self.outage, self.network = study, outage, study.network
        self.limit = study.limit if limit is None else limit
        self._lost = np.array(outage.branches, np.int64)

    @cached_property
    def factors(self) -> Floats:
        if not self._lost.size:
            return np.zeros((self.limit.size, 0))
        return self.network.outage_factors(self._lost)

    def after(self, flows: Floats) -> Floats:
        """From the flows of the whole network to those without the branches."""
        moved: Floats = self.factors.dot(flows[self._lost])
        return flows + moved

    def flows(self, dispatch: Floats) -> Floats:
        return self.after(self.network.flows(dispatch))

    def overloaded(self, flows: Floats) -> Ints:
        return np.flatnonzero(np.abs(flows) > self.limit + TOLERANCE_MW)

    def linear(self, branches: Ints) -> tuple[Floats, Floats]:
        """The flows of `branches` as `slopes @ dispatch + offsets`."""
        network, shares = self.network, self.factors[branches]
        slopes = network.unit_factors(branches) + shares @ network.unit_factors(self._lost)
        return slopes, network.idle_flows[branches] + shares @ network.idle_flows[self._lost]

    def reach(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        if self.outage.units:
            low, high = low.copy(), high.copy()
            low[self.outage.units] = high[self.outage.units] = 0.0
        return low, high

    def shortage(self, low: Floats, high: Floats) -> Floats:
        """By island: the load that the units cannot reach; negative if they cannot come down."""
        load, island = self.network.island_load, self.network.unit_island
        least, most = (np.bincount(island, end, load.size) for end in (low, high))
        return load - np.clip(load, least, most)

    def cut(self, branches: Ints, weights: Floats, balance: Floats) -> Payload:
        """From multipliers of at most 1 in size on the flows after the outage."""
        outage, used = self.outage, np.abs(weights) > 1e-12
        branches, weights = branches[used], np.clip(weights[used], -1, 1)
        return make_cut(
            str(outage.number),
            outage.number,
            np.concatenate([branches, self._lost]),
            np.concatenate([weights, weights @ self.factors[branches]]),
            float(np.abs(weights) @ self.limit[branches]),
            balance=balance,
            lost_units=outage.units,
        )


class OverloadProgram(Program):
    """Minimises `price` × the overloads, over a dispatch in its first columns.

    It holds only the branches that it has seen overloaded. With `origin`, each MW that a unit rises
    above it also costs 1: a unit is then the sum of two columns, which is cheaper than a row.
    """

    def __init__(
        self, outaged: Outaged, price: float | None = 1.0, origin: Floats | None = None
    ) -> None:
        super().__init__()
        self._origin, self._parts = origin, 1 if origin is None else 2
        self._outaged, self._price, network = outaged, price, outaged.network
        zero, islands = np.zeros(network.unit_bus.size), np.arange(network.island_load.size)
        self.units = self.add_columns(zero, zero, zero)
        if origin is not None:
            self.units = np.concatenate([self.units, self.add_columns(zero + 1, zero, zero)])
        members = np.tile(network.unit_island == islands[:, None], self._parts).astype(float)
        self.add_rows(self.units, members, network.island_load, network.island_load)
        self.branches = np.empty(0, np.int64)
        self._watched: Bools = np.zeros(outaged.limit.size, bool)

    def set_reach(self, low: Floats, high: Floats) -> None:
        if self._origin is None:
            self.set_bounds(self.units, low, high)
        else:
            middle = np.clip(self._origin, low, high)
            self.set_bounds(
                self.units, np.pad(low, (0, low.size)), np.append(middle, high - middle)
            )
        # What is missing is within the tolerance here, or the outage would not be asked.
        loads = self._outaged.network.island_load - self._outaged.shortage(low, high)
        for row, load in enumerate(loads):
            self.highs.changeRowBounds(row, load, load)

    def watch(self, flows: Floats) -> bool:
        """Add the worst of the overloads that it does not hold yet. False if there are none."""
        outaged = self._outaged
        new = outaged.overloaded(flows)
        new = new[~self._watched[new]]
        if not new.size:
            return False
        new = new[np.argsort(outaged.limit[new] - np.abs(flows[new]))[:_ROWS_AT_ONCE]]
        slopes, offsets = outaged.linear(new)
        slopes = np.tile(slopes, self._parts)
        limit, ones = outaged.limit[new], np.ones(2 * new.size)
        most = np.full(ones.size, np.inf if self._price else 0.0)
        excess = self.add_columns((self._price or 0.0) * ones, 0 * ones, most).reshape(-1, 2)
        columns = np.hstack([np.broadcast_to(self.units, slopes.shape), excess])
        values = np.hstack([slopes, np.broadcast_to([1.0, -1.0], excess.shape)])
        self.add_rows(columns, values, -limit - offsets, limit - offsets)
        self.branches = np.concatenate([self.branches, new])
        self._watched[new] = True
        return True

    def dispatch(self, solution: Solution) -> Floats:
        total: Floats = solution.x[: self.units.size].reshape(self._parts, -1).sum(axis=0)
        return total

    def solve_fully(self) -> tuple[Solution, Floats]:
        """The optimum over all branches, and its flows."""
        while solution := self.solve():
            flows = self._outaged.flows(self.dispatch(solution))
            if not self.watch(flows):
                return solution, flows
        raise BlockError("HiGHS found a feasible redispatch problem infeasible", "numerical")


class Redispatcher:
    """Tries the cheap ways first: an earlier answer, then a sort, and only then a program."""

    def __init__(self, outaged: Outaged) -> None:
        self._outaged = outaged
        self._program: OverloadProgram | None = None
        self._cure: Floats | None = None

    def best(self, low: Floats, high: Floats, anchor: Floats, anchor_flows: Floats) -> Remedy:
        """`anchor` is a balanced dispatch within reach, with its flows in the whole network."""
        outaged, nothing = self._outaged, (np.empty(0, np.int64), np.empty(0))
        cure = self._cure
        if cure is not None and (cure >= low - 1e-9).all() and (cure <= high + 1e-9).all():
            return Remedy(cure, *nothing)
        start = outaged.after(anchor_flows)
        if self._program is None:
            remedy = None if outaged.outage.units else self._by_sorting(low, high, anchor, start)
            if remedy:
                self._cure = None if remedy.cut else remedy.dispatch
                return remedy
            self._program = OverloadProgram(outaged)
            self._program.watch(start)
        program = self._program
        program.set_reach(low, high)
        solution, flows = program.solve_fully()
        dispatch, left = program.dispatch(solution), outaged.overloaded(flows)
        if not left.size:
            self._cure = dispatch
            return Remedy(dispatch, *nothing)
        balance, weights = np.split(solution.duals, [outaged.network.island_load.size])
        return Remedy(dispatch, left, flows[left], outaged.cut(program.branches, -weights, balance))

    def _by_sorting(
        self, low: Floats, high: Floats, anchor: Floats, start: Floats
    ) -> Remedy | None:
        """Relieve the overloaded branches' total, by raising the units that help most."""
        outaged, network = self._outaged, self._outaged.network
        over = outaged.overloaded(start)
        if not over.size:
            return Remedy(anchor, over, start[over])
        signs = np.sign(start[over])
        slopes, dispatch = signs @ outaged.linear(over)[0], low.copy()
        balance = np.zeros(network.island_load.size)
        for island in np.unique(network.unit_island):
            units = np.flatnonzero(network.unit_island == island)
            units = units[np.argsort(slopes[units])]
            room, need = (high - low)[units], network.island_load[island] - low[units].sum()
            filled = np.cumsum(room)
            dispatch[units] += np.clip(need - filled + room, 0, room)
            balance[island] = slopes[units[min(np.searchsorted(filled, need), units.size - 1)]]
        end = outaged.flows(dispatch)
        if np.array_equal(outaged.overloaded(end), over) and (np.sign(end[over]) == signs).all():
            return Remedy(dispatch, over, end[over], outaged.cut(over, signs, balance))
        # Part of the way may cure these branches before it harms others.
        relief = signs * (start - end)[over]
        if (relief > 0).all():
            share = ((np.abs(start[over]) - outaged.limit[over]) / relief).max()
            if share <= 1 and not outaged.overloaded(start + share * (end - start)).size:
                return Remedy(anchor + share * (dispatch - anchor), over[:0], end[:0])
        return None
