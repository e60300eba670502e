"""One outage's best redispatch: the least total overload within the units' reach.

Where load may be shed, an imbalance counts too: beside priced overloads at the ratio of the two
prices, and under hard limits only once no overload is left.
"""

from dataclasses import replace

import numpy as np

from coblock.apps.scopf.moves import NO_OVERLOAD, Leeway, MoveSearch, Remedy
from coblock.apps.scopf.outage import Outaged
from coblock.apps.scopf.overload_program import OverloadProgram
from coblock.apps.scopf.study import TOLERANCE_MW
from coblock.extend import Floats, Payload

_DOUBTFUL_MW = 0.01  # under hard limits, so small an overload may be the solver's own


class Redispatcher:
    """Tries its last cure, then the simplex method from its last basis, and only then HiGHS."""

    def __init__(self) -> None:
        self._cure: Floats | None = None
        self._search = MoveSearch()

    @property
    def nbytes(self) -> int:
        return self._search.nbytes + (0 if self._cure is None else self._cure.nbytes)

    def best(
        self,
        outaged: Outaged,
        reach: tuple[Floats, Floats],
        shared: tuple[Floats, Floats],
        leeway: Leeway,
    ) -> Remedy:
        """`shared` is a dispatch within reach that balances the whole network, and its flows."""
        cure, (low, high), (anchor, anchor_flows) = self._cure, reach, shared
        if cure is not None and (cure >= low - 1e-9).all() and (cure <= high + 1e-9).all():
            return Remedy(cure, *NO_OVERLOAD)
        balanced = outaged.rebalanced(anchor, low, high) if outaged.unbalanced else anchor
        start = np.clip(anchor if balanced is None else balanced, low, high)
        flows = outaged.flows(start) if outaged.unbalanced else outaged.after(anchor_flows)
        if balanced is not None and not outaged.overloaded(flows).size:
            return Remedy(start, *NO_OVERLOAD)
        remedy = self._search.best(outaged, reach, (start, flows), leeway)[0]
        if remedy is None or (remedy.cuts and _limits_first(outaged)):
            program = OverloadProgram(outaged, 1.0, outaged.study.imbalance_weight)
            program.set_reach(low, high)
            program.hold(self._search.branches)
            remedy = _by_program(outaged, program)
        self._cure = cure if remedy.cuts else remedy.dispatch
        return remedy


def _limits_first(outaged: Outaged) -> bool:
    return outaged.study.price is None and bool(outaged.spreading.size)


def _by_program(outaged: Outaged, program: OverloadProgram) -> Remedy:
    weight = outaged.study.imbalance_weight
    remedy = _least_total(outaged, program)
    if not _limits_first(outaged):
        return remedy
    # That total prices overloads highly, so it is a lower bound on the least imbalance.
    cuts = [_imbalance_cut(outaged, program)] * bool(remedy.cuts)
    if remedy.branches.size:
        program.set_terms(np.inf, 0.0)
        remedy = _least_total(outaged, program)
        if remedy.branches.size:
            cuts += remedy.cuts
        else:  # the limits can be met, though only by a far larger imbalance
            program.set_terms(1.1 * TOLERANCE_MW, weight)
            solution = program.solve_fully()[0]
            remedy = Remedy(
                program.dispatch(solution), *NO_OVERLOAD, [], program.imbalance(solution)
            )
            cuts.append(_imbalance_cut(outaged, program))
        program.set_terms(np.inf, weight)
    return replace(remedy, cuts=cuts)


def _least_total(outaged: Outaged, program: OverloadProgram) -> Remedy:
    solution, flows = program.solve_fully()
    if outaged.study.price is None and TOLERANCE_MW < solution.bound < _DOUBTFUL_MW:
        program.sharpen()
        solution, flows = program.solve_fully()
    dispatch, imbalance = program.dispatch(solution), program.imbalance(solution)
    left = outaged.overloaded(flows)
    if not left.size and not imbalance.any():
        return Remedy(dispatch, *NO_OVERLOAD)
    balance, weights = np.split(solution.duals, [imbalance.size])
    cut = outaged.cut("overload", program.branches, np.clip(-weights, -1, 1), balance, "")
    return Remedy(dispatch, left, flows[left], [cut], imbalance)


def _imbalance_cut(outaged: Outaged, program: OverloadProgram) -> Payload:
    duals = np.array(program.highs.getSolution().row_dual) / outaged.study.imbalance_weight
    balance, weights = np.split(duals, [outaged.island_load.size])
    return outaged.cut("imbalance", program.branches, -weights, balance, " imbalance")
