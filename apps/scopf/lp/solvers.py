"""The two solvers behind one shape of problem: bounds on x and on `A x`, and a separable cost."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from coblock.extend import BlockError, Floats, Ints

_STATUS = highspy.HighsModelStatus
_EMPTY = np.empty(0, np.int32)


@dataclass(frozen=True)
class Solution:
    x: Floats
    duals: Floats  # by row: the change in the optimum per unit that its bounds rise
    bound: float  # no feasible x costs less


class Program:
    """A linear program that grows, and is solved again from its last basis."""

    def __init__(self) -> None:
        self.highs = highspy.Highs()
        settings = {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12}
        for name, value in (settings | {"simplex_scale_strategy": 0}).items():
            self.highs.setOptionValue(name, value)
        self.columns = self.rows = 0

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, values: tuple[Ints, Floats] | None = None
    ) -> Ints:
        """`values` are some of the rows so far, and for each new column its entries in those."""
        entries = 0, np.zeros(cost.size, np.int32), _EMPTY, np.empty(0)
        if values is not None:
            entries = _sparse(*values)
        self.highs.addCols(cost.size, cost, lower, upper, *entries)
        self.columns += cost.size
        return np.arange(self.columns - cost.size, self.columns)

    def add_rows(self, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        """`columns` and `values` have a row for each new row; zeros are left out."""
        self.highs.addRows(len(values), lower, upper, *_sparse(columns, values))
        self.rows += len(values)

    def add_sparse_rows(self, columns: Ints, matrix: Any, lower: Floats, upper: Floats) -> None:
        """`columns` are those of `matrix`, which is sparse."""
        matrix = sp.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        matrix.data[np.abs(matrix.data) <= 1e-12] = 0.0
        matrix.eliminate_zeros()
        places = matrix.indptr[:-1].astype(np.int32), columns[matrix.indices].astype(np.int32)
        self.highs.addRows(lower.size, lower, upper, matrix.nnz, *places, matrix.data)
        self.rows += lower.size

    def expect_large(self) -> None:
        """Presolve it while there is no basis, and keep no exact edge weights."""
        self.highs.setOptionValue("presolve", "on")
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def delete_rows(self, rows: Ints) -> None:
        self.highs.deleteRows(rows.size, rows.astype(np.int32))
        self.rows -= rows.size

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        self.highs.changeColsCost(columns.size, columns.astype(np.int32), cost)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self.highs.changeColsBounds(columns.size, columns.astype(np.int32), lower, upper)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        for row, low, high in zip(rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
            self.highs.changeRowBounds(row, low, high)

    def sharpen(self) -> None:
        """By default a reduced cost of 1e-7 counts as none, which over 1,000 MW is 1e-4."""
        self.highs.setOptionValue("dual_feasibility_tolerance", 1e-10)

    def improve_basis(self) -> None:
        """Solve it for the sake of the next solve, whatever the outcome."""
        _run(self.highs)

    def solve(self) -> Solution | None:
        """None if it is infeasible."""
        highs = self.highs
        _run(highs)
        if highs.getModelStatus() != _STATUS.kOptimal:  # a stale basis can mislead it
            highs.clearSolver()
            highs.setOptionValue("simplex_scale_strategy", 2)
            _run(highs)
        if highs.getModelStatus() == _STATUS.kInfeasible:
            return None
        if highs.getModelStatus() != _STATUS.kOptimal:
            highs.clearSolver()
            highs.setOptionValue("solver", "ipm")
            _run(highs)
            highs.setOptionValue("solver", "simplex")
        if highs.getModelStatus() in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible):
            return None
        if highs.getModelStatus() != _STATUS.kOptimal:
            raise BlockError("HiGHS could not solve its linear program", "numerical")
        found = highs.getSolution()
        return Solution(
            np.array(found.col_value), np.array(found.row_dual), highs.getObjectiveValue()
        )

    def solve_with(self, curvature: Floats, slope: Floats) -> Solution | None:
        """With `½ Σ curvature x² + slope · x` added, on the first columns."""
        self.highs.ensureColwise()
        lp = self.highs.getLp()
        entries, rest = lp.a_matrix_, (0, self.columns - curvature.size)
        matrix = sp.csc_array(
            (entries.value_, entries.index_, entries.start_), (self.rows, self.columns)
        )
        cost = np.array(lp.col_cost_) + np.pad(slope, rest)
        rows, columns = (lp.row_lower_, lp.row_upper_), (lp.col_lower_, lp.col_upper_)
        try:
            return solve_quadratic(
                np.pad(curvature, rest), cost, matrix, np.array(rows), np.array(columns)
            )
        except BlockError:
            if self.solve() is None:  # an interior-point method can fail at the edge of feasibility
                return None
            raise


def _run(highs: Any) -> None:
    """Leave HiGHS to the caller as it was found.

    It has one scheduler for each calling thread, whose size the first solve fixes, and it refuses
    a solve that asks for another. So a caller's own is borrowed, and ours is ended.
    """
    highs.setOptionValue("threads", 1)
    if highs.run() == highspy.HighsStatus.kError:
        highs.setOptionValue("threads", 0)  # whatever there is
        if highs.run() != highspy.HighsStatus.kError:
            return
    highs.resetGlobalScheduler(False)


def _sparse(places: Ints, values: Floats) -> tuple[int, Any, Any, Floats]:
    kept = np.abs(values) > 1e-12
    counts = kept.sum(axis=1)
    starts = (np.cumsum(counts) - counts).astype(np.int32)
    index = np.broadcast_to(places, values.shape)[kept].astype(np.int32)
    return index.size, starts, index, values[kept]


def solve_quadratic(
    curvature: Floats, cost: Floats, matrix: sp.csc_array, row_bounds: Floats, bounds: Floats
) -> Solution | None:
    """Minimise `½ Σ curvature x² + cost · x`. Each of the bounds is a lower and an upper array."""
    import clarabel

    # By hand, as SciPy's stacking and slicing would cost more than a small solve does.
    size, each = cost.size, np.arange(cost.size)
    row = np.concatenate([matrix.indices, matrix.shape[0] + each])
    column = np.concatenate([np.repeat(each, np.diff(matrix.indptr)), each])
    value = np.concatenate([matrix.data, np.ones(size)])
    lower, upper = np.hstack([row_bounds, bounds])
    equal = lower == upper
    picked = np.array([equal, ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)])
    kinds, rows = np.nonzero(picked)
    signs = np.where(kinds == 2, -1.0, 1.0)
    limits = np.where(signs > 0, upper[rows], -lower[rows])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(rows.size - equal.sum())]
    kind, entry = np.nonzero(picked[:, row])
    place = (np.cumsum(picked).reshape(picked.shape) - 1)[kind, row[entry]]
    stacked = sp.csc_matrix(
        (signs[place] * value[entry], (place, column[entry])), (rows.size, size)
    )
    hessian = sp.csc_matrix((curvature, each, np.arange(size + 1)), (size, size))
    for tolerance, regularisation in ((1e-11, 1e-10), (1e-10, 1e-8), (1e-9, 1e-7)):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = (
            1e-8
        )
        settings.static_regularization_constant = regularisation
        found = clarabel.DefaultSolver(hessian, cost, stacked, limits, cones, settings).solve()
        if str(found.status) == "PrimalInfeasible":
            return None
        if str(found.status) in ("Solved", "AlmostSolved"):
            duals = np.bincount(rows, -signs * np.array(found.z), lower.size)[: matrix.shape[0]]
            x = np.clip(found.x, bounds[0], bounds[1])
            return Solution(x, duals.astype(float), min(found.obj_val, found.obj_val_dual))
    raise BlockError("Clarabel could not solve its quadratic program", "numerical")
