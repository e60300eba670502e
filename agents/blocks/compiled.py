"""From a cvxpy model to a `Program`, and a solution's way back."""

import warnings
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.model import Model, flat
from coblock.agents.blocks.parameter_map import ParameterMap, keeps_parameters
from coblock.agents.blocks.program_block import cost_at
from coblock.agents.blocks.smooth_terms import SplitCost, split_cost
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import INFEASIBLE
from coblock.agents.solver.program import Cones, Program, Smooth, Solution, Sparse
from coblock.agents.solver.smooth import Terms
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.errors import InputError

_NO_BOUND = 1e20  # as for Clarabel and HiGHS
# cvxpy keeps such a variable in fewer columns than it has entries.
_PACKING = "symmetric", "PSD", "NSD", "diag", "sparsity"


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
    """`program` is the model at the parameters' values of the last `update`."""

    @classmethod
    def of(cls, model: Model) -> Self:
        """With the cost's smooth terms kept as they are, if the rest is a quadratic program."""
        if split := split_cost(model.cost, model.conditions):
            compiled = cls(model, split)
            if compiled.program.polyhedral and not compiled._form.entangled:
                return compiled
        return cls(model, SplitCost(model.cost))

    @classmethod
    def without_cost(cls, model: Model) -> Self:
        # A condition that is not convex is one that cvxpy knows to hold, such as |x| ≥ 0.
        return cls(model, SplitCost(0, [part for part in model.cost.domain if part.is_dcp()]))

    def __init__(self, model: Model, split: SplitCost) -> None:
        model.require_values()
        self._model, self._split = model, split
        self._packed = {
            v.id: v for v in model.variables if any(v.attributes[name] for name in _PACKING)
        }
        groups = model.coupled.values(), split.arguments, self._packed.values()
        ends = list(accumulate(sum(part.size for part in group) for group in groups))
        self._entries, self._arguments, self._variables = map(slice, [0, *ends], ends)
        expressions = [expression for group in groups for expression in group]
        constraints = model.conditions + split.constraints
        self._form = _ConicForm(split.cost, constraints, expressions, split.placeholders)
        self._rows = np.zeros(0, bool)
        self.update()

    def current(self) -> Program:
        if self._version != self._model.version:
            self.update()
        return self.program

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
        else:
            smooth = self._smooth(self.program.smooth)
            self.program = replace(self.program, q=q, h=h, b=b, smooth=smooth)
        self._rows, self._version = rows, self._model.version

    def _smooth(self, before: Smooth | None) -> Smooth | None:
        form, split = self._form, self._split
        if not form.weights:
            return None
        ends = list(accumulate(argument.size for argument in split.arguments))
        runs = list(zip(split.functions, map(slice, [0, *ends], ends), strict=True))
        terms = Terms(runs, form.data["c"][np.concatenate(form.weights)])
        C = before.C if before else form.matrix(self._arguments)
        return Smooth(terms, C, form.offset[self._arguments])

    def columns(self) -> list[Ints]:
        """For each variable, the column of each entry; −1 for an entry that is always 0."""
        form, found, done = self._form, [], 0
        starts, renamed = form.data["param_prob"].var_id_to_col, form.chain.compose_var_id_map()
        place, marked = np.cumsum(form.columns) - 1, form.matrix(self._variables)
        packed = np.full(marked.shape[0], -1)
        packed[np.diff(marked.indptr) > 0] = marked.indices
        for variable in self._model.variables:
            if variable.id in self._packed:
                found.append(packed[done : done + variable.size].reshape(variable.shape))
                done += variable.size
            elif (start := starts.get(renamed.get(variable.id, [variable.id])[0])) is None:
                found.append(np.full(variable.shape, -1))
            else:
                found.append(
                    place[start : start + variable.size].reshape(variable.shape, order="F")
                )
        return found

    @cached_property
    def variable_matrix(self) -> Sparse:
        """X, where `X @ y` is the user's variables, each row by row."""
        columns = np.concatenate([np.zeros(0, np.int64), *map(np.ravel, self.columns())])
        rows = np.flatnonzero(columns >= 0)
        shape = columns.size, self.program.q.size
        return Sparse((np.ones(rows.size), (rows, columns[rows])), shape)

    def invert(self, solution: Solution) -> Any:
        """As a cvxpy `Solution` of the model."""
        form = self._form
        x, z = np.zeros(form.columns.size), np.zeros(self._rows.size)
        x[form.columns], z[self._rows] = solution.y, solution.z
        value = cost_at(self.program, solution.y) + form.drift
        raw = SimpleNamespace(status="Solved", x=x, z=z, obj_val=value, solve_time=0, iterations=0)
        return form.chain.invert(raw, form.inverse)


def _require_finite(*arrays: Floats) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("The model holds NaN or infinity: look for a division by zero.")
