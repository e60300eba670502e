"""A block given as a cvxpy model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from coblock.agents.blocks.compiled import Compiled, row_norms
from coblock.agents.blocks.model import Model
from coblock.agents.blocks.proximal import own_matrix, squared_norm
from coblock.agents.blocks.rows import touch
from coblock.agents.oracle import BlockError, Oracle
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.program import Program, Solution, Sparse
from coblock.agents.solver.prox import Solver
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.messages import ProximalKind


class Block(Oracle):
    """A convex `cost` under `constraints`, with an affine expression for each coupling it joins.

    `couples` maps a coupling's name to the expression, or to `Rows(index, expression)`.
    `proximal` is the block's own P for the proximal Jacobian method: a matrix over all its
    variables (in order of creation, each row by row), or a dict from variable to matrix.
    After a solve the variables hold their values, as after cvxpy's own.
    """

    def __init__(
        self,
        cost: Any,
        constraints: Iterable[Any] = (),
        couples: Mapping[str, Any] | None = None,
        *,
        proximal: Any = None,
    ) -> None:
        try:
            self._model = model = Model(cost, constraints, couples)
            self.touches = tuple(
                touch(name, expression.shape, model.rows[name], row_norms(expression))
                for name, expression in model.coupled.items()
            )
            self._own = None if proximal is None else own_matrix(proximal, model.variables)
        except InputError as mistake:
            self.mistake = mistake
            return
        self._cache = _Cache(model)
        self._cost: float | None = None
        self._restored: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations do not pickle.
        return self.__dict__ | ({} if self.mistake else {"_cache": _Cache(self._model)})

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        self._model.assign(parameters)
        if self._model.refresh():
            self._cache = _Cache(self._model)

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        cache = self._cache
        solution = _solve(cache.prox, target, rho, accuracy)
        cache.last = cache.plain, solution
        return cache.prox.entries(solution)

    def prox_in_metric(self, target: Floats, root: Floats, accuracy: float) -> Floats:
        """The entries at `argmin f(x) + ½‖root @ (A x + b − target)‖²`."""
        cache, program = self._cache, self._cache.plain.program
        if cache.metric is None or cache.metric[0] is not root:
            turned = replace(program, A=Sparse(root @ program.A), b=root @ program.b)
            cache.metric = root, Solver(turned)
        solution = _solve(cache.metric[1], root @ target, np.ones(target.size), accuracy)
        cache.last = cache.plain, solution
        return program.entries(solution.y)

    def prox_near(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        kind: ProximalKind,
        weight: float,
        anchor: Floats | None,
    ) -> tuple[Floats, Floats, float]:
        cache = self._cache
        compiled = cache.with_variables
        if cache.near is None or (cache.near.kind, cache.near.weight) != (kind, weight):
            matrix = weight * self._proximal_matrix(kind)
            curvature = compiled.program.P + compiled.X.T @ matrix @ compiled.X
            solver = Solver(replace(compiled.program, P=Sparse(curvature)))
            cache.near = _Near(kind, weight, matrix, solver)
        matrix, solver = cache.near.matrix, cache.near.solver
        centre = np.zeros(matrix.shape[0]) if anchor is None else anchor
        solution = _solve(solver, target, rho, accuracy, compiled.X.T @ (matrix @ centre))
        cache.last = compiled, solution
        x = compiled.X @ solution.y
        return solver.entries(solution), x, max(float((x - centre) @ (matrix @ (x - centre))), 0.0)

    def _proximal_matrix(self, kind: ProximalKind) -> Sparse:
        if kind == "own":
            if self._own is None:
                raise InputError("It has no proximal matrix of its own: give Block(proximal=...).")
            return self._own
        size = self._cache.with_variables.X.shape[0]
        scale = self._cache.squared_norm if kind == "norm" else 1.0
        return Sparse((np.full(size, scale), (np.arange(size),) * 2), shape=(size, size))

    def nearest(self, target: Floats, rho: Floats) -> Floats:
        solver = self._cache.nearest
        return solver.entries(_solve(solver, target, rho, 0.0))

    def project(self, vector: Floats, rho: Floats) -> Floats:
        solver = self._cache.project
        return solver.entries(_solve(solver, vector, rho, 0.0))

    def last_answer(self) -> object:
        return self._cache.last

    def restore(self, answer: object) -> None:
        self._restored = [answer]

    def settle(self, solved: bool) -> Payload:
        self._cost = None
        answer = self._restored.pop() if self._restored else self._cache.last
        if not solved or answer is None:
            self._model.clear()
            return {}
        compiled, solution = answer
        self._cost = compiled.publish(solution)
        return self._model.values()

    def objective(self) -> float | None:
        return self._cost

    def variable_ids(self) -> Mapping[int, str]:
        return {variable.id: variable.name() for variable in self._model.variables}


def _solve(
    solver: Solver, target: Floats, rho: Floats, accuracy: float, pull: Floats | None = None
) -> Solution:
    try:
        return solver.solve(target, rho, accuracy, pull)
    except SolverError as error:
        raise BlockError(str(error), error.kind) from None


@dataclass(frozen=True)
class _Near:
    kind: ProximalKind
    weight: float
    matrix: Sparse
    solver: Solver


class _Cache:
    """All that follows from the parameters' present values, each part built when first needed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.near: _Near | None = None
        self.metric: tuple[Floats, Solver] | None = None
        self.last: tuple[Compiled, Solution] | None = None

    @cached_property
    def plain(self) -> Compiled:
        return Compiled(self._model)

    @cached_property
    def with_variables(self) -> Compiled:
        return Compiled(self._model, with_variables=True)

    @cached_property
    def squared_norm(self) -> float:
        return squared_norm(self.with_variables.program.A, self.with_variables.X)

    @cached_property
    def prox(self) -> Solver:
        return Solver(self.plain.program)

    @cached_property
    def nearest(self) -> Solver:
        return Solver(Compiled(self._model, with_cost=False).program)

    @cached_property
    def project(self) -> Solver:
        return Solver(Program.free(self.plain.program.A))
