"""From a cvxpy model to a `Program`, and a solution's way back."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.cvxpy_adapter.conic_form import ConicForm
from coblock.agents.blocks.cvxpy_adapter.self_check import check_cvxpy
from coblock.agents.blocks.modelling.model import Model, flat
from coblock.agents.blocks.modelling.smooth_terms import SplitCost, split_cost
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import INFEASIBLE
from coblock.agents.solver.program import Program, Smooth, Solution, Sparse
from coblock.agents.solver.smooth import Terms
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.errors import InputError

_NO_BOUND = 1e20  # as for Clarabel and HiGHS
# cvxpy keeps such a variable in fewer columns than it has entries.
_PACKING = "symmetric", "PSD", "NSD", "diag", "sparsity"


class _MarkedForm:
    """The conic form of a problem, and some affine expressions as `matrix @ y + offset`.

    Each expression is equated to a marker variable, whose rows are then taken out again. So are
    the columns of `placeholders`, which appear in the cost alone.
    """

    def __init__(
        self,
        cost: Any,
        constraints: list[Any],
        expressions: list[Any],
        placeholders: list[Any],
        once: bool,
    ) -> None:
        check_cvxpy()
        self._marker, self._placeholders = None, placeholders
        if parts := [flat(expression) for expression in expressions]:
            self._marker = cp.Variable(sum(expression.size for expression in expressions))
            marking = cp.Zero(self._marker - (cp.hstack(parts) if parts[1:] else parts[0]))
            constraints = [*constraints, marking]
            if not any(expression.variables() for expression in expressions):
                constraints.append(cp.Variable() == 0)  # solvers need at least one variable
        self.conic = ConicForm(cp.Problem(cp.Minimize(cost), constraints), once)

    def read(self) -> bool:
        """Get the data at the parameters' present values. Say whether the matrices have changed."""
        if changed := self.conic.read():
            self._locate()
        self.offset = self._signs * self.conic.b[self.marked]
        return changed

    def _locate(self) -> None:
        conic, whole, none = self.conic, self.conic.A, np.zeros(0, np.int64)
        markers = none if self._marker is None else conic.columns(self._marker)
        marks = whole.indptr[markers]
        self.marked, self._signs = whole.indices[marks], whole.data[marks]
        self.weights = np.concatenate(
            [none, *(conic.columns(v).ravel() for v in self._placeholders)]
        )
        # An atom such as cumsum is compiled to constraints, and takes its placeholders there.
        self.entangled = bool(np.diff(whole.indptr)[self.weights].any())
        self.columns = np.ones(whole.shape[1], bool)
        self.columns[markers] = self.columns[self.weights] = False
        self._G = Sparse(whole[:, np.flatnonzero(self.columns)] if markers.size else whole)
        self._G.eliminate_zeros()

    def rows(self, kept: Bools) -> Sparse:
        return self._G if kept.all() else Sparse(self._G[kept])

    def matrix(self, part: slice) -> Sparse:
        """Of the expressions' entries in `part`."""
        matrix = Sparse(self._G[self.marked[part]])
        matrix.data *= np.repeat(-self._signs[part], np.diff(matrix.indptr))
        return matrix

    def hessian(self) -> Sparse:
        if self.conic.P is None:
            return Sparse((int(self.columns.sum()),) * 2)
        P = Sparse(self.conic.P)
        P = P if self.columns.all() else P[self.columns][:, self.columns]
        return Sparse((P + P.T) / 2)

    def drop_matrices(self) -> None:
        self.conic.A = self.conic.P = None
        self.conic.c = self.conic.b = np.zeros(0)
        del self._G


def coupling_matrix(expression: Any) -> Sparse:
    """The A of one expression, for a model that cannot be compiled whole yet."""
    form = _MarkedForm(0, [], [expression], [], once=True)
    form.read()
    return form.matrix(slice(None))


class Compiled:
    """`current()` is the model's program. With `once`, later values of parameters are not read."""

    @classmethod
    def of(cls, model: Model, once: bool = False, beside_cones: bool = False) -> Self:
        """With the cost's smooth terms kept as they are, if the rest is a quadratic program.

        No solver takes them `beside_cones`, but the two may yet be cut into different blocks.
        """
        if split := split_cost(model.cost, model.conditions, beside_cones):
            compiled = cls(model, split, once)
            if (beside_cones or compiled.program.polyhedral) and not compiled._form.entangled:
                return compiled
        return cls(model, SplitCost(model.cost), once)

    @classmethod
    def without_cost(cls, model: Model) -> Self:
        # A condition that is not convex is one that cvxpy knows to hold, such as |x| ≥ 0.
        return cls(model, SplitCost(0, [part for part in model.cost.domain if part.is_dcp()]))

    def __init__(self, model: Model, split: SplitCost, once: bool = False) -> None:
        model.require_values()
        self._model, self._split = model, split
        self._packed = [v for v in model.variables if any(v.attributes[name] for name in _PACKING)]
        groups = model.coupled.values(), split.arguments, self._packed
        ends = list(accumulate(sum(part.size for part in group) for group in groups))
        self._entries, self._arguments, self._packed_entries = map(slice, [0, *ends], ends)
        expressions = [expression for group in groups for expression in group]
        constraints = model.conditions + split.constraints
        self._form = _MarkedForm(split.cost, constraints, expressions, split.placeholders, once)
        self._rows = np.zeros(0, bool)
        self._update()
        self._packed_columns = self._find_packed()
        if once:
            self._form.drop_matrices()

    def current(self) -> Program:
        """At the parameters' present values. Unchanged matrices stay the same objects."""
        if self._version != self._model.version:
            self._update()
        return self.program

    def _update(self) -> None:
        form, known, self._rows = self._form, self._rows, np.zeros(0, bool)
        changed = form.read()
        cones, c, h = form.conic.cones, form.conic.c, form.conic.b
        inequalities = slice(cones.zero, cones.linear)
        if (h[inequalities] == -np.inf).any():
            raise BlockError(*INFEASIBLE)
        rows = np.ones(h.size, bool)
        rows[inequalities], rows[form.marked] = ~(h[inequalities] >= _NO_BOUND), False
        q, h, b = c[form.columns], h[rows], form.offset[self._entries]
        _require_finite(c, h, form.offset)
        if changed or not np.array_equal(rows, known):
            zero, nonneg = cones.zero - form.marked.size, int(rows[inequalities].sum())
            P, G, A = form.hessian(), form.rows(rows), form.matrix(self._entries)
            _require_finite(P.data, G.data, A.data)
            cones = replace(cones, zero=zero, nonneg=nonneg)
            self.program = Program(P, q, G, h, cones, A, b, self._smooth(None))
        else:
            smooth = self._smooth(self.program.smooth)
            self.program = replace(self.program, q=q, h=h, b=b, smooth=smooth)
        self._rows, self._version = rows, self._model.version

    def _smooth(self, before: Smooth | None) -> Smooth | None:
        form, split = self._form, self._split
        if not split.placeholders:
            return None
        ends = list(accumulate(argument.size for argument in split.arguments))
        runs = list(zip(split.functions, map(slice, [0, *ends], ends), strict=True))
        terms = Terms(runs, form.conic.c[form.weights])
        C = before.C if before else form.matrix(self._arguments)
        return Smooth(terms, C, form.offset[self._arguments])

    @property
    def constant(self) -> float:
        """Of the cost."""
        return self._form.conic.constant

    def _find_packed(self) -> dict[int, Ints]:
        if not self._packed:
            return {}
        marked = self._form.matrix(self._packed_entries)
        columns = np.full(marked.shape[0], -1)
        columns[np.diff(marked.indptr) > 0] = marked.indices
        parts = np.split(columns, list(accumulate(v.size for v in self._packed)))
        return {v.id: part.reshape(v.shape) for v, part in zip(self._packed, parts, strict=False)}

    def columns(self, variables: list[Any]) -> list[Ints]:
        """For each variable, the column of each entry; −1 for an entry that is always 0."""
        place, packed = np.append(np.cumsum(self._form.columns) - 1, -1), self._packed_columns
        return [
            packed[v.id] if v.id in packed else np.asarray(place[self._form.conic.columns(v)])
            for v in variables
        ]

    def rows(self, constraints: list[Any]) -> list[Ints]:
        """For each linear constraint, the row of each entry; −1 where its bound is infinite."""
        place = np.where(self._rows, np.cumsum(self._rows) - 1, -1)
        return [np.asarray(place[self._form.conic.rows(c)]) for c in constraints]

    @cached_property
    def variable_matrix(self) -> Sparse:
        """X, where `X @ y` is the user's variables, each row by row."""
        by_variable = map(np.ravel, self.columns(self._model.variables))
        columns = np.concatenate([np.zeros(0, np.int64), *by_variable])
        rows = np.flatnonzero(columns >= 0)
        shape = columns.size, self.program.q.size
        return Sparse((np.ones(rows.size), (rows, columns[rows])), shape)

    def way_back(self) -> "WayBack":
        return WayBack(self._form.conic, self._form.columns, self._rows)


@dataclass(frozen=True)
class WayBack:
    """From a solution of a program to one of its model. It holds none of the matrices."""

    conic: ConicForm
    columns: Bools  # those of the conic form that the program has
    rows: Bools

    def invert(self, solution: Solution, cost: float) -> Any:
        """As a cvxpy `Solution`. `cost` is the program's, without its constant."""
        x, z = np.zeros(self.columns.size), np.zeros(self.rows.size)
        x[self.columns], z[self.rows] = solution.y, solution.z
        return self.conic.invert(x, z, cost)


def _require_finite(*arrays: Floats) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("The model holds NaN or infinity: look for a division by zero.")
