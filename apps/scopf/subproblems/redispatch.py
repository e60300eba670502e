"""One outage's best redispatch: the least total overload within the units' reach.

Where load may be shed, an imbalance counts too: beside priced overloads at the ratio of the two
prices, and under hard limits only once no overload is left.
"""

from dataclasses import replace

import numpy as np

from coblock.apps.scopf.model.outage import OutagedNetwork
from coblock.apps.scopf.model.study import TOLERANCE_MW
from coblock.apps.scopf.subproblems.dense_lp import NO_OVERLOAD, DenseLp, Inexactness, Recourse
from coblock.apps.scopf.subproblems.sparse_lp import OverloadProgram
from coblock.extend import Floats, Payload

_SOLVER_NOISE_MW = 0.01  # under hard limits, so small an overload may be the solver's own


class Redispatcher:
    """Tries its last cure, then the simplex method from its last basis, and only then HiGHS."""

    def __init__(self) -> None:
        self._cure: Floats | None = None
        self._search = DenseLp()

    @property
    def nbytes(self) -> int:
        return self._search.nbytes + (0 if self._cure is None else self._cure.nbytes)

    def best(
        self,
        outaged: OutagedNetwork,
        reach: tuple[Floats, Floats],
        shared: tuple[Floats, Floats],
        inexactness: Inexactness,
    ) -> Recourse:
        """`shared` is a dispatch within reach that balances the whole network, and its flows."""
        cure, (low, high), (anchor, anchor_flows) = self._cure, reach, shared
        if cure is not None and (cure >= low - 1e-9).all() and (cure <= high + 1e-9).all():
            return Recourse(cure, *NO_OVERLOAD)
        balanced = outaged.rebalanced(anchor, low, high) if outaged.unbalanced else anchor
        start = np.clip(anchor if balanced is None else balanced, low, high)
        flows = outaged.flows(start) if outaged.unbalanced else outaged.after(anchor_flows)
        if balanced is not None and not outaged.overloaded(flows).size:
            return Recourse(start, *NO_OVERLOAD)
        recourse = self._search.best(outaged, reach, (start, flows), inexactness)[0]
        if recourse is None or (recourse.cuts and _limits_first(outaged)):
            program = OverloadProgram(outaged, 1.0, outaged.study.imbalance_weight)
            program.set_reach(low, high)
            program.hold(self._search.branches)
            recourse = _by_program(outaged, program)
        self._cure = cure if recourse.cuts else recourse.dispatch
        return recourse


def _limits_first(outaged: OutagedNetwork) -> bool:
    return outaged.study.price is None and bool(outaged.spreading.size)


def _by_program(outaged: OutagedNetwork, program: OverloadProgram) -> Recourse:
    weight = outaged.study.imbalance_weight
    recourse = _least_total(outaged, program)
    if not _limits_first(outaged):
        return recourse
    # That total prices overloads highly, so it is a lower bound on the least imbalance.
    cuts = [_imbalance_cut(outaged, program)] * bool(recourse.cuts)
    if recourse.branches.size:
        program.set_terms(np.inf, 0.0)
        recourse = _least_total(outaged, program)
        if recourse.branches.size:
            cuts += recourse.cuts
        else:  # the limits can be met, though only by a far larger imbalance
            program.set_terms(1.1 * TOLERANCE_MW, weight)
            solution = program.solve_fully()[0]
            recourse = Recourse(
                program.dispatch(solution), *NO_OVERLOAD, [], program.imbalance(solution)
            )
            cuts.append(_imbalance_cut(outaged, program))
        program.set_terms(np.inf, weight)
    return replace(recourse, cuts=cuts)


def _least_total(outaged: OutagedNetwork, program: OverloadProgram) -> Recourse:
    solution, flows = program.solve_fully()
    if outaged.study.price is None and TOLERANCE_MW < solution.bound < _SOLVER_NOISE_MW:
        program.sharpen()
        solution, flows = program.solve_fully()
    dispatch, imbalance = program.dispatch(solution), program.imbalance(solution)
    left = outaged.overloaded(flows)
    if not left.size and not imbalance.any():
        return Recourse(dispatch, *NO_OVERLOAD)
    balance, weights = np.split(solution.duals, [imbalance.size])
    cut = outaged.cut("overload", program.branches, np.clip(-weights, -1, 1), balance, "")
    return Recourse(dispatch, left, flows[left], [cut], imbalance)


def _imbalance_cut(outaged: OutagedNetwork, program: OverloadProgram) -> Payload:
    duals = np.array(program.highs.getSolution().row_dual) / outaged.study.imbalance_weight
    balance, weights = np.split(duals, [outaged.island_load.size])
    return outaged.cut("imbalance", program.branches, -weights, balance, " imbalance")
