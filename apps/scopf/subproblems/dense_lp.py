"""An outage's least overload, by the dense simplex method over the units' moves from a start.

    minimise  Σ (|flow| − limit)₊ + weight × |imbalance| + ε Σ |move|

The small ε keeps most units where they are, so few other branches come into play and the program
stays small. An overload that cannot be cured may draw in the whole grid, for ever smaller gains. So
ε is lowered only until the duals prove the answer close enough. Their cut holds whatever ε is.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from coblock.apps.scopf.lp.simplex import Rows, Segments, Simplex
from coblock.apps.scopf.model.outage import OutagedNetwork
from coblock.apps.scopf.model.study import TOLERANCE_MW
from coblock.extend import Floats, Ints, Payload

NO_OVERLOAD = np.empty(0, np.int64), np.empty(0)
_EXACT_MW = 0.1 * TOLERANCE_MW
_EPSILONS = 10.0 ** -np.arange(4, 12)
_DEEP = 50  # rows; a smaller program is always solved exactly
_ROWS_AT_ONCE = 40
_KEPT_LOADING = 0.95  # a branch with less is left out of the next round's first rows
_ATTEMPTS = 3


@dataclass(frozen=True)
class Recourse:
    dispatch: Floats
    branches: Ints  # those left overloaded
    flows: Floats  # theirs
    cuts: list[Payload] = field(default_factory=list)
    imbalance: Floats | None = None
    deep: bool = False  # its program was large enough to be given inexactness
    inconclusive: bool = False  # by that inexactness, a cure may have been missed


class Inexactness(NamedTuple):
    """How far a deep outage's answer may be from its best."""

    mw: float = 0.0
    may_be_inconclusive: bool = False  # it may leave open whether there is a cure


EXACT = Inexactness()


class DenseLp:
    """Between rounds it keeps only a basis, and the branches that are its rows."""

    def __init__(self) -> None:
        self.branches = np.empty(0, np.int64)
        self._basis: Ints | None = None
        self._level = 0  # of ε

    @property
    def nbytes(self) -> int:
        return self.branches.nbytes + (0 if self._basis is None else self._basis.nbytes)

    def best(
        self,
        outaged: OutagedNetwork,
        reach: tuple[Floats, Floats],
        start: tuple[Floats, Floats],
        inexactness: Inexactness = EXACT,
    ) -> tuple[Recourse | None, Floats]:
        """From a dispatch and its flows. No recourse unless its flows and the duals prove it."""
        moves, warm = _Moves(outaged, *reach, *start), self._basis is not None
        for _ in range(1 + warm):  # a basis of an earlier round can mislead
            with suppress(np.linalg.LinAlgError):
                if found := self._search(outaged, moves, start[1], inexactness):
                    return found
        return None, start[1]

    def _search(
        self, outaged: OutagedNetwork, moves: "_Moves", flows: Floats, inexactness: Inexactness
    ) -> tuple[Recourse, Floats] | None:
        basis, self._basis, failures = self._basis, None, 0
        if basis is None:
            self.branches, self._level = _worst(outaged, flows, self.branches[:0]), 0
        segments = Segments(moves.owner, *moves.ends, moves.cost(self._level))
        simplex = Simplex(segments, moves.first_rows(self.branches), basis, moves.stray)
        found = None
        while failures < _ATTEMPTS:
            if (x := simplex.solve()) is None:
                failures += 1
            else:
                x = np.clip(x, moves.lower, moves.upper)
                flows = outaged.flows(*moves.outcome(x))
                if (new := _worst(outaged, flows, self.branches)).size:
                    simplex.add_rows(moves.rows(new))
                    self.branches = np.append(self.branches, new)
                    continue
                if recourse := moves.proven(
                    simplex, self._level, self.branches, x, flows, inexactness
                ):
                    found = recourse, flows
                    if inexactness.may_be_inconclusive or not recourse.inconclusive:
                        self._keep(simplex, flows, outaged.limit)
                        break
                failures += self._level == _EPSILONS.size - 1
                self._level = min(self._level + 1, _EPSILONS.size - 1)
            simplex.set_costs(moves.cost(self._level))
        return found  # a doubt that this method cannot settle would take HiGHS minutes

    def _keep(self, simplex: Simplex, flows: Floats, limit: Floats) -> None:
        (units, rows), branches = simplex.basic, self.branches
        first, kept = len(rows) - branches.size, np.ones(len(rows), bool)
        kept[first:] = ~rows[first:, 0] | (abs(flows[branches]) > _KEPT_LOADING * limit[branches])
        self.branches, self._basis = (
            branches[kept[first:]],
            np.append(units, rows[kept]).nonzero()[0],
        )


class _Moves:
    """The unknowns are each generator's move, and then each island's imbalance."""

    def __init__(
        self, outaged: OutagedNetwork, low: Floats, high: Floats, start: Floats, start_flows: Floats
    ) -> None:
        self._outaged, self._start, self._start_flows = outaged, start, start_flows
        network, spreading = outaged.network, outaged.spreading
        self._size, self._islands = size, islands = network.generators, outaged.island_load.size
        endless, zero = np.full(spreading.size, np.inf), np.zeros(size + spreading.size)
        self.lower = np.concatenate([(low - start)[:size], -endless])
        self.upper = np.concatenate([(high - start)[:size], endless])
        weight = outaged.study.imbalance_weight
        self.owner, self._guide, self._true_cost = _prices(size, spreading.size, weight)
        self.ends = ends = np.concatenate([self.lower, zero]), np.concatenate([zero, self.upper])
        self.stray = ends[0].copy(), ends[1].copy()
        self.stray[0][zero.size :][:size], self.stray[1][:size] = (
            self.lower[:size],
            self.upper[:size],
        )
        island = np.concatenate([network.unit_island[:size], spreading])
        self._members = island == np.arange(islands)[:, None]
        self._surplus = outaged.by_island(start) - outaged.island_load
        if outaged.unbalanced:  # within the tolerance, or the outage would not be asked
            self._surplus += outaged.shortage(low, high)

    def cost(self, level: int) -> Floats:
        cost: Floats = self._true_cost + _EPSILONS[level] * self._guide
        return cost

    def first_rows(self, branches: Ints) -> Rows:
        own = self.rows(branches)
        limit = np.concatenate([np.zeros(self._islands), own.upper])
        matrix, offset = (
            np.concatenate([self._members, own.matrix]),
            np.append(self._surplus, own.offset),
        )
        return Rows(matrix, offset, -limit, limit, np.arange(limit.size) >= self._islands)

    def rows(self, branches: Ints) -> Rows:
        outaged, network = self._outaged, self._outaged.network
        slopes, limit = outaged.slopes(branches, self._size), outaged.limit[branches]
        if outaged.spreading.size:
            same = network.island[network.start[branches], None] == outaged.spreading
            slopes = np.hstack([slopes, outaged.spread_flows[branches, None] * same])
        return Rows(slopes, self._start_flows[branches], -limit, limit, True)

    def outcome(self, x: Floats) -> tuple[Floats, Floats]:
        dispatch, imbalance = self._start.copy(), np.zeros(self._islands)
        dispatch[: self._size] += x[: self._size]
        imbalance[self._outaged.spreading] = x[self._size :]
        return dispatch, imbalance

    def proven(
        self,
        simplex: Simplex,
        level: int,
        branches: Ints,
        x: Floats,
        flows: Floats,
        inexactness: Inexactness,
    ) -> Recourse | None:
        """A cure need only balance. Any other answer needs a cut that comes close to it."""
        outaged, size, islands = self._outaged, self._size, self._islands
        if not np.abs(self._members @ x + self._surplus).max() <= _EXACT_MW:
            return None
        left, (dispatch, imbalance) = outaged.overloaded(flows), self.outcome(x)
        imbalance[np.abs(imbalance) <= TOLERANCE_MW] = 0.0
        if not left.size and not imbalance.any():
            return Recourse(dispatch, *NO_OVERLOAD)
        weight, own, limit = (
            outaged.study.imbalance_weight,
            flows[branches],
            outaged.limit[branches],
        )
        total = np.maximum(np.abs(own) - limit, 0.0).sum() + weight * np.abs(x[size:]).sum()
        exact, cuts = _EXACT_MW + 1e-9 * total, []
        for cost in (self._true_cost, self.cost(level)):
            duals = simplex.duals(cost)
            weights = duals[islands:] = np.clip(duals[islands:], -1, 1)
            slopes = duals @ simplex.matrix
            best = np.where(slopes > 0, self.lower, self.upper)
            best[size:] = 0.0
            bound = weights @ own - np.abs(weights) @ limit + slopes @ (best - x)
            if (np.abs(slopes[size:]) <= weight * (1 + 1e-9)).all():
                cuts.append((bound, duals))
                if total - bound <= exact:
                    break
        if not cuts:
            return None
        bound, duals = max(cuts, key=lambda cut: cut[0])
        deep, inconclusive = branches.size > _DEEP, bool(bound < min(TOLERANCE_MW, total - exact))
        if not total - bound <= exact + inexactness.mw * deep:
            return None
        cut = outaged.cut("overload", branches, duals[islands:], -duals[:islands], "")
        return Recourse(dispatch, left, flows[left], [cut], imbalance, deep, inconclusive)


@cache
def _prices(generators: int, islands: int, weight: float) -> tuple[Ints, Floats, Floats]:
    """The segments' owners, their costs per unit of ε (no two tie), and their true costs."""
    guide = np.pad(1 + np.random.default_rng(0).random(generators), (0, islands))
    true = np.append(np.zeros(generators), np.full(islands, weight))
    return np.tile(np.arange(true.size), 2), np.append(-guide, guide), np.append(-true, true)


def _worst(outaged: OutagedNetwork, flows: Floats, held: Ints) -> Ints:
    excess = np.abs(flows) - outaged.limit
    excess[held] = 0.0
    new, most = (excess > TOLERANCE_MW).nonzero()[0], max(_ROWS_AT_ONCE, held.size // 2)
    return new if new.size <= most else new[np.argsort(-excess[new])[:most]]
