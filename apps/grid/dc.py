"""The DC network of a case, by MATPOWER's conventions, with one sparse factorisation.

Buses, units and branches are counted over those in service. Power is in MW. A *unit* is whatever
puts chosen power into one bus. The generators come first, and the rest are *held* after an outage:

- the two ends of each DC line;
- two for each phase shifter that may move. Moving it is sending power from its start to its end
  beside the network, and counting that in its flow;
- two for each load that an outage removes. They cancel, until the outage loses the first;
- two for each storage unit: what it gives, and minus what it takes;
- if load may be shed, one for each bus with load.

Each interface follows the branches as one more, from a bus to itself. Its flow is its sum less the
middle of its range, so that it has a rating like any other.
"""

import copy
from typing import Self

import numpy as np
import scipy.sparse as sp

from coblock import InputError
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Case
from coblock.apps.grid.factorisation import Factorisation
from coblock.apps.grid.graph import islands
from coblock.extend import Bools, Floats, Ints

# Below this reactance a branch's flow is an unknown of its own, since 1/x would swamp the rest.
_TIE = 1e-6
_LEAST_REACTANCE = 1e-12  # for zero, so that a ring of ties still has one solution
_CANCELLED = 1e-11  # of a branch's susceptance: so little response to its own shift is rounding
_KEPT_BYTES = 160_000_000  # of the units' factors
_SOLVED_AT_ONCE = 32


class UndefinedFlows(ArithmeticError):
    """Without some branches, positive and negative reactances cancel."""


def totals(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of the values in each group, for at least `count` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def _members(case: Case, rows: Ints) -> sp.csr_array:
    matrix = sp.lil_array((len(case.interfaces), rows.size + len(case.interfaces)))
    for place, own in enumerate(case.interfaces):
        for branch, sign in zip(np.searchsorted(rows, own.branches), own.signs, strict=True):
            matrix[place, branch] += sign
    return sp.csr_array(matrix)


class DcGrid:
    """What is in service, and how it is connected."""

    def __init__(self, case: Case, shedding: bool | Bools = False) -> None:
        """`shedding` is for all buses with load, or it says for which buses."""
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
        bus, count = case.bus[live], self.branch_rows.size
        self.start: Ints = number[start[self.branch_rows]]
        self.end: Ints = number[end[self.branch_rows]]
        self.interfaces = np.arange(count, count + len(case.interfaces))
        self.members = _members(case, self.branch_rows)  # interfaces × branches
        anchors = self.start[
            [np.searchsorted(self.branch_rows, own.branches[0]) for own in case.interfaces]
        ]
        self.start, self.end = np.append(self.start, anchors), np.append(self.end, anchors)
        self.branch_rows = np.append(self.branch_rows, len(case.branch) + self.interfaces - count)
        self.island = islands(len(bus), self.start, self.end)
        self._take_period(case)
        ends = case.bus_rows(case.dcline[:, :2])
        on = (case.dcline[:, c.DC_STATUS] > 0) & live[ends].all(axis=1) & case.dc_lines_on
        self.dc_line_rows = np.flatnonzero(on)
        shed = np.flatnonzero(shedding if np.ndim(shedding) else self.sheddable * shedding)
        branch = self._branch
        self.reactance: Floats = branch[:, c.BR_X] * np.where(branch[:, c.TAP], branch[:, c.TAP], 1)
        movable = np.isin(self.branch_rows, case.shift_ranges[:, 0])
        self.shifters: Ints = np.flatnonzero(movable & (np.abs(self.reactance) >= _TIE))
        removable = number[case.bus_rows(case.removable_loads[:, 0])]
        storing = number[case.bus_rows(np.array([own.bus for own in case.storage], float))]
        pairs = [
            number[ends[on]],
            np.column_stack([self.start, self.end])[self.shifters],
            np.column_stack([removable, removable]),
            np.column_stack([storing, storing]),
        ]
        self.unit_bus: Ints = np.concatenate(
            [number[at[self.unit_rows]], np.concatenate(pairs).ravel(), shed]
        )
        self.generators = self.unit_rows.size
        self.sheds = slice(self.unit_bus.size - shed.size, self.unit_bus.size)
        # Each has two units a row. Of a DC line or a shifter: its sending and its receiving end.
        units = np.arange(self.generators, self.sheds.start).reshape(-1, 2)
        self.terminals, self.shifter_units, self.load_units, self.storage_units = np.split(
            units, np.cumsum([len(own) for own in pairs[:3]])
        )
        self.unit_island: Ints = self.island[self.unit_bus]
        slack_first = np.argsort(bus[:, c.BUS_TYPE] != c.REF, kind="stable")
        self.references: Ints = slack_first[
            np.unique(self.island[slack_first], return_index=True)[1]
        ]

    def in_period(self, case: Case) -> Self:
        """With another period's loads, shifts and limits. What it has computed is shared."""
        other = copy.copy(self)
        other._take_period(case)
        return other

    def _take_period(self, case: Case) -> None:
        self.case = case
        self.load: Floats = case.bus[self.bus_rows, c.PD] + case.bus[self.bus_rows, c.GS]
        self.sheddable: Floats = np.maximum(self.load, 0.0)
        self.middles, ratings = np.reshape([own.range() for own in case.interfaces], (-1, 2)).T
        more = np.zeros((ratings.size, case.branch.shape[1]))
        more[:, c.BR_X], more[:, c.RATE_A : c.TAP] = 1.0, ratings.clip(c.NO_CAPACITY)[:, None]
        self._branch: Floats = np.vstack([case.branch, more])[self.branch_rows]
        self.shift: Floats = np.radians(self._branch[:, c.SHIFT]) * case.base_mva
        self.island_load: Floats = totals(self.island, self.load)
        self.island_sheddable: Floats = totals(self.island, self.sheddable)

    def incidence(self) -> sp.csr_array:
        """Branches × buses: 1 at the start, −1 at the end."""
        count = self.start.size
        places = np.tile(np.arange(count), 2), np.concatenate([self.start, self.end])
        return sp.csr_array((np.repeat([1.0, -1.0], count), places), (count, self.load.size))

    def ratings(self, column: int = c.RATE_A) -> Floats:
        stated = self._branch[:, column]
        return np.where(stated > 0, stated * (stated > c.NO_CAPACITY), np.inf)

    def angle_limits(self) -> tuple[Floats, Floats]:
        """Of each branch's angle difference, in radians × baseMVA."""
        low, high = self._branch[:, [c.ANGMIN, c.ANGMAX]].T
        none = (low == 0) & (high == 0)
        none[self.shifters] = True  # their angles do not follow from their flows
        low = np.where(none | (low <= -360), -np.inf, low)
        high = np.where(none | (high >= 360), np.inf, high)
        return np.radians(low) * self.case.base_mva, np.radians(high) * self.case.base_mva

    def dc_losses(self) -> tuple[Floats, Floats]:
        """By DC line: the share of its flow that arrives, and the MW that it loses besides."""
        lines = self.case.dcline[self.dc_line_rows]
        return 1 - lines[:, c.LOSS1], lines[:, c.LOSS0]

    def transfers(self) -> tuple[Ints, Floats, Floats]:
        """The DC lines and then the shifters: their two units, and their losses as above."""
        (arriving, loss), more = self.dc_losses(), (0, self.shifters.size)
        units = np.vstack([self.terminals, self.shifter_units])
        return units, np.pad(arriving, more, constant_values=1), np.pad(loss, more)

    def shifter_mw(self, degrees: Floats) -> Floats:
        """What each shifter sends at these angles, which have a column for each."""
        moved = np.radians(degrees) * self.case.base_mva - self.shift[self.shifters]
        sent: Floats = -moved / self.reactance[self.shifters]
        return sent

    def shifter_degrees(self, dispatch: Floats) -> Floats:
        moved = -dispatch[self.shifter_units[:, 1]] * self.reactance[self.shifters]
        degrees: Floats = np.degrees((self.shift[self.shifters] + moved) / self.case.base_mva)
        return degrees

    def branch_name(self, branch: int) -> str:
        return self.case.label("branch", self.branch_rows[branch])

    def unit_name(self, unit: int) -> str:
        """Of a generator, or of the DC line or the storage that a unit is part of."""
        if unit in self.storage_units:
            return self.case.storage[(unit - int(self.storage_units[0, 0])) // 2].name
        if unit < self.generators:
            return self.case.label("gen", self.unit_rows[unit])
        return self.case.label("dcline", self.dc_line_rows[(unit - self.generators) // 2])


class DcNetwork(DcGrid):
    def __init__(self, case: Case, shedding: bool | Bools = False) -> None:
        super().__init__(case, shedding)
        buses, x = self.load.size, self.reactance
        ties = np.flatnonzero(np.abs(x) < _TIE)
        self._susceptance = 1 / np.where(np.abs(x) < _TIE, np.inf, x)
        self._susceptance[self.interfaces] = 0.0
        self._free = np.ones(buses)
        self._free[self.references] = 0.0
        incidence = self.incidence() @ sp.diags_array(self._free)
        weighted = sp.diags_array(self._susceptance) @ incidence
        tie_flows = sp.eye_array(x.size, format="csc")[:, ties]
        self._to_flows: sp.csr_array = sp.csr_array(sp.hstack([weighted, tie_flows]))
        tie_reactance = sp.diags_array(np.where(x[ties] == 0, _LEAST_REACTANCE, x[ties]))
        top = incidence.T @ weighted + sp.diags_array(1 - self._free)
        system = sp.block_array([[top, incidence[ties].T], [incidence[ties], -tie_reactance]])
        self._system = sp.csr_array(system)
        try:
            self._solve = Factorisation(sp.csc_matrix(system)).solve
        except RuntimeError:
            raise InputError(
                f"{case.name}: its reactances cancel, so flows are undefined."
            ) from None
        self._unit_rows: dict[int, dict[int, Floats]] = {}  # by their length, and by branch
        # The flows that units make besides those through the network.
        places = self.shifters, self.shifter_units[:, 1]
        shape = x.size, self.unit_bus.size
        self.direct_flows = sp.csr_array((np.ones(self.shifters.size), places), shape)
        if self.interfaces.size:
            own = sp.eye_array(x.size, format="csr")[: self.interfaces[0]]
            sums = sp.csr_array(sp.vstack([own, self.members]))
            self._to_flows, self.direct_flows = sums @ self._to_flows, sums @ self.direct_flows
            self._own_shifts = sp.csc_array(sums @ sp.diags_array(self._susceptance) @ sums.T)
        self._take_idle()

    def in_period(self, case: Case) -> Self:
        other = super().in_period(case)
        other._take_idle()
        return other

    def _take_idle(self) -> None:
        self._idle = self._to_flows.T @ self.shift
        self._idle[: self.load.size] -= self.load * self._free
        self._shift_flows = self._susceptance * self.shift
        self._shift_flows[self.interfaces] = self.members @ self._shift_flows + self.middles
        self.idle_flows = self.flows(np.zeros(self.unit_bus.size))  # with every unit at zero

    def flows(self, dispatch: Floats, injection: Floats | None = None) -> Floats:
        """With `injection` added by bus. Each island's reference bus takes up any imbalance."""
        flows: Floats = self._to_flows @ self._state(dispatch, injection) - self._shift_flows
        if self.shifters.size:
            flows += np.asarray(self.direct_flows @ dispatch)
        return flows

    def equations(self) -> tuple[sp.csr_array, sp.csr_array, Floats]:
        """A, B and b of `A state − B dispatch = b`. The state is angles, and the ties' flows."""
        places = self.unit_bus, np.arange(self.unit_bus.size)
        shape = self._idle.size, self.unit_bus.size
        return self._system, sp.csr_array((self._free[self.unit_bus], places), shape), self._idle

    def flow_terms(self, weights: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array, Floats]:
        """C, D and d of `weights @ flows = C state + D dispatch + d`."""
        return weights @ self._to_flows, weights @ self.direct_flows, -(weights @ self._shift_flows)

    def injection_flows(self, injections: Floats) -> Floats:
        """The change in all flows from MW injected by bus: a vector, or several columns."""
        sources = np.zeros((self._idle.size, *injections.shape[1:]))
        sources[: self.load.size] = injections
        sources[self.references] = 0.0
        change: Floats = self._to_flows @ self._solve(sources)
        return change

    def bus_factors(self, branches: Ints) -> Floats:
        """The change in these branches' flows (rows) per MW injected at each bus."""
        return self._solve(self._sources(branches))[: self.load.size].T

    def angles(self, dispatch: Floats) -> Floats:
        """In degrees, from each reference bus's own angle in the case."""
        stated = self.case.bus[self.bus_rows[self.references], c.VA][self.island]
        relative = self._state(dispatch)[: self.load.size] / self.case.base_mva
        angles: Floats = np.degrees(relative) + stated
        return angles

    def weighted_factors(self, weights: sp.csr_array) -> Floats:
        """For each row of `weights`: the change in `row · flows` per MW injected at each bus."""
        return self._solve((weights @ self._to_flows).toarray().T)[: self.load.size].T

    def unit_factors(self, branches: Ints, units: int | None = None) -> Floats:
        """The change in these branches' flows per MW of each unit, or of the first `units`."""
        units = self.unit_bus.size if units is None else units
        wanted, kept = branches.tolist(), self._unit_rows.setdefault(units, {})
        if missing := sorted(set(wanted) - kept.keys()):
            if 8 * units * (len(kept) + len(missing)) > _KEPT_BYTES:
                kept = self._unit_rows[units] = {b: kept[b] for b in wanted if b in kept}
            for first in range(0, len(missing), _SOLVED_AT_ONCE):
                some = missing[first : first + _SOLVED_AT_ONCE]
                solved = self.bus_factors(np.array(some))[:, self.unit_bus[:units]]
                if self.shifters.size:
                    solved += self.direct_flows[some][:, :units].toarray()
                kept |= zip(some, map(np.array, solved), strict=True)
        return np.array([kept[branch] for branch in wanted]).reshape(len(wanted), units)

    def shift_response(self, branches: Ints) -> Floats:
        """All flows (rows) per unit of phase shift in these branches (columns). It is symmetric."""
        response: Floats = self._to_flows @ self._solve(self._sources(branches))
        if self.interfaces.size:
            response -= self._own_shifts[:, branches].toarray()
        else:
            response[branches, np.arange(branches.size)] -= self._susceptance[branches]
        return response

    def outage_factors(self, branches: Ints) -> Floats:
        """D, such that losing all these branches adds `D @ flows[branches]` to the flows.

        Losing a branch is shifting its phase until it carries nothing.
        """
        response = self.shift_response(branches)
        own, scale = response[branches], np.sqrt(self._response_scale(branches))
        relative = own / np.outer(scale, scale)
        if np.abs(np.linalg.eigvalsh(relative) if own.size > 1 else relative).min() <= _CANCELLED:
            raise UndefinedFlows
        return response / -own if branches.size == 1 else -response @ np.linalg.inv(own)

    def own_response(self, response: Floats, branches: Ints) -> Floats:
        """Each branch's response to its own shift, which outage factors are divided by.

        It is infinite where the loss leaves flows undefined, so that those factors are zero.
        """
        own = response[branches, np.arange(branches.size)]
        return np.where(np.abs(own) <= _CANCELLED * self._response_scale(branches), np.inf, own)

    def _response_scale(self, branches: Ints) -> Floats:
        susceptance = np.abs(self._susceptance[branches])
        return np.where(susceptance > 0, susceptance, 1.0)

    def _sources(self, branches: Ints) -> Floats:
        matrix = self._to_flows
        sources = np.zeros((matrix.shape[1], branches.size))
        for column, branch in enumerate(branches.tolist()):  # SciPy's row slicing is far slower
            row = slice(matrix.indptr[branch], matrix.indptr[branch + 1])
            sources[matrix.indices[row], column] = matrix.data[row]
        return sources

    def _state(self, dispatch: Floats, injection: Floats | None = None) -> Floats:
        injected = totals(self.unit_bus, dispatch * self._free[self.unit_bus], self._idle.size)
        if injection is not None:
            injected[: injection.size] += injection * self._free
        state: Floats = self._solve(self._idle + injected)
        return state
