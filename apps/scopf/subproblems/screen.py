"""Every overload that many simple outages cause, exactly, without a dense matrix of factors.

Each outage moves some MW, and adds its column of factors times that to the flows. A pair of outage
and branch is *near* if the outage can move the branch's flow by a set share of its limit; those
factors are kept. A far pair can only overload a branch that is already within that share of its
limit, and such branches have their whole row of factors computed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from coblock.apps.grid.dc import totals
from coblock.apps.scopf.model.outage import Outage
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.extend import Bools, Floats, Ints

_SHARE = 0.03
_SLICE_ENTRIES = 500_000  # of the factors computed at once
_KEPT_ENTRIES = 10_000_000  # of whole rows, at 8 bytes each
_KEPT_PAIRS = 10_000_000  # at 24 bytes each

_Pairs: TypeAlias = tuple[Ints, Ints, Floats]  # outages, branches and factors


class Overloads(NamedTuple):
    outage: Ints  # a position among the screen's own
    branch: Ints
    factor: Floats
    flow: Floats


def _places(marked: Bools) -> tuple[Ints, Ints]:
    """As `nonzero`, which is several times slower on a matrix."""
    return np.divmod(np.flatnonzero(marked), marked.shape[1])


class _Screen(ABC):
    def __init__(self, study: Study, outages: list[Outage], share: float) -> None:
        self._most_entries, self._most_pairs = share * _KEPT_ENTRIES, share * _KEPT_PAIRS
        self._network, self._limit, self.outages = study.network, study.limit, outages
        self._width = max(16, _SLICE_ENTRIES // max(study.limit.size, 1))
        self._assumed = np.full(len(outages), -1.0)  # the MW up to which its near pairs are known
        self._pairs: _Pairs = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        self._rows: dict[int, Floats] = {}
        self.on_progress: Callable[[int], None] = lambda count: None  # of outages screened anew

    @abstractmethod
    def _columns(self, outages: Ints) -> Floats:
        """The factors of all branches (rows) for these outages."""

    @abstractmethod
    def _whole_rows(self, branches: Ints) -> Floats:
        """The factors of these branches for all outages (columns)."""

    @abstractmethod
    def _headroom(self, outages: Ints, flows: Floats) -> Floats:
        """By how many MW what they move may well grow in later rounds."""

    def _overloads(self, flows: Floats, moved: Floats, drift: Floats, shares: Floats) -> Overloads:
        """Outage k leaves `flows + factors[:, k] × moved[k] + drift @ shares[:, k]`."""
        limit = self._limit + TOLERANCE_MW
        most_drift = (np.abs(drift) * shares.max(axis=1, initial=0.0)).max(axis=1, initial=0.0)
        loaded = np.abs(flows) + most_drift > (1 - _SHARE) * self._limit
        found = []
        for outage, branch, factor in self._near_pairs(moved, flows):
            after = flows[branch] + factor * moved[outage]
            for pattern, share in zip(drift.T, shares, strict=True):
                after += pattern[branch] * share[outage]
            near = np.flatnonzero(np.abs(after) > limit[branch])
            near = near[~loaded[branch[near]]]
            found.append((outage[near], branch[near], factor[near], after[near]))
        watched = np.flatnonzero(loaded)
        if (len(self._rows) + watched.size) * len(self.outages) > self._most_entries:
            self._rows = {branch: row for branch, row in self._rows.items() if loaded[branch]}
        for start in range(0, watched.size if moved.size else 0, self._width):
            branches = watched[start : start + self._width]
            factors = self._kept_rows(branches)
            after = flows[branches, None] + factors * moved
            if shares.size:
                after += drift[branches] @ shares
            row, outage = _places(np.abs(after) > limit[branches, None])
            found.append((outage, branches[row], factors[row, outage], after[row, outage]))
        return Overloads(*(np.concatenate(column) for column in zip(*found, strict=True)))

    def _near_pairs(self, moved: Floats, flows: Floats) -> Iterator[_Pairs]:
        """Those kept, and then those of the outages that have outgrown theirs or have none kept."""
        outgrown = np.abs(moved) > self._assumed
        if outgrown.any():
            kept = ~outgrown[self._pairs[0]]
            self._pairs = self._pairs[0][kept], self._pairs[1][kept], self._pairs[2][kept]
        yield self._pairs
        if not (outages := np.flatnonzero(outgrown)).size:
            return
        assumed = 1.5 * np.abs(moved[outages]) + self._headroom(outages, flows)
        pairs, room = [self._pairs], self._most_pairs - self._pairs[0].size
        least, self._assumed[outages] = _SHARE * self._limit[:, None], -1.0
        for start in range(0, outages.size, self._width):
            part = slice(start, start + self._width)
            factors = self._columns(some := outages[part])
            swing = np.abs(factors)
            swing *= assumed[part]
            branch, column = _places(swing > least)
            yield (new := (some[column], branch, factors[branch, column]))
            if branch.size <= room:
                pairs.append(new)
                room, self._assumed[some] = room - branch.size, assumed[part]
            self.on_progress(some.size)
        outage, branch, factor = (np.concatenate(column) for column in zip(*pairs, strict=True))
        self._pairs = outage, branch, factor

    def _kept_rows(self, branches: Ints) -> Floats:
        rows = {branch: self._rows.get(branch) for branch in branches.tolist()}
        if missing := [branch for branch, row in rows.items() if row is None]:
            new = dict(
                zip(missing, map(np.array, self._whole_rows(np.array(missing))), strict=True)
            )
            if (len(self._rows) + len(new)) * len(self.outages) <= self._most_entries:
                self._rows |= new
            rows |= new
        return np.array(list(rows.values()))


class BranchScreen(_Screen):
    """Outages of one branch that splits nothing: its flow moves to the others."""

    def __init__(self, study: Study, outages: list[Outage], share: float) -> None:
        super().__init__(study, outages, share)
        self.lost = np.array([outage.branches[0] for outage in outages], np.int64)
        self._own = np.ones(self.lost.size)

    @property
    def undefined(self) -> Bools:
        """Once it has screened: the outages after which reactances cancel."""
        return np.isinf(self._own)

    def overloads(self, flows: Floats) -> Overloads:
        nothing = np.empty((flows.size, 0)), np.empty((0, self.lost.size))
        found = self._overloads(flows, flows[self.lost], *nothing)
        if self.undefined.any():
            kept = ~self.undefined[found.outage]
            return Overloads._make(column[kept] for column in found)
        return found

    def _columns(self, outages: Ints) -> Floats:
        response = self._network.shift_response(self.lost[outages])
        self._own[outages] = self._network.own_response(response, self.lost[outages])
        response /= -self._own[outages]
        return response

    def _whole_rows(self, branches: Ints) -> Floats:
        return self._network.shift_response(branches)[self.lost].T / -self._own

    def _headroom(self, outages: Ints, flows: Floats) -> Floats:
        headroom: Floats = 0.3 * np.minimum(self._limit[self.lost[outages]], np.abs(flows).max())
        return headroom


class InjectionScreen(_Screen):
    """Outages in one island that each change the injection at one bus, and nothing else.

    That is the loss of a generator, or of a bridge with all beyond it. Each is tried with the
    redispatch of `OutagedNetwork.rebalanced`, which only scales one of two patterns, up or down.
    Factors are against a slack that is spread over the generators, so they fade with distance.
    """

    def __init__(self, study: Study, outages: list[Outage], buses: list[int], share: float) -> None:
        super().__init__(study, outages, share)
        network, self._buses = study.network, np.array(buses, np.int64)
        self._members = network.unit_island == network.island[buses[0]]
        units = np.array([unit for outage in outages for unit in outage.units], np.int64)
        starts = np.cumsum([0, *(len(outage.units) for outage in outages)])
        self._lost = sp.csr_array(
            (np.ones(units.size), units, starts), (len(buses), study.ramp.size)
        )
        self._lost_load = np.array([network.load[outage.dark].sum() for outage in outages])
        self._size = self._lost @ np.minimum(study.upper - study.lower, network.sheddable.sum())
        slack = self._members * study.ramp_after(True)
        self._slack_flows = self._unit_flows(slack / (slack.sum() or np.inf))

    def exposed(self, dispatch: Floats, flows: Floats, low: Floats, high: Floats) -> Ints:
        """The outages that this redispatch does not cure. `dispatch` has these flows."""
        lost = self._lost @ dispatch - self._lost_load
        rooms = np.column_stack([high - dispatch, low - dispatch]) * self._members[:, None]
        lost_room = (self._lost @ rooms).T
        room = rooms.sum(axis=0)[:, None] - lost_room
        needed = np.array([lost > 0, lost < 0])
        beyond = (needed & (np.abs(lost) >= np.abs(room))).any(axis=0)
        shares = lost / np.where(needed & ~beyond, room, np.inf)
        moved = -(lost + (shares * lost_room).sum(axis=0)) * ~beyond
        drift = np.column_stack([self._unit_flows(own) for own in rooms.T])
        drift -= np.outer(self._slack_flows, rooms.sum(axis=0))
        found = self._overloads(flows, moved, drift, shares)
        return np.union1d(found.outage, np.flatnonzero(beyond))

    def _unit_flows(self, change: Floats) -> Floats:
        network = self._network
        return network.injection_flows(totals(network.unit_bus, change, network.load.size))

    def _columns(self, outages: Ints) -> Floats:
        injections = np.zeros((self._network.load.size, outages.size))
        injections[self._buses[outages], np.arange(outages.size)] = 1.0
        return self._network.injection_flows(injections) - self._slack_flows[:, None]

    def _whole_rows(self, branches: Ints) -> Floats:
        factors = self._network.bus_factors(branches)[:, self._buses]
        return factors - self._slack_flows[branches, None]

    def _headroom(self, outages: Ints, flows: Floats) -> Floats:
        headroom: Floats = 0.5 * self._size[outages]
        return headroom
