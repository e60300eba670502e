"""The base case's own program: dispatch at least cost, under its limits and the outages' cuts.

Columns: the dispatch; each unit's piecewise cost; unless preventive, the least and the most that
each unit can reach after an outage; then a variable for each key. Cuts are written on that reach,
not on the dispatch, so one cut stays exact across the kinks where a ramp meets a unit's limit.
Branch limits and cuts enter as rows only while they matter.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from coblock.apps.scopf.costs import Costs
from coblock.apps.scopf.solvers import Program, Solution
from coblock.apps.scopf.study import TOLERANCE_MW, Study
from coblock.apps.scopf.tangents import Tangents
from coblock.extend import Floats, Ints, Payload

# What is minimised: the cost, or, to explain infeasibility, the overload or the shortage.
Goal: TypeAlias = Literal["cost", "overload", "shortage"]

_VIOLATION = 0.1 * TOLERANCE_MW
_ROWS_AT_ONCE = 300
_LARGEST_QUADRATIC = 20_000  # entries in its rows; past that, interior-point solves are too slow
_IDLE_IN_PROGRAM, _IDLE_IN_POOL = 2, 8  # solves for which a slack cut is kept


@dataclass(eq=False)
class _Row:
    """A cut as `slopes · (least reach where positive, most elsewhere) + offset ≤ its variable`."""

    cut: Payload
    slopes: Floats
    offset: float
    column: int
    idle: int = 0
    entered: bool = False


class Master:
    def __init__(self, study: Study, costs: Costs, goal: Goal = "cost") -> None:
        self._study, self._costs, self.goal = study, costs, goal
        self._network, self._program = study.network, Program()
        self._flow_bounds = flow_bounds(study)
        self.pool: dict[int, _Row] = {}
        self._columns: dict[str, int] = {}
        self._build()
        self._fixed_rows = self._program.rows
        # After the fixed ones: cuts, branches by number, and None for a tangent.
        self._rows: list[_Row | int | None] = []
        self._tangents: Tangents | None = None
        self._solution: Solution | None = None

    def _build(self) -> None:
        study, costs, program, network = self._study, self._costs, self._program, self._network
        priced, size = float(self.goal == "cost"), study.ramp.size
        units = program.add_columns(priced * costs.linear, study.lower, study.upper)
        members = network.unit_island == np.arange(network.island_load.size)[:, None]
        program.add_rows(units, members.astype(float), network.island_load, network.island_load)
        if priced and costs.line_unit.size:
            owners, owner = np.unique(costs.line_unit, return_inverse=True)
            free = np.full(owners.size, np.inf)
            piecewise = program.add_columns(np.ones(owners.size), -free, free)[owner]
            values = np.column_stack([np.ones(owner.size), -costs.line_slope])
            columns = np.column_stack([piecewise, costs.line_unit])
            program.add_rows(columns, values, costs.line_intercept, np.full(owner.size, np.inf))
        self._least = self._most = units
        if not study.preventive:
            self._least, self._most = (
                program.add_columns(np.zeros(size), study.lower, study.upper) for _ in range(2)
            )
            values, free = np.tile([1.0, -1.0], (size, 1)), np.full(size, -np.inf)
            for pair in ((units, self._least), (self._most, units)):
                program.add_rows(np.column_stack(pair), values, free, study.ramp)

    def add_cuts(self, cuts: list[Payload]) -> None:
        network = self._network
        cuts = list({cut["id"]: cut for cut in cuts if cut["id"] not in self.pool}.values())
        for start in range(0, len(cuts), 100):
            weights = self._weights(some := cuts[start : start + 100])
            slopes = np.ascontiguousarray(network.sensitivity(weights)[:, network.unit_bus])
            for cut, own, flow in zip(some, slopes, weights @ network.idle_flows, strict=True):
                offset = flow - cut["limit"]
                if cut["balance"] is not None:
                    own -= cut["balance"][network.unit_island]
                    offset += cut["balance"] @ network.island_load
                own[cut["lost_units"]] = 0.0
                self.pool[cut["id"]] = _Row(cut, own.copy(), offset, self._column(cut))

    def solve(
        self, pull: tuple[Floats, Floats] | None = None, accuracy: float = 1e-9
    ) -> tuple[Floats, float] | None:
        """The dispatch and a lower bound, or None if infeasible. `pull` is a target and its ρ."""
        costs, size, priced = self._costs, self._study.ramp.size, self.goal == "cost"
        curvature, slope = 2 * priced * costs.quadratic, np.zeros(size)
        if pull:
            curvature, slope = curvature + pull[1], -pull[1] * pull[0]
        self._retire()
        rows = list(self.pool.values())
        slopes = np.array([row.slopes for row in rows]).reshape(len(rows), size)
        rising = np.maximum(slopes, 0.0) if not self._study.preventive else None
        offsets = np.array([row.offset for row in rows])
        columns = np.array([row.column for row in rows], np.int64)

        def excess(x: Floats) -> Floats:
            low, high = self._study.reach(x[:size])
            value: Floats = slopes @ high + offsets - x[columns]
            if rising is not None:
                value += rising @ (low - high)
            return value

        if self._solution:  # the last optimum shows which of the new cuts matter
            self._enter_cuts(rows, excess(self._padded(self._solution.x)))
        while True:
            program = self._program
            curved = curvature.any() and not self._tangents
            if curved and not pull and len(self._rows) * size > _LARGEST_QUADRATIC and rows:
                self._tangents, curved = Tangents(program, costs.quadratic), False
            found = program.solve_with(curvature, slope) if curved else program.solve()
            self._solution = found
            if not found:
                return None
            missed = excess(found.x)
            grown = self._enter_branches(found.x[:size]) | self._enter_cuts(rows, missed)
            if self._tangents:
                allowed = accuracy * abs(found.bound + costs.constant)
                self._rows += [None] * (added := self._tangents.refine(found.x, allowed))
                grown |= added > 0
            if not grown:
                break
        for row, slack in zip(rows, (missed < -100 * TOLERANCE_MW).tolist(), strict=True):
            row.idle = row.idle + 1 if slack else 0
        return found.x[:size], found.bound + priced * costs.constant

    def shadow_prices(self) -> tuple[Floats, dict[int, float]]:
        """At the last optimum: the price at each bus, and the weight that each outage bears."""
        assert self._solution
        network, duals = self._network, self._solution.duals
        by_island, by_branch = (
            duals[: network.island_load.size].copy(),
            np.zeros(network.start.size),
        )
        binding: dict[int, float] = {}
        for row, dual in zip(self._rows, duals[self._fixed_rows :].tolist(), strict=True):
            if isinstance(row, int):
                by_branch[row] += dual
            if not isinstance(row, _Row):
                continue
            cut = row.cut
            np.add.at(by_branch, cut["branches"], dual * cut["weights"])
            by_island -= 0.0 if cut["balance"] is None else dual * cut["balance"]
            binding[cut["outage"]] = binding.get(cut["outage"], 0.0) - dual
        congestion = network.sensitivity(sp.csr_array(by_branch[None]))[0]
        return by_island[network.island] + congestion, {
            k: v for k, v in binding.items() if v > 1e-5
        }

    def _column(self, cut: Payload) -> int:
        if cut["key"] not in self._columns:
            kind = "overload" if cut["branches"].size else "shortage"
            price = 1.0 if kind == self.goal else None
            if kind == "overload" and self.goal != kind:
                price = self._study.price if self.goal == "cost" else 0.0
            cost, most = np.array([price or 0.0]), np.array([0.0 if price is None else np.inf])
            self._columns[cut["key"]] = int(self._program.add_columns(cost, 0 * cost, most)[0])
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
            idle, units = network.idle_flows[branches], np.arange(dispatch.size)
            bounds = low[branches] - idle, high[branches] - idle
            self._program.add_rows(units, network.unit_factors(branches), *bounds)
            self._rows += branches.tolist()
        return bool(branches.size)

    def _enter_cuts(self, rows: list[_Row], missed: Floats) -> bool:
        outside = np.array([not row.entered for row in rows], bool)
        chosen: dict[int, _Row] = {}
        for index in _worst(missed * outside, len(rows)).tolist():
            if len(chosen) < _ROWS_AT_ONCE:
                chosen.setdefault(rows[index].column, rows[index])
        if chosen:
            slopes = np.array([row.slopes for row in chosen.values()])
            columns = np.column_stack([np.where(slopes > 0, self._least, self._most), list(chosen)])
            values = np.column_stack([slopes, np.full(len(chosen), -1.0)])
            upper = np.array([-row.offset for row in chosen.values()])
            self._program.add_rows(columns, values, np.full(upper.size, -np.inf), upper)
            for row in chosen.values():
                row.entered, row.idle = True, 0
            self._rows += chosen.values()
        return bool(chosen)

    def _retire(self) -> None:
        stale = [isinstance(row, _Row) and row.idle >= _IDLE_IN_PROGRAM for row in self._rows]
        if any(stale):
            self._program.delete_rows(self._fixed_rows + np.flatnonzero(stale))
            self._rows = [row for row, gone in zip(self._rows, stale, strict=True) if not gone]
        for identity, row in list(self.pool.items()):
            row.entered &= row.idle < _IDLE_IN_PROGRAM
            if row.idle >= _IDLE_IN_POOL:
                del self.pool[identity]


def flow_bounds(study: Study) -> tuple[Floats, Floats]:
    """In the base case: rating A, and what the limits on angle differences allow."""
    network = study.network
    rating, x = network.ratings(), network.reactance
    x = np.where(x == 0, 1e-12, x)
    ends = np.array([(limit - network.shift) / x for limit in network.angle_limits()])
    low, high = np.where(x > 0, ends, ends[::-1])
    return np.maximum(-rating, low), np.minimum(rating, high)


def _worst(missed: Floats, most: int = _ROWS_AT_ONCE) -> Ints:
    violated = np.flatnonzero(missed > _VIOLATION)
    return violated[np.argsort(-missed[violated], kind="stable")[:most]]
