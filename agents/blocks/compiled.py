"""From a cvxpy model to a `Program`, and a solution's way back."""

import warnings
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from coblock.agents.blocks.model import Model, flat
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import INFEASIBLE
from coblock.agents.solver.program import Cones, Program, Solution, Sparse
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError

_NO_BOUND = 1e20  # as for Clarabel and HiGHS


class _Conic:
    """cvxpy's conic form of a problem, and some affine expressions as `matrix @ y + offset`.

    Each expression is equated to a marker variable, whose rows are then lifted out again.
    """

    def __init__(self, cost: Any, constraints: list[Any], expressions: list[Any]) -> None:
        marker = cp.Variable(sum(expression.size for expression in expressions))
        marking = marker == cp.hstack([flat(expression) for expression in expressions])
        if not any(expression.variables() for expression in expressions):
            constraints = [*constraints, cp.Variable() == 0]  # solvers need at least one variable
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # advice on speed, about a problem of our making
                problem = cp.Problem(cp.Minimize(cost), [*constraints, marking])
                self.data, self.chain, self.inverse = problem.get_problem_data(
                    cp.CLARABEL, ignore_dpp=True, solver_opts={}
                )
        except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
            raise InputError(f"cvxpy cannot compile the model: {error}") from error
        whole = sparse.csc_array(self.data["A"])
        first = self.data["param_prob"].var_id_to_col[marker.id]
        marks = whole[:, first : first + marker.size]
        self.columns = np.r_[:first, first + marker.size : whole.shape[1]]
        self.G = Sparse(whole[:, self.columns])
        self.G.eliminate_zeros()
        self.marked = marks.indices
        self.matrix = Sparse(sparse.diags_array(-marks.data) @ self.G[self.marked])
        self.offset = marks.data * self.data["b"][self.marked]


def row_norms(expression: Any) -> Floats | None:
    """The norm of each row of A, or None if they are all 1 or are not known yet."""
    if isinstance(expression, cp.Variable) or not expression.size:
        return None
    if any(parameter.value is None for parameter in expression.parameters()):
        return None
    return np.sqrt(_Conic(0, [], [expression]).matrix.power(2).sum(axis=1))


class Compiled:
    """`program` is the model at the parameters' present values; `X @ y` is its variables."""

    def __init__(self, model: Model, with_cost: bool = True, with_variables: bool = False) -> None:
        model.require_values()
        self._model = model
        expressions = list(model.coupled.values())
        entries = sum(expression.size for expression in expressions)
        if with_variables:
            expressions += model.variables
        if with_cost:
            conic = _Conic(model.cost, model.constraints, expressions)
        else:
            # A condition that is not convex is one that cvxpy knows to hold, such as |x| ≥ 0.
            domain = [condition for condition in model.cost.domain if condition.is_dcp()]
            conic = _Conic(0, model.constraints + domain, expressions)
        self._conic, data, columns = conic, conic.data, conic.columns

        dims, h = data["dims"], data["b"]
        inequality = np.zeros(h.size, bool)
        inequality[dims.zero : dims.zero + dims.nonneg] = True
        if (h[inequality] == -np.inf).any():
            raise BlockError(*INFEASIBLE)
        vacuous = inequality & (h >= _NO_BOUND)
        self._rows = ~vacuous
        self._rows[conic.marked] = False
        cones = Cones(
            dims.zero - conic.marked.size,
            dims.nonneg - int(vacuous.sum()),
            list(dims.soc),
            list(dims.psd),
            dims.exp,
            [[a, 1 - a] for a in dims.p3d] + [list(a) for a in getattr(dims, "pnd", [])],
        )
        P = Sparse(data["P"])[columns][:, columns] if "P" in data else Sparse((columns.size,) * 2)
        P, q = Sparse((P + P.T) / 2), data["c"][columns]
        A, b = conic.matrix[:entries], conic.offset[:entries]
        G, h = conic.G[self._rows], h[self._rows]
        if not all(np.isfinite(part).all() for part in (P.data, q, G.data, h, A.data, b)):
            raise InputError("The model holds NaN or infinity: look for a division by zero.")
        self.program = Program(P, q, G, h, cones, A, b)
        self.X = conic.matrix[entries:]

    def publish(self, solution: Solution) -> float:
        """Write the values and dual values into the user's objects, and return the cost."""
        conic, program, model = self._conic, self.program, self._model
        x, z = np.zeros(conic.data["c"].size), np.zeros(self._rows.size)
        x[conic.columns], z[self._rows] = solution.y, solution.z
        value = solution.y @ (program.P @ solution.y / 2 + program.q)
        raw = SimpleNamespace(status="Solved", x=x, z=z, obj_val=value, solve_time=0, iterations=0)
        found = conic.chain.invert(raw, conic.inverse)
        for variable in model.variables:
            variable.save_value(found.primal_vars.get(variable.id, np.zeros(variable.shape)))
        for constraint in model.constraints:
            if constraint.id in found.dual_vars:
                constraint.save_dual_value(found.dual_vars[constraint.id])
        with np.errstate(all="ignore"):
            cost = float(np.asarray(model.cost.value).item())
        # A hair outside the domain, the conic form still has a value.
        return cost if np.isfinite(cost) else float(found.opt_val)
