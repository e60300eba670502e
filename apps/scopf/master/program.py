"""The base case's own program: dispatch at least cost, under its limits and the outages' cuts.

Columns: the dispatch; each unit's piecewise cost; unless preventive, the least and the most that
each unit can reach after an outage; then a variable for each key. Cuts are written on that reach,
not on the dispatch, so one cut stays exact across the kinks where a ramp meets a unit's limit.
With a balancing ramp of its own there are two such reaches. Branch limits and cuts enter as rows
only while they matter, and a bus's shedding enters as a column only once its price calls for it.

Once it is large, `DenseMaster` solves it, and this form is left for when that finds no proof.
"""

from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from coblock.apps.grid.dc import totals
from coblock.apps.scopf.lp.solvers import Program, Solution
from coblock.apps.scopf.master.base_case import add_balance, flow_bounds
from coblock.apps.scopf.master.dense_program import DenseMaster
from coblock.apps.scopf.master.tangents import Tangents
from coblock.apps.scopf.model.costs import Costs
from coblock.apps.scopf.model.cut import CutRow, kind_of
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.extend import Floats, Ints, Payload

# What is minimised: the cost, or, to explain infeasibility, the overload or the shortage.
Goal: TypeAlias = Literal["cost", "overload", "shortage"]

_VIOLATION = 0.1 * TOLERANCE_MW
_ROWS_AT_ONCE, _SHEDS_AT_ONCE = 300, 50
_WORTHWHILE = 1e-9  # of the shed price: a smaller saving a MW is rounding
_LARGEST_SPARSE = 6_000  # entries in its rows; past that, HiGHS and Clarabel are slow on them
_IDLE_IN_PROGRAM, _IDLE_IN_POOL = 2, 8  # solves for which a slack cut is kept


class Master:
    def __init__(self, study: Study, costs: Costs, goal: Goal = "cost") -> None:
        self._study, self._costs, self.goal = study, costs, goal
        self._network, self._program = study.network, Program()
        self._flow_bounds = flow_bounds(study)
        self.pool: dict[int, CutRow] = {}
        self._columns: dict[str, int] = {}
        self._prices: dict[int, float] = {}  # by a key's column; infinite if it must be zero
        self._build()
        self._fixed_rows = self._program.rows
        # After the fixed ones: cuts, branches by number, and None for a tangent.
        self._rows: list[CutRow | int | None] = []
        self._tangents: Tangents | None = None
        self._solution: Solution | None = None
        self._dense: DenseMaster | None = None
        # At the last optimum: the islands' prices, and the rows that bind with their duals.
        self._island_duals = np.empty(0)
        self._row_duals: list[tuple[CutRow | int | None, float]] = []

    def _build(self) -> None:
        study, costs, program, network = self._study, self._costs, self._program, self._network
        priced, first = float(self.goal == "cost"), slice(network.sheds.start)
        units = program.add_columns(
            priced * costs.linear[first], study.lower[first], study.upper[first]
        )
        self._unit_column = np.pad(units, (0, study.ramp.size - units.size), constant_values=-1)
        add_balance(program, network, units)
        if priced and costs.line_unit.size:
            owners, owner = np.unique(costs.line_unit, return_inverse=True)
            free = np.full(owners.size, np.inf)
            piecewise = program.add_columns(np.ones(owners.size), -free, free)[owner]
            values = np.column_stack([np.ones(owner.size), -costs.line_slope])
            columns = np.column_stack([piecewise, costs.line_unit])
            program.add_rows(columns, values, costs.line_intercept, np.full(owner.size, np.inf))
        self._reaches = {False: self._add_reach(study.ramp)}
        separate = study.balancing_ramp is not study.ramp
        self._reaches[True] = (
            self._add_reach(study.balancing_ramp) if separate else self._reaches[False]
        )

    def _add_reach(self, ramp: Floats) -> tuple[Ints, Ints]:
        """The columns of the least and the most that each generator can reach."""
        study, program, size = self._study, self._program, self._network.generators
        units = np.arange(size)
        if not ramp.any():
            return units, units
        least, most = (
            program.add_columns(np.zeros(size), study.lower[:size], study.upper[:size])
            for _ in range(2)
        )
        values, free = np.tile([1.0, -1.0], (size, 1)), np.full(size, -np.inf)
        for pair in ((units, least), (most, units)):
            program.add_rows(np.column_stack(pair), values, free, ramp[:size])
        return least, most

    def add_cuts(self, cuts: list[Payload]) -> None:
        network = self._network
        cuts = list({cut["id"]: cut for cut in cuts if cut["id"] not in self.pool}.values())
        for start in range(0, len(cuts), 100):
            weights = self._weights(some := cuts[start : start + 100])
            by_bus, flows = network.weighted_factors(weights), weights @ network.idle_flows
            slopes = np.ascontiguousarray(by_bus[:, network.unit_bus])
            if network.shifters.size:
                slopes[:, network.shifter_units[:, 1]] += weights[:, network.shifters].toarray()
            for cut, own, factors, flow in zip(some, slopes, by_bus, flows, strict=True):
                offset = flow - cut["limit"]
                if cut["balance"] is not None:
                    own -= cut["balance"][network.unit_island]
                    offset += cut["balance"] @ network.island_load
                gone = factors[:0].copy()
                if len(dark := cut.get("dark", ())):
                    gone = factors[dark] - cut["balance"][network.island[dark]]
                    offset += gone @ network.load[dark]
                own[cut["lost_units"]] = 0.0
                column, balancing = self._column(cut), cut.get("balancing", False)
                self.pool[cut["id"]] = CutRow(cut, own.copy(), offset, column, balancing, gone)

    def solve(
        self, proximal: tuple[Floats, Floats] | None = None, accuracy: float = 1e-9
    ) -> tuple[Floats, float] | None:
        """The dispatch and a lower bound, or None if infeasible. `proximal` is a target and ρ."""
        self._retire()
        if self._dense and (found := self._solve_densely(self._dense, accuracy)):
            return found
        return self._solve_sparsely(proximal, accuracy)

    def _solve_densely(self, dense: DenseMaster, accuracy: float) -> tuple[Floats, float] | None:
        rows = list(self.pool.values())
        while found := dense.solve(rows, self._prices, self._unit_column >= 0, accuracy):
            self._island_duals, self._row_duals = found.island_duals, found.row_duals
            if not self._enter_sheds(self._wanted_sheds()):
                _count_idle(rows, found.missed)
                return found.dispatch, found.bound
        return None

    def _solve_sparsely(
        self, proximal: tuple[Floats, Floats] | None, accuracy: float
    ) -> tuple[Floats, float] | None:
        study, costs, program = self._study, self._costs, self._program
        size, priced, generators = study.ramp.size, self.goal == "cost", self._network.generators
        curvature, slope = 2 * priced * costs.quadratic, np.zeros(size)
        if proximal:
            curvature, slope = curvature + proximal[1], -proximal[1] * proximal[0]
            self._enter_sheds(np.flatnonzero(self._unit_column < 0))
        rows = list(self.pool.values())
        slopes = np.array([row.slopes for row in rows]).reshape(len(rows), size)
        moves = study.ramp.any() or study.balancing_ramp.any()
        rising = np.maximum(slopes[:, :generators], 0.0) if moves else None
        offsets = np.array([row.offset for row in rows])
        columns = np.array([row.column for row in rows], np.int64)
        balancing = np.array([row.balancing for row in rows], bool)

        def at_reach(low: Floats, high: Floats) -> Floats:
            return slopes @ high + (0.0 if rising is None else rising @ (low - high)[:generators])

        def excess(x: Floats) -> Floats:
            value = at_reach(*study.reach(self._dispatch(x)))
            if study.balancing_ramp is not study.ramp:
                value[balancing] = at_reach(*study.reach(self._dispatch(x), True))[balancing]
            missed: Floats = value + offsets - x[columns]
            return missed

        if self._solution:  # the last optimum shows which of the new cuts matter
            self._enter_cuts(rows, excess(self._padded(self._solution.x)))
        while True:
            curved = curvature.any() and not self._tangents
            entered = self._unit_column >= 0
            large = priced and not proximal and len(self._rows) * entered.sum() > _LARGEST_SPARSE
            if large and not self._dense:
                self._dense = DenseMaster(study, costs)
                if answer := self._solve_densely(self._dense, accuracy):
                    return answer
            if large and curved:
                self._tangents, curved = Tangents(program, costs.quadratic), False
            if curved:
                terms = (totals(self._unit_column[entered], t[entered]) for t in (curvature, slope))
                found = program.solve_with(*terms)
            else:
                found = program.solve()
            self._solution = found
            if not found:
                if self._enter_sheds(np.flatnonzero(~entered)):
                    continue
                return None
            duals = zip(self._rows, found.duals[self._fixed_rows :].tolist(), strict=True)
            self._row_duals = [(row, dual) for row, dual in duals if dual]
            self._island_duals = found.duals[: self._network.island_load.size]
            dispatch, missed, sheds = self._dispatch(found.x), excess(found.x), self._wanted_sheds()
            grown = self._enter_branches(dispatch) | self._enter_cuts(rows, missed)
            if self._tangents:
                allowed = accuracy * abs(found.bound + costs.constant)
                self._rows += [None] * (added := self._tangents.refine(found.x, allowed))
                grown |= added > 0
            if not (self._enter_sheds(sheds) or grown):
                break
        _count_idle(rows, missed)
        return dispatch, found.bound + priced * costs.constant

    def shadow_prices(self) -> tuple[Floats, dict[int, float]]:
        """At the last optimum: the price at each bus, and the weight that each outage bears."""
        binding: dict[int, float] = {}
        for row, dual in self._row_duals:
            if isinstance(row, CutRow):
                binding[row.cut["outage"]] = binding.get(row.cut["outage"], 0.0) - dual
        prices = self._study.with_shedding(self._bus_prices())
        return prices, {outage: weight for outage, weight in binding.items() if weight > 1e-5}

    def _bus_prices(self) -> Floats:
        network, by_island = self._network, self._island_duals.copy()
        by_branch, darkening = np.zeros(network.start.size), []
        for row, dual in self._row_duals:
            if isinstance(row, int):
                by_branch[row] += dual
            elif row:
                cut = row.cut
                np.add.at(by_branch, cut["branches"], dual * cut["weights"])
                by_island -= 0.0 if cut["balance"] is None else dual * cut["balance"]
                darkening += [(row, dual)] * bool(len(cut.get("dark", ())))
        prices: Floats = by_island[network.island]
        prices += network.weighted_factors(sp.csr_array(by_branch[None]))[0]
        for row, dual in darkening:  # load that goes dark has no part in that outage's cut
            prices[row.cut["dark"]] -= dual * row.at_dark
        return prices

    def _dispatch(self, x: Floats) -> Floats:
        return np.where(self._unit_column >= 0, x[self._unit_column], 0.0)

    def _wanted_sheds(self) -> Ints:
        """Among the buses that cannot shed yet, the dearest of those where it would pay."""
        closed = np.flatnonzero(self._unit_column < 0)
        if not closed.size:
            return closed
        cost = self._costs.linear[closed] * (self.goal == "cost")
        saving = self._bus_prices()[self._network.unit_bus[closed]] - cost
        paying = np.flatnonzero(saving > _WORTHWHILE * np.maximum(cost, 1.0))
        most = max(_SHEDS_AT_ONCE, int((self._unit_column[self._network.sheds] >= 0).sum()))
        return closed[paying[np.argsort(-saving[paying], kind="stable")[:most]]]

    def _enter_sheds(self, units: Ints) -> bool:
        if not units.size:
            return False
        study, network = self._study, self._network
        values = np.zeros((units.size, self._program.rows))
        values[np.arange(units.size), network.unit_island[units]] = 1.0
        for place, row in enumerate(self._rows, self._fixed_rows):
            if isinstance(row, int):
                values[:, place] = network.unit_factors(np.array([row]))[0, units]
            elif row:
                values[:, place] = row.slopes[units]
        cost = self._costs.linear[units] * (self.goal == "cost")
        bounds = study.lower[units], study.upper[units]
        self._unit_column[units] = self._program.add_columns(cost, *bounds, values)
        return True

    def _column(self, cut: Payload) -> int:
        if cut["key"] not in self._columns:
            study, kind = self._study, kind_of(cut)
            # What each kind costs under each goal. No price forbids it.
            prices: dict[str, dict[str, float | None]] = {
                "cost": {"overload": study.price, "imbalance": study.shed_price, "shortage": None},
                "overload": {"overload": 1.0, "imbalance": 0.0, "shortage": None},
                "shortage": {"overload": 0.0, "imbalance": 0.0, "shortage": 1.0},
            }
            price = prices[self.goal][kind]
            cost, most = np.array([price or 0.0]), np.array([0.0 if price is None else np.inf])
            self._columns[cut["key"]] = int(self._program.add_columns(cost, 0 * cost, most)[0])
            self._prices[self._columns[cut["key"]]] = np.inf if price is None else price
        return self._columns[cut["key"]]

    def _weights(self, cuts: list[Payload]) -> sp.csr_array:
        values, branches = (
            np.concatenate([c[name] for c in cuts]) for name in ("weights", "branches")
        )
        starts = np.cumsum([0, *(cut["branches"].size for cut in cuts)])
        return sp.csr_array((values, branches, starts), (len(cuts), self._network.start.size))

    def _padded(self, x: Floats) -> Floats:
        return np.pad(x, (0, self._program.columns - x.size))

    def _enter_branches(self, dispatch: Floats) -> bool:
        network, (low, high) = self._network, self._flow_bounds
        flows = network.flows(dispatch)
        missed = np.maximum(flows - high, low - flows)
        missed[[row for row in self._rows if isinstance(row, int)]] = 0.0
        branches = _worst(missed)
        if branches.size:
            idle, units = network.idle_flows[branches], np.flatnonzero(self._unit_column >= 0)
            bounds = low[branches] - idle, high[branches] - idle
            factors = network.unit_factors(branches)[:, units]
            self._program.add_rows(self._unit_column[units], factors, *bounds)
            self._rows += branches.tolist()
        return bool(branches.size)

    def _enter_cuts(self, rows: list[CutRow], missed: Floats) -> bool:
        outside = np.array([not row.entered for row in rows], bool)
        chosen: dict[int, CutRow] = {}
        for index in _worst(missed * outside, len(rows)).tolist():
            if len(chosen) < _ROWS_AT_ONCE:
                chosen.setdefault(rows[index].column, rows[index])
        if chosen:
            size, units = self._network.generators, np.flatnonzero(self._unit_column >= 0)
            slopes = np.array([row.slopes[units] for row in chosen.values()])
            columns = np.empty((len(chosen), units.size + 1), np.int64)
            columns[:, :-1], columns[:, -1] = self._unit_column[units], list(chosen)
            for own, rising, row in zip(
                columns, slopes[:, :size] > 0, chosen.values(), strict=True
            ):
                own[:size] = np.where(rising, *self._reaches[row.balancing])
            values = np.column_stack([slopes, np.full(len(chosen), -1.0)])
            upper = np.array([-row.offset for row in chosen.values()])
            self._program.add_rows(columns, values, np.full(upper.size, -np.inf), upper)
            for row in chosen.values():
                row.entered, row.idle = True, 0
            self._rows += chosen.values()
        return bool(chosen)

    def _retire(self) -> None:
        stale = [isinstance(row, CutRow) and row.idle >= _IDLE_IN_PROGRAM for row in self._rows]
        if any(stale):
            self._program.delete_rows(self._fixed_rows + np.flatnonzero(stale))
            self._rows = [row for row, gone in zip(self._rows, stale, strict=True) if not gone]
        for identity, row in list(self.pool.items()):
            row.entered &= row.idle < _IDLE_IN_PROGRAM
            if row.idle >= _IDLE_IN_POOL:
                del self.pool[identity]


def _count_idle(rows: list[CutRow], missed: Floats) -> None:
    for row, slack in zip(rows, (missed < -100 * TOLERANCE_MW).tolist(), strict=True):
        row.idle = row.idle + 1 if slack else 0


def _worst(missed: Floats, most: int = _ROWS_AT_ONCE) -> Ints:
    violated = np.flatnonzero(missed > _VIOLATION)
    return violated[np.argsort(-missed[violated], kind="stable")[:most]]
