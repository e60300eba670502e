"""Every overload that single-branch outages cause, exactly, without a dense matrix of factors.

A pair of outage and branch is *near* if the outage can move the branch's flow by a set share of
its limit; those factors are kept. A far pair can only overload a branch that is already within
that share of its limit, and such branches have their whole row of factors computed.
"""

from typing import NamedTuple

import numpy as np

from coblock.apps.scopf.study import TOLERANCE_MW, Study
from coblock.extend import Floats, Ints

_SHARE = 0.03
_SLICE_ENTRIES = 500_000  # of the factors computed at once
_KEPT_ENTRIES = 10_000_000  # of whole rows


class Overloads(NamedTuple):
    outage: Ints  # a position among the screen's own
    branch: Ints
    factor: Floats
    flow: Floats


class Screen:
    def __init__(self, study: Study, lost: Ints) -> None:
        self._network, self._limit, self.lost = study.network, study.limit, lost
        self._width = max(16, _SLICE_ENTRIES // max(study.limit.size, 1))
        self._assumed = np.full(lost.size, -1.0)  # the flow up to which its near pairs are known
        self._own = np.ones(lost.size)
        self._outage = self._branch = np.empty(0, np.int64)
        self._factor = np.empty(0)
        self._rows: dict[int, Floats] = {}

    def overloads(self, flows: Floats) -> Overloads:
        moved, limit = flows[self.lost], self._limit + TOLERANCE_MW
        if (outgrown := np.abs(moved) > self._assumed).any():
            self._find_near_pairs(np.flatnonzero(outgrown), flows)
        loaded = np.abs(flows) > (1 - _SHARE) * self._limit
        after = flows[self._branch] + self._factor * moved[self._outage]
        near = np.flatnonzero(np.abs(after) > limit[self._branch])
        near = near[~loaded[self._branch[near]]]
        found = [(self._outage[near], self._branch[near], self._factor[near], after[near])]
        watched = np.flatnonzero(loaded)
        for start in range(0, watched.size if self.lost.size else 0, self._width):
            branches = watched[start : start + self._width]
            factors = self._whole_rows(branches)
            after = flows[branches, None] + factors * moved
            row, outage = np.nonzero(np.abs(after) > limit[branches, None])
            found.append((outage, branches[row], factors[row, outage], after[row, outage]))
        return Overloads(*(np.concatenate(column) for column in zip(*found, strict=True)))

    def _find_near_pairs(self, outages: Ints, flows: Floats) -> None:
        lost = self.lost[outages]
        headroom = 0.3 * np.minimum(self._limit[lost], np.abs(flows).max())
        self._assumed[outages] = 1.5 * np.abs(flows[lost]) + headroom
        kept = ~np.isin(self._outage, outages)
        pairs = [(self._outage[kept], self._branch[kept], self._factor[kept])]
        for start in range(0, outages.size, self._width):
            some = outages[start : start + self._width]
            response = self._network.shift_response(self.lost[some])
            own = self._own[some] = self._network.own_response(response, self.lost[some])
            swing = np.abs(response)
            swing *= self._assumed[some] / np.abs(own)
            branch, column = np.nonzero(swing > _SHARE * self._limit[:, None])
            pairs.append((some[column], branch, -response[branch, column] / own[column]))
        columns = zip(*pairs, strict=True)
        self._outage, self._branch, self._factor = (np.concatenate(column) for column in columns)

    def _whole_rows(self, branches: Ints) -> Floats:
        if len(self._rows) * self.lost.size > _KEPT_ENTRIES:
            self._rows.clear()
        if missing := [branch for branch in branches.tolist() if branch not in self._rows]:
            response = self._network.shift_response(np.array(missing))[self.lost].T
            self._rows |= zip(missing, np.ascontiguousarray(response / -self._own), strict=True)
        return np.array([self._rows[branch] for branch in branches.tolist()])
