"""One outage's best redispatch: the least total overload within the units' reach.

Where load may be shed, an imbalance counts too: beside priced overloads at the ratio of the two
prices, and under hard limits only once no overload is left.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from coblock.apps.scopf.outage import Outaged
from coblock.apps.scopf.overload_program import OverloadProgram
from coblock.apps.scopf.study import TOLERANCE_MW
from coblock.extend import Floats, Ints, Payload

_DOUBTFUL_MW = 0.01  # under hard limits, so small an overload may be the solver's own
_NO_OVERLOAD = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True)
class Remedy:
    dispatch: Floats
    branches: Ints  # those left overloaded
    flows: Floats  # theirs
    cuts: list[Payload] = field(default_factory=list)
    imbalance: Floats | None = None


class Redispatcher:
    """Tries the cheap ways first: an earlier answer, then a sort, and only then a program."""

    def __init__(self, outaged: Outaged) -> None:
        self._outaged, study = outaged, outaged.study
        self._program: OverloadProgram | None = None
        self._cure: Floats | None = None
        self._limits_first = study.price is None and bool(outaged.spreading.size)

    def best(self, low: Floats, high: Floats, anchor: Floats, anchor_flows: Floats) -> Remedy:
        """`anchor` is a dispatch within reach that balances the whole network, with its flows."""
        outaged, cure = self._outaged, self._cure
        if cure is not None and (cure >= low - 1e-9).all() and (cure <= high + 1e-9).all():
            return Remedy(cure, *_NO_OVERLOAD)
        if self._program is None:
            start = outaged.rebalanced(anchor, low, high) if outaged.unbalanced else anchor
            flows = None
            if start is not None:
                flows = outaged.flows(start) if outaged.unbalanced else outaged.after(anchor_flows)
                if remedy := self._by_sorting(low, high, start, flows):
                    self._cure = None if remedy.cuts else remedy.dispatch
                    return remedy
            self._program = OverloadProgram(outaged, 1.0, outaged.study.imbalance_weight)
            self._program.set_reach(low, high)
            if flows is not None:
                self._program.watch(flows)
        else:
            self._program.set_reach(low, high)
        remedy = self._by_program(self._program)
        self._cure = cure if remedy.cuts else remedy.dispatch
        return remedy

    def _by_program(self, program: OverloadProgram) -> Remedy:
        weight = self._outaged.study.imbalance_weight
        remedy = self._least_total(program)
        if not self._limits_first:
            return remedy
        # That total prices overloads highly, so it is a lower bound on the least imbalance.
        cuts = [self._imbalance_cut(program)] * bool(remedy.cuts)
        if remedy.branches.size:
            program.set_terms(np.inf, 0.0)
            remedy = self._least_total(program)
            if remedy.branches.size:
                cuts += remedy.cuts
            else:  # the limits can be met, though only by a far larger imbalance
                program.set_terms(1.1 * TOLERANCE_MW, weight)
                solution = program.solve_fully()[0]
                remedy = Remedy(
                    program.dispatch(solution), *_NO_OVERLOAD, [], program.imbalance(solution)
                )
                cuts.append(self._imbalance_cut(program))
            program.set_terms(np.inf, weight)
        return replace(remedy, cuts=cuts)

    def _least_total(self, program: OverloadProgram) -> Remedy:
        outaged, (solution, flows) = self._outaged, program.solve_fully()
        if outaged.study.price is None and TOLERANCE_MW < solution.bound < _DOUBTFUL_MW:
            program.sharpen()
            solution, flows = program.solve_fully()
        dispatch, imbalance = program.dispatch(solution), program.imbalance(solution)
        left = outaged.overloaded(flows)
        if not left.size and not imbalance.any():
            return Remedy(dispatch, *_NO_OVERLOAD)
        balance, weights = np.split(solution.duals, [imbalance.size])
        cut = outaged.cut("overload", program.branches, np.clip(-weights, -1, 1), balance, "")
        return Remedy(dispatch, left, flows[left], [cut], imbalance)

    def _imbalance_cut(self, program: OverloadProgram) -> Payload:
        outaged = self._outaged
        duals = np.array(program.highs.getSolution().row_dual) / outaged.study.imbalance_weight
        balance, weights = np.split(duals, [outaged.island_load.size])
        return outaged.cut("imbalance", program.branches, -weights, balance, " imbalance")

    def _by_sorting(
        self, low: Floats, high: Floats, anchor: Floats, start: Floats
    ) -> Remedy | None:
        """Relieve the overloaded branches' total, by raising the units that help most."""
        outaged, network = self._outaged, self._outaged.network
        over = outaged.overloaded(start)
        if not over.size:
            return Remedy(anchor, *_NO_OVERLOAD)
        signs, islands = np.sign(start[over]), network.unit_island[: network.generators]
        slopes, dispatch = signs @ outaged.slopes(over, network.generators), low.copy()
        balance, needs = (
            np.zeros_like(outaged.island_load),
            outaged.island_load - outaged.by_island(low),
        )
        for island in np.unique(islands):
            units = np.flatnonzero(islands == island)
            units = units[np.argsort(slopes[units])]
            room, need = (high - low)[units], needs[island]
            filled = np.cumsum(room)
            dispatch[units] += np.clip(need - filled + room, 0, room)
            balance[island] = slopes[units[min(np.searchsorted(filled, need), units.size - 1)]]
        end = outaged.flows(dispatch)
        if np.array_equal(outaged.overloaded(end), over) and (np.sign(end[over]) == signs).all():
            if self._imbalance_pays(over, signs, balance):
                return None
            cut = outaged.cut("overload", over, signs, balance, "")
            return Remedy(dispatch, over, end[over], [cut])
        # Part of the way may cure these branches before it harms others.
        relief = signs * (start - end)[over]
        if (relief > 0).all():
            share = ((np.abs(start[over]) - outaged.limit[over]) / relief).max()
            if share <= 1 and not outaged.overloaded(start + share * (end - start)).size:
                return Remedy(anchor + share * (dispatch - anchor), *_NO_OVERLOAD)
        return None

    def _imbalance_pays(self, over: Ints, signs: Floats, balance: Floats) -> bool:
        outaged, network = self._outaged, self._outaged.network
        if self._limits_first or not outaged.spreading.size:
            return self._limits_first
        islands = network.island[network.start[over]]
        gain = np.bincount(islands, signs * outaged.spread_flows[over], balance.size) - balance
        return bool(np.abs(gain[outaged.spreading]).max() > outaged.study.imbalance_weight)
