"""From a cvxpy model to a `Program`, and a solution's way back."""

import warnings
from dataclasses import dataclass, replace
from itertools import accumulate
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.model import Model, flat
from coblock.agents.blocks.parameter_map import ParameterMap, keeps_parameters
from coblock.agents.blocks.smooth_terms import SplitCost
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import INFEASIBLE
from coblock.agents.solver.program import Cones, Program, Smooth, Solution, Sparse
from coblock.agents.solver.smooth import Terms
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.errors import InputError

_NO_BOUND = 1e20  # as for Clarabel and HiGHS


class _ConicForm:
    """cvxpy's conic form of a problem, and some affine expressions as `matrix @ y + offset`.

    Each expression is equated to a marker variable, whose rows are then lifted out again. So are
    the columns of `placeholders`, which appear in the cost alone.
    """

    def __init__(
        self, cost: Any, constraints: list[Any], expressions: list[Any], placeholders: list[Any]
    ) -> None:
        self._marker = cp.Variable(sum(expression.size for expression in expressions))
        parts = [flat(expression) for expression in expressions]
        marking = cp.Zero(self._marker - (cp.hstack(parts) if parts[1:] else parts[0]))
        if not any(expression.variables() for expression in expressions):
            constraints = [*constraints, cp.Variable() == 0]  # solvers need at least one variable
        self._problem = cp.Problem(cp.Minimize(cost), [*constraints, marking])
        self._placeholders, self._dpp = placeholders, keeps_parameters(self._problem)
        self._matrices: list[bytes] = []
        self._map: ParameterMap | None = None
        self.drift = 0.0  # of the cost's constant, since `inverse` was made

    def read(self) -> bool:
        """Get the data at the parameters' present values. Say whether the matrices have changed."""
        changed = False
        if self._map:
            self.data["c"], constant, self.data["b"] = self._map.vectors()
            self.drift = constant - self._constant
        else:
            changed = self._compile()
        self.offset = self._signs * self.data["b"][self.marked]
        return changed

    def _compile(self) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # advice on speed, about a problem of our making
                self.data, self.chain, self.inverse = self._problem.get_problem_data(
                    cp.CLARABEL, ignore_dpp=not self._dpp, solver_opts={}
                )
        except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
            raise InputError(f"cvxpy cannot compile the model: {error}") from error
        given = [self.data[name].tocsc() for name in "AP" if name in self.data]
        matrices = [part.tobytes() for m in given for part in (m.data, m.indices, m.indptr)]
        if (
            self._dpp
            and not self._matrices
            and (found := ParameterMap.of(self._problem, self.data))
        ):
            self._map, self._constant = found, found.vectors()[1]
        changed, self._matrices = matrices != self._matrices, matrices
        if changed:
            self._locate(given[0])
        return changed

    def _locate(self, whole: Any) -> None:
        starts, size = self.data["param_prob"].var_id_to_col, self._marker.size
        first = starts[self._marker.id]
        marks = whole.indptr[first : first + size]
        self.marked, self._signs = whole.indices[marks], whole.data[marks]
        # cvxpy lists a matrix by columns.
        self.weights = [
            starts[v.id] + np.arange(v.size).reshape(v.shape, order="F").ravel()
            for v in self._placeholders
        ]
        # An atom such as cumsum is compiled to constraints, and takes its placeholders there.
        self.entangled = any(np.diff(whole.indptr)[columns].any() for columns in self.weights)
        self.columns = np.ones(whole.shape[1], bool)
        self.columns[np.concatenate([np.arange(first, first + size), *self.weights])] = False
        self._G = Sparse(whole[:, np.flatnonzero(self.columns)])
        self._G.eliminate_zeros()

    def rows(self, kept: Bools | Ints) -> Sparse:
        return Sparse(self._G[kept])

    def matrix(self, part: slice) -> Sparse:
        """Of the expressions' entries in `part`."""
        matrix = self.rows(self.marked[part])
        matrix.data *= np.repeat(-self._signs[part], np.diff(matrix.indptr))
        return matrix

    def hessian(self) -> Sparse:
        if "P" not in self.data:
            return Sparse((int(self.columns.sum()),) * 2)
        P = Sparse(self.data["P"])[self.columns][:, self.columns]
        return Sparse((P + P.T) / 2)


def coupling_matrix(expression: Any) -> Sparse:
    """The A of one expression, for a model that cannot be compiled whole yet."""
    form = _ConicForm(0, [], [expression], [])
    form.read()
    return form.matrix(slice(None))


class Compiled:
    """`program` is the model at the parameters' values of the last `update`.

    With `with_variables`, `X @ y` is the user's variables.
    """

    def __init__(
        self,
        model: Model,
        split: SplitCost | None = None,
        with_cost: bool = True,
        with_variables: bool = False,
    ) -> None:
        model.require_values()
        self._model, self._split = model, split = model, split or SplitCost(model.cost)
        if not with_cost:
            # A condition that is not convex is one that cvxpy knows to hold, such as |x| ≥ 0.
            split = SplitCost(
                0, [condition for condition in model.cost.domain if condition.is_dcp()]
            )
        groups = model.coupled.values(), split.arguments, model.variables if with_variables else []
        ends = list(accumulate(sum(part.size for part in group) for group in groups))
        self._entries, self._arguments, self._variables = map(slice, [0, *ends], ends)
        expressions = [expression for group in groups for expression in group]
        constraints = model.conditions + split.constraints
        self._form = _ConicForm(split.cost, constraints, expressions, split.placeholders)
        self._rows = np.zeros(0, bool)
        self.update()

    def update(self) -> None:
        """Take the parameters' present values. Unchanged matrices stay the same objects."""
        form, known, self._rows = self._form, self._rows, np.zeros(0, bool)
        changed = form.read()
        dims, h = form.data["dims"], form.data["b"]
        inequalities = slice(dims.zero, dims.zero + dims.nonneg)
        if (h[inequalities] == -np.inf).any():
            raise BlockError(*INFEASIBLE)
        rows = np.ones(h.size, bool)
        rows[inequalities], rows[form.marked] = ~(h[inequalities] >= _NO_BOUND), False
        q, h, b = form.data["c"][form.columns], h[rows], form.offset[self._entries]
        _require_finite(form.data["c"], h, form.offset)
        if changed or not np.array_equal(rows, known):
            cones = Cones(
                dims.zero - form.marked.size,
                int(rows[inequalities].sum()),
                list(dims.soc),
                list(dims.psd),
                dims.exp,
                [[a, 1 - a] for a in dims.p3d] + [list(a) for a in getattr(dims, "pnd", [])],
            )
            P, G, A = form.hessian(), form.rows(rows), form.matrix(self._entries)
            _require_finite(P.data, G.data, A.data)
            self.program = Program(P, q, G, h, cones, A, b, self._smooth(None))
            if self._variables.stop > self._variables.start:
                self.X = form.matrix(self._variables)
        else:
            smooth = self._smooth(self.program.smooth)
            self.program = replace(self.program, q=q, h=h, b=b, smooth=smooth)
        self._rows = rows

    def _smooth(self, before: Smooth | None) -> Smooth | None:
        form, split = self._form, self._split
        if not form.weights:
            return None
        ends = list(accumulate(argument.size for argument in split.arguments))
        runs = list(zip(split.functions, map(slice, [0, *ends], ends), strict=True))
        terms = Terms(runs, form.data["c"][np.concatenate(form.weights)])
        C = before.C if before else form.matrix(self._arguments)
        return Smooth(terms, C, form.offset[self._arguments])

    @property
    def smooth_terms_hold(self) -> bool:
        """Whether taking them out has left a quadratic program that does not mention them."""
        return self.program.polyhedral and not self._form.entangled

    def answer(self, solution: Solution) -> "CompiledAnswer":
        form = self._form
        way_back = form.chain, form.inverse, form.drift, form.columns, self._rows
        return CompiledAnswer(self._model, self.program, solution, *way_back)


@dataclass(slots=True)
class CompiledAnswer:
    """A solution with all that is needed to publish it, whatever is solved or compiled later."""

    model: Model
    program: Program
    solution: Solution
    chain: Any
    inverse: Any
    drift: float
    columns: Bools
    rows: Bools

    def magnitudes(self) -> Floats:
        A, b = self.program.A, self.program.b
        terms = np.abs(A.data * self.solution.y[A.indices])
        return np.bincount(np.repeat(np.arange(b.size), np.diff(A.indptr)), terms, b.size) + abs(b)

    def publish(self) -> float:
        """Write the values and dual values into the user's objects, and return the cost."""
        program, y = self.program, self.solution.y
        x, z = np.zeros(self.columns.size), np.zeros(self.rows.size)
        x[self.columns], z[self.rows] = y, self.solution.z
        value = y @ (program.P @ y / 2 + program.q) + self.drift
        if smooth := program.smooth:
            value += smooth.terms.value(smooth.C @ y + smooth.d)
        raw = SimpleNamespace(status="Solved", x=x, z=z, obj_val=value, solve_time=0, iterations=0)
        return self.model.publish(self.chain.invert(raw, self.inverse))


def _require_finite(*arrays: Floats) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("The model holds NaN or infinity: look for a division by zero.")
