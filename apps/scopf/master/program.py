"""The master problem: the schedule of least cost, under its limits and the outages' cuts.

Periods that are linked share one program, and each of the others has its own. A small program goes
to HiGHS, or to Clarabel if it is quadratic. A large one goes to `DenseMaster` if it is of one
period and to `LinkedMaster` if not, and HiGHS is left for when those find no proof.
"""

from contextlib import suppress

import numpy as np

from coblock.apps.grid.dc import totals
from coblock.apps.scopf.lp.solvers import Program, Solution
from coblock.apps.scopf.master.dense_program import DenseMaster
from coblock.apps.scopf.master.linked_program import LinkedMaster, Unproved
from coblock.apps.scopf.master.period import Goal, Period
from coblock.apps.scopf.master.prices import Duals
from coblock.apps.scopf.model.costs import Costs
from coblock.apps.scopf.model.horizon import Horizon
from coblock.apps.scopf.model.links import Links
from coblock.apps.scopf.model.study import Study
from coblock.extend import Floats, Ints, Payload

_LARGEST_SPARSE = 6_000  # entries in its rows; past that, HiGHS and Clarabel are slow on them
# Linked periods go to the interior-point method past so many units in all. With angles, the simplex
# method keeps up for about a day.
_LARGEST_LINKED, _MOST_PERIODS_WITH_ANGLES = 4_000, 30
_MANY_ROWS = 150


class Master:
    def __init__(
        self, horizon: Horizon, costs: list[Costs], links: Links | None, goal: Goal = "cost"
    ) -> None:
        self.goal, hours = goal, horizon.hours.tolist()
        periods = list(zip(horizon.studies, costs, hours, strict=True))
        if links:
            self._programs = [(1.0, _Program(periods, links, goal))]
        else:
            self._programs = [(h, _Program([(s, own, 1.0)], None, goal)) for s, own, h in periods]
        self._periods = [period for _, program in self._programs for period in program.periods]

    def cuts(self) -> list[int]:
        """The ids of those that it holds."""
        return [identity for period in self._periods for identity in period.pool]

    def add_cuts(self, cuts: list[Payload]) -> None:
        by_period: dict[int, list[Payload]] = {}
        for cut in cuts:
            by_period.setdefault(cut.get("period", 0), []).append(cut)
        for period, own in by_period.items():
            self._periods[period].add_cuts(own)

    def solve(
        self,
        proximal: tuple[Floats, Floats] | None = None,
        accuracy: float = 1e-9,
        spare: float = 0.0,
    ) -> tuple[Floats, float] | None:
        """The schedule and a lower bound, or None if infeasible. `proximal` is a target and ρ.

        Cuts that add no more than the share `spare` to the cost need not be heeded.
        """
        parts, bound = [], 0.0
        for place, (hours, program) in enumerate(self._programs):
            own = None
            if proximal:
                target, rho = (np.split(each, len(self._programs))[place] for each in proximal)
                own = target, rho / hours
            if not (found := program.solve(own, accuracy, spare)):
                return None
            parts.append(found[0])
            bound += hours * found[1]
        return np.concatenate(parts), bound

    @property
    def rough(self) -> bool:
        """Whether the last solve stopped well short of the optimum."""
        return any(own.linked and own.linked.rough for _, own in self._programs)

    def duals(self) -> list[Duals]:
        """By period, at the last optimum."""
        return [period.duals for period in self._periods]


class _Program:
    def __init__(
        self, periods: list[tuple[Study, Costs, float]], links: Links | None, goal: Goal
    ) -> None:
        self._program, self._priced, self._links = Program(), goal == "cost", links
        angles = bool(links) and periods[0][0].preventive
        self.periods = [
            Period(study, costs, goal, self._program, hours, angles)
            for study, costs, hours in periods
        ]
        self._constant = self._priced * sum(hours * costs.constant for _, costs, hours in periods)
        self._own_columns = np.empty(0, np.int64)
        if links:
            self._program.expect_large()
            cost = self._priced * links.cost
            self._own_columns = self._program.add_columns(cost, links.lower, links.upper)
            columns = self._columns()
            matrix = links.matrix(columns.size)
            self._program.add_sparse_rows(columns, matrix, links.row_lower, links.row_upper)
        self._tangents = False  # whether they have taken the place of quadratic costs
        self._solution: Solution | None = None
        self._rows = 0  # at that solution
        self._dense: DenseMaster | None = None
        self.linked: LinkedMaster | None = None
        large = len(periods) * periods[0][0].lower.size > _LARGEST_LINKED
        large &= not angles or len(periods) > _MOST_PERIODS_WITH_ANGLES
        if links and large and np.isfinite([links.lower, links.upper]).all():
            self.linked = LinkedMaster(self.periods, links, self._priced)

    def solve(
        self, proximal: tuple[Floats, Floats] | None, accuracy: float, spare: float
    ) -> tuple[Floats, float] | None:
        if (stale := np.sort(np.concatenate([own.retire() for own in self.periods]))).size:
            self._program.delete_rows(stale)
            for period in self.periods:
                period.renumber(stale)
        if self.linked and not proximal:
            with suppress(Unproved):
                return self.linked.solve(accuracy, spare)
        if self._dense and (found := self._solve_densely(self._dense, accuracy)):
            return found
        return self._solve_sparsely(proximal, accuracy)

    def _columns(self) -> Ints:
        """Those of a schedule."""
        return np.concatenate([*(own.unit_column for own in self.periods), self._own_columns])

    def _solve_densely(self, dense: DenseMaster, accuracy: float) -> tuple[Floats, float] | None:
        (period,) = self.periods
        rows = list(period.pool.values())
        while found := dense.solve(rows, period.prices, period.unit_column >= 0, accuracy):
            period.duals = Duals(period.study, found.island_duals, found.row_duals)
            if not period.enter_sheds(period.wanted_sheds()):
                period.count_idle(found.missed)
                return found.dispatch, found.bound
        return None

    def _solve_with_storage_held(self) -> None:
        """For a better basis after many new rows: a pivot then touches one period, and not all."""
        program, links = self._program, self._links
        if not (links and links.lower.size and self._solution):
            return
        if program.rows > self._rows + _MANY_ROWS:
            lower = np.concatenate([*(own.study.lower for own in self.periods), links.lower])
            upper = np.concatenate([*(own.study.upper for own in self.periods), links.upper])
            of_levels = links.row[links.column >= lower.size - links.lower.size]
            held = np.unique(links.column[np.isin(links.row, of_levels)])
            columns = self._columns()[held]
            program.set_bounds(columns, self._solution.x[columns], self._solution.x[columns])
            program.improve_basis()
            program.set_bounds(columns, lower[held], upper[held])

    def _solve_sparsely(
        self, proximal: tuple[Floats, Floats] | None, accuracy: float
    ) -> tuple[Floats, float] | None:
        program, periods = self._program, self.periods
        quadratic = self._priced * np.concatenate([p.hours * p.costs.quadratic for p in periods])
        curvature = np.pad(2 * quadratic, (0, self._own_columns.size))
        slope = np.zeros(curvature.size)
        if proximal:
            curvature, slope = curvature + proximal[1], -proximal[1] * proximal[0]
        for period in periods:
            if proximal:
                period.enter_sheds()
            period.begin()
            if self._solution:  # the last optimum shows which of the new cuts matter
                x = np.pad(self._solution.x, (0, program.columns - self._solution.x.size))
                period.enter_cuts(period.missed(x))
        while True:
            curved = curvature.any() and not self._tangents
            columns = self._columns()
            size = sum(len(own.rows) * (own.unit_column >= 0).sum() for own in periods)
            large = self._priced and not proximal and size > _LARGEST_SPARSE
            if large and not self._dense and not self._links:
                self._dense = DenseMaster(periods[0].study, periods[0].lines, self._constant)
                if answer := self._solve_densely(self._dense, accuracy):
                    return answer
                continue  # it may have let buses shed
            if large and curved:
                self._tangents, curved = True, False
            for period in periods if self._tangents else ():
                period.enter_tangents()
            if curved:
                terms = (totals(columns[columns >= 0], t[columns >= 0]) for t in (curvature, slope))
                found = program.solve_with(*terms)
            else:
                self._solve_with_storage_held()
                found = program.solve()
            self._solution, self._rows = found, program.rows
            if not found:
                if sum(period.enter_sheds() for period in periods):
                    continue
                return None
            dispatches, missed, grown = [], [], False
            for period in periods:
                period.take_duals(found.duals)
                dispatches.append(period.dispatch(found.x))
                missed.append(period.missed(found.x))
                sheds = period.wanted_sheds()
                grown |= period.enter_branches(dispatches[-1]) | period.enter_cuts(missed[-1])
                grown |= period.enter_sheds(sheds)
            if self._tangents:
                allowed = accuracy * abs(found.bound + self._constant) / len(periods)
                for period, dispatch in zip(periods, dispatches, strict=True):
                    grown |= period.lines.refine(dispatch, allowed / period.hours)
            if not grown:
                break
        for period, own in zip(periods, missed, strict=True):
            period.count_idle(own)
        schedule = np.concatenate([*dispatches, found.x[self._own_columns]])
        return schedule, found.bound + self._constant
