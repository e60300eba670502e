"""Quadratic programs of any size: the last active set if it still holds, and PIQP if not.

PIQP is a proximal interior-point method (Schwan, Jiang, Kuhn and Jones, CDC 2023). Its answer is
polished only if some row is left undecided between active and inactive.
"""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from coblock.agents.solver.backoff import Backoff
from coblock.agents.solver.linalg.scaling import Units, scaled
from coblock.agents.solver.linalg.sparse_kkt import SparseHessian
from coblock.agents.solver.program import Program
from coblock.agents.solver.qp.active_set import ActiveSet
from coblock.agents.solver.qp.step import Bounds, Step
from coblock.agents.solver.settings import QP, SCALING
from coblock.protocols.arrays import Floats


class SparseQP:
    method = ""

    def __init__(self, program: Program) -> None:
        self._program, self._hessian = program, SparseHessian(program.P, program.B)
        self._bounds = Bounds(program.G, program.cones.zero)
        self._active_set = ActiveSet(self._hessian.matrix, program.G, program.cones.zero)
        n = program.q.size
        self._full = (
            n >= QP.piqp_dense_variables
            and self._hessian.matrix.nnz + 2 * program.G.nnz > QP.piqp_dense * n * n
        )
        self._guessing = Backoff(free=2, doublings=2)
        self._units: Units | None = None
        self._weights: Floats | None = None
        self._piqp: Any = None
        self._piqp_curvature = 0.0  # the factor of the H that PIQP holds, or 0 if that is stale

    def solve(self, step: Step) -> tuple[Floats, Floats] | None:
        self._update(step)
        equalities, start = self._program.cones.zero, np.zeros(step.start.gradient.size)
        if equalities == step.start.slack.size or self._guessing.due():
            found = self._active_set.solve(
                step,
                start,
                step.start.scaled_z,
                step.start.scaled_z > step.start.slack.clip(0),
                QP.guesses,
            )
            self._guessing.record(found is not None)
            if found:
                self.method = "active set"
                return found
        self.method = "PIQP"
        if not (found := self._interior_point(step)):
            return None
        d, z = found
        slack = (step.start.slack - self._G @ d) / step.primal_size
        undecided = np.minimum(slack, z / step.dual_size)[equalities:]
        if np.abs(undecided).max(initial=0.0) <= step.tolerance and self._solved:
            return found
        active = z / step.dual_size > slack
        return self._active_set.solve(step, d, z, active, QP.guesses, insist=True) or found

    def _update(self, step: Step) -> None:
        if step.units is not self._units:
            self._G = scaled(self._program.G, step.units.rows, step.units.columns)
            self._piqp = None
        elif step.weights is self._weights:
            return
        self._units, self._weights, self._piqp_curvature = step.units, step.weights, 0.0
        self._hessian.update(step.weights, step.units.columns)
        self._active_set.update(self._hessian.matrix, self._G)

    def _interior_point(self, step: Step) -> tuple[Floats, Floats] | None:
        equalities, length = self._program.cones.zero, step.primal_size
        strongest = max(step.dual_size, QP.least_force * np.abs(step.start.gradient).max())
        for _ in range(QP.trust_regions):
            # In coarse steps, so that PIQP's H seldom has to change.
            power = np.round(np.log(length / strongest) / np.log(SCALING.drift))
            curvature = min(SCALING.drift**power, 1.0)
            force, slack = length / curvature, step.start.slack / length
            far = slack > QP.trust_radius
            far[:equalities] = False
            slack[far] = QP.trust_radius
            found = self._call(step, curvature, step.start.gradient / force, slack, length)
            d, z = np.array(found.x), np.concatenate([found.y, found.z_u])
            z = self._bounds.multipliers(slack, found.z_bu - found.z_bl, z)
            if not (np.isfinite(d).all() and np.isfinite(z).all()):
                break
            if not (far.any() and (self._G @ d)[far].max() > 0.99 * QP.trust_radius):
                return length * d, force * z
            length *= QP.trust_radius
        return None

    def _call(
        self, step: Step, curvature: float, gradient: Floats, slack: Floats, length: float
    ) -> Any:
        equalities, others = self._program.cones.zero, self._bounds.others
        lower, upper = self._bounds.limits(slack, np.inf)
        data: dict[str, Any] = {
            "c": gradient,
            "b": slack[:equalities],
            "h_u": slack[others[equalities:]],
        }
        data |= {"x_l": lower, "x_u": upper}
        if curvature != self._piqp_curvature:
            H, self._piqp_curvature = self._hessian.matrix, curvature
            data["P"] = self._for_piqp(
                sparse.csc_matrix((curvature * H.data, H.indices, H.indptr), H.shape)
            )
        if self._piqp is None:
            self._piqp = piqp.DenseSolver() if self._full else piqp.SparseSolver()
            settings = self._piqp.settings
            settings.eps_rel, settings.max_iter = QP.piqp_relative, QP.piqp_iterations
            settings.eps_duality_gap_rel = QP.piqp_relative_gap
            A, G = (
                self._for_piqp(sparse.csc_matrix(self._G[rows]))
                for rows in np.split(others, [equalities])
            )
            self._piqp.setup(A=A, G=G, **data)
        else:
            self._piqp.update(**data)
        settings, rounding = self._piqp.settings, step.start.rounding().max() / length
        settings.eps_abs = max(QP.piqp_tolerance, rounding)
        # The nearer the start, the smaller the objective, and the finer a gap can be told.
        settings.eps_duality_gap_abs = settings.eps_abs * max(
            step.start.norm / step.dual_size, QP.piqp_least_gap
        )
        self._solved = self._piqp.solve() == piqp.PIQP_SOLVED and rounding <= QP.piqp_tolerance
        return self._piqp.result

    def _for_piqp(self, matrix: Any) -> Any:
        return matrix.toarray(order="F") if self._full else matrix
