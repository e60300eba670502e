"""The DC network of a case, by MATPOWER's conventions, with one sparse factorisation.

Buses, units and branches are counted over those in service. Power is in MW.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Case
from coblock.apps.grid.graph import islands
from coblock.protocols.arrays import Floats, Ints
from coblock.protocols.errors import InputError

# Below this reactance a branch's flow is an unknown of its own, since 1/x would swamp the rest.
_TIE = 1e-6
_LEAST_REACTANCE = 1e-12  # for zero, so that a ring of ties still has one solution


class DcGrid:
    """What is in service, and how it is connected."""

    def __init__(self, case: Case) -> None:
        self.case = case
        live = case.bus[:, c.BUS_TYPE] != c.NONE
        if not live.any():
            raise InputError(f"{case.name}: every bus is marked as isolated.")
        number = np.cumsum(live) - 1
        at = case.bus_rows(case.gen[:, c.GEN_BUS])
        start, end = (case.bus_rows(case.branch[:, side]) for side in (c.F_BUS, c.T_BUS))
        self.bus_rows = np.flatnonzero(live)
        self.unit_rows = np.flatnonzero((case.gen[:, c.GEN_STATUS] > 0) & live[at])
        self.branch_rows = np.flatnonzero(
            (case.branch[:, c.BR_STATUS] > 0) & live[start] & live[end]
        )
        bus, branch = case.bus[live], case.branch[self.branch_rows]
        self.unit_bus: Ints = number[at[self.unit_rows]]
        self.start: Ints = number[start[self.branch_rows]]
        self.end: Ints = number[end[self.branch_rows]]
        self.load: Floats = bus[:, c.PD] + bus[:, c.GS]
        self.reactance: Floats = branch[:, c.BR_X] * np.where(branch[:, c.TAP], branch[:, c.TAP], 1)
        self.shift: Floats = np.radians(branch[:, c.SHIFT]) * case.base_mva
        self.island = islands(len(bus), self.start, self.end)
        self.island_load: Floats = np.bincount(self.island, self.load).astype(float)
        self.unit_island: Ints = self.island[self.unit_bus]
        slack_first = np.argsort(bus[:, c.BUS_TYPE] != c.REF, kind="stable")
        self.references: Ints = slack_first[
            np.unique(self.island[slack_first], return_index=True)[1]
        ]

    def incidence(self) -> sp.csr_array:
        """Branches × buses: 1 at the start, −1 at the end."""
        count = self.start.size
        places = np.tile(np.arange(count), 2), np.concatenate([self.start, self.end])
        return sp.csr_array((np.repeat([1.0, -1.0], count), places), (count, self.load.size))

    def ratings(self, column: int = c.RATE_A) -> Floats:
        stated = self.case.branch[self.branch_rows, column]
        return np.where(stated > 0, stated, np.inf)

    def angle_limits(self) -> tuple[Floats, Floats]:
        """Of each branch's angle difference, in radians × baseMVA."""
        low, high = self.case.branch[self.branch_rows][:, [c.ANGMIN, c.ANGMAX]].T
        none = (low == 0) & (high == 0)
        low = np.where(none | (low <= -360), -np.inf, low)
        high = np.where(none | (high >= 360), np.inf, high)
        return np.radians(low) * self.case.base_mva, np.radians(high) * self.case.base_mva

    def branch_name(self, branch: int) -> str:
        row = self.branch_rows[branch]
        start, end = self.case.branch[row, :2]
        return f"branch {row + 1} ({start:.0f}-{end:.0f})"

    def unit_name(self, unit: int) -> str:
        row = self.unit_rows[unit]
        return f"generator {row + 1} (bus {self.case.gen[row, c.GEN_BUS]:.0f})"


class DcNetwork(DcGrid):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        buses, x = self.load.size, self.reactance
        ties = np.flatnonzero(np.abs(x) < _TIE)
        self._susceptance = 1 / np.where(np.abs(x) < _TIE, np.inf, x)
        self._free = np.ones(buses)
        self._free[self.references] = 0.0
        incidence = self.incidence() @ sp.diags_array(self._free)
        weighted = sp.diags_array(self._susceptance) @ incidence
        tie_flows = sp.eye_array(x.size, format="csc")[:, ties]
        self._to_flows = sp.hstack([weighted, tie_flows], format="csr")
        tie_reactance = sp.diags_array(np.where(x[ties] == 0, _LEAST_REACTANCE, x[ties]))
        top = incidence.T @ weighted + sp.diags_array(1 - self._free)
        system = sp.block_array([[top, incidence[ties].T], [incidence[ties], -tie_reactance]])
        try:
            self._solve = splu(
                sp.csc_matrix(system), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}
            ).solve
        except RuntimeError:
            raise InputError(
                f"{case.name}: its reactances cancel, so flows are undefined."
            ) from None
        self._idle = self._to_flows.T @ self.shift
        self._idle[:buses] -= self.load * self._free
        self._shift_flows = self._susceptance * self.shift
        self._unit_rows: dict[int, Floats] = {}
        self.idle_flows = self.flows(np.zeros(self.unit_bus.size))  # with every unit at zero

    def flows(self, dispatch: Floats) -> Floats:
        """Each island's reference bus takes up any imbalance."""
        flows: Floats = self._to_flows @ self._state(dispatch) - self._shift_flows
        return flows

    def angles(self, dispatch: Floats) -> Floats:
        """In degrees, from each reference bus's own angle in the case."""
        stated = self.case.bus[self.bus_rows[self.references], c.VA][self.island]
        relative = self._state(dispatch)[: self.load.size] / self.case.base_mva
        angles: Floats = np.degrees(relative) + stated
        return angles

    def sensitivity(self, weights: sp.csr_array) -> Floats:
        """For each row of `weights`: the change in `row · flows` per MW injected at each bus."""
        return self._solve((weights @ self._to_flows).toarray().T)[: self.load.size].T

    def unit_factors(self, branches: Ints) -> Floats:
        """The change in these branches' flows per MW of each unit."""
        wanted = branches.tolist()
        if missing := sorted(set(wanted) - self._unit_rows.keys()):
            if len(self._unit_rows) * self.unit_bus.size > 2e7:
                self._unit_rows, missing = {}, wanted
            solved = self._solve(self._sources(np.array(missing)))[self.unit_bus].T
            self._unit_rows |= zip(missing, np.ascontiguousarray(solved), strict=True)
        rows = [self._unit_rows[branch] for branch in wanted]
        return np.array(rows).reshape(len(wanted), self.unit_bus.size)

    def shift_response(self, branches: Ints) -> Floats:
        """All flows (rows) per unit of phase shift in these branches (columns). It is symmetric."""
        response: Floats = self._to_flows @ self._solve(self._sources(branches))
        response[branches, np.arange(branches.size)] -= self._susceptance[branches]
        return response

    def outage_factors(self, branches: Ints) -> Floats:
        """D, such that losing all these branches adds `D @ flows[branches]` to the flows.

        Losing a branch is shifting its phase until it carries nothing.
        """
        response = self.shift_response(branches)
        if branches.size == 1:
            return response / -self.own_response(response, branches)
        try:
            return -response @ np.linalg.inv(response[branches])
        except np.linalg.LinAlgError:
            raise self._undefined(branches[0]) from None

    def own_response(self, response: Floats, branches: Ints) -> Floats:
        """Each branch's response to its own shift, which outage factors are divided by."""
        own: Floats = response[branches, np.arange(branches.size)]
        if (weak := np.abs(own) <= 1e-13 * np.abs(self._susceptance[branches])).any():
            raise self._undefined(branches[weak][0])
        return own

    def _undefined(self, branch: int) -> InputError:
        name = self.branch_name(branch)
        return InputError(f"Without {name} the reactances cancel, and flows are undefined.")

    def _sources(self, branches: Ints) -> Floats:
        matrix = self._to_flows
        sources = np.zeros((matrix.shape[1], branches.size), order="F")
        for column, branch in enumerate(branches.tolist()):  # SciPy's row slicing is far slower
            row = slice(matrix.indptr[branch], matrix.indptr[branch + 1])
            sources[matrix.indices[row], column] = matrix.data[row]
        return sources

    def _state(self, dispatch: Floats) -> Floats:
        injected = np.bincount(self.unit_bus, dispatch * self._free[self.unit_bus], self._idle.size)
        state: Floats = self._solve(self._idle + injected)
        return state
