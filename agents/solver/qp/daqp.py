"""Small quadratic programs, by DAQP: a dual active-set method that starts from its last answer.

Source: Arnström, Bemporad and Axehill, "A dual active-set solver for embedded quadratic
programming using recursive LDLᵀ updates", IEEE TAC 2022. Without constraints, `d = −H⁻¹ gradient`.
"""

from typing import Any

import daqp
import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from coblock.agents.solver.linalg.scaling import Units, scaled
from coblock.agents.solver.program import Program
from coblock.agents.solver.qp.step import Bounds, Step
from coblock.agents.solver.settings import ACCURACY, QP
from coblock.protocols.arrays import Floats

_FAR = 1e30  # DAQP's infinity
_EQUALITY = 5  # and its code for one


class _DenseHessian:
    def __init__(self, program: Program) -> None:
        self._P, self._B = program.P.toarray(), program.B.toarray()
        self._units: Units | None = None
        self._weights: Floats | None = None

    def changed(self, step: Step) -> Floats | None:
        """H, unless it is the same as at the last call."""
        if step.units is not self._units:
            columns = step.units.columns
            self._scaled = scaled(self._P, columns, columns), self._B * columns
        elif step.weights is self._weights:
            return None
        self._units, self._weights = step.units, step.weights
        P, B = self._scaled
        H: Floats = P + (B.T * step.weights) @ B
        return H


class Cholesky:
    method = "Cholesky"

    def __init__(self, program: Program) -> None:
        self._hessian = _DenseHessian(program)

    def solve(self, step: Step) -> tuple[Floats, Floats] | None:
        if (H := self._hessian.changed(step)) is not None:
            self._factor, self._singular = dpotrf(H.T, overwrite_a=True, clean=False)
        return (
            None
            if self._singular
            else (dpotrs(self._factor, -step.start.gradient)[0], step.start.scaled_z)
        )


class Daqp:
    method = "DAQP"

    def __init__(self, program: Program) -> None:
        self._program, self._hessian = program, _DenseHessian(program)
        self._bounds = Bounds(program.G, program.cones.zero)
        self._G = program.G.toarray()[self._bounds.others]
        self._unbounded = np.full(len(self._G) - program.cones.zero, -_FAR)
        self._model: Any = None
        self._units: Units | None = None

    def solve(self, step: Step) -> tuple[Floats, Floats] | None:
        n, equalities, others = (
            step.start.gradient.size,
            self._program.cones.zero,
            self._bounds.others,
        )
        # DAQP's tolerance is absolute, and must not be under the rounding of the slack.
        length = max(step.dual_size, ACCURACY.rounding * step.start.size / QP.daqp_tolerance)
        slack, gradient = step.start.slack / length, step.start.gradient / length
        lower, upper = self._bounds.limits(slack, _FAR)
        upper = np.concatenate([upper, slack[others]])
        lower = np.concatenate([lower, slack[:equalities], self._unbounded])
        H, known = self._hessian.changed(step), step.units is self._units
        if not known:
            # DAQP keeps pointers into the arrays that it is given.
            self._rows = scaled(self._G, step.units.rows[others], step.units.columns)
        if equalities:  # ½‖E d − slack‖² is zero where they hold, and gives H full rank
            E = self._rows[:equalities]
            gradient -= slack[:equalities] @ E
            H = None if H is None else H + E.T @ E
        if known:
            status = self._model.update(H=H, f=gradient, bupper=upper, blower=lower)
        else:
            self._units, self._model = step.units, daqp.Model()
            self._model.settings = {
                "primal_tol": QP.daqp_tolerance,
                "eps_prox": 0.0,  # its proximal iterations for a singular H stop too early
                "iter_limit": 50 + 5 * upper.size,
            }
            sense = np.zeros(upper.size, np.intc)
            sense[n : n + equalities] = _EQUALITY
            status = self._model.setup(H, gradient, self._rows, upper, lower, sense)[0]
        if status >= 0:
            d, _, status, report = self._model.solve()
        if status <= 0:
            self._units, self._hessian = None, _DenseHessian(self._program)
            return None
        z = length * report["lam"]
        return length * d, self._bounds.multipliers(slack, z[:n], z[n:])
