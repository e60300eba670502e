"""A block given as a cvxpy model."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.compiled import coupling_matrix
from coblock.agents.blocks.compiled_prox import CompiledProx
from coblock.agents.blocks.cvxpy_prox import CvxpyProx, solver_name
from coblock.agents.blocks.model import Model
from coblock.agents.blocks.proximal import own_matrix, squared_norm
from coblock.agents.blocks.rows import touch
from coblock.agents.oracle import BlockError, Oracle
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.program import Program, Sparse
from coblock.agents.solver.prox import Solver
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import ProximalKind, Touch


class _Answer(Protocol):
    def magnitudes(self) -> Floats:
        """The size of the terms that each entry adds up."""

    def publish(self) -> float:
        """Write the values and dual values into the user's objects, and return the cost."""


class Block(Oracle):
    """A convex `cost` under `constraints`, with an affine expression for each coupling it joins.

    `couples` maps a coupling's name to the expression, or to `Rows(index, expression)`.
    `solver` names an installed cvxpy solver to use in place of the built-in methods.
    `proximal` is the block's own P for the proximal Jacobian method: a matrix over all its
    variables (in order of creation, each row by row), or a dict from variable to matrix.
    After a solve the variables and constraints hold their values, as after cvxpy's own.
    """

    def __init__(
        self,
        cost: Any,
        constraints: Iterable[Any] = (),
        couples: Mapping[str, Any] | None = None,
        *,
        solver: str | None = None,
        proximal: Any = None,
    ) -> None:
        try:
            self._model = model = Model(cost, constraints, couples)
            for name, expression in model.coupled.items():
                touch(name, expression.shape, model.rows[name])
            self._own = None if proximal is None else own_matrix(proximal, model.variables)
            self._solver = None if solver is None else solver_name(solver)
        except InputError as mistake:
            self.mistake = mistake
            return
        self._cache = _Cache(model, self._solver)
        self._cost: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations do not pickle.
        return self.__dict__ | (
            {} if self.mistake else {"_cache": _Cache(self._model, self._solver)}
        )

    @cached_property
    def touches(self) -> tuple[Touch, ...]:  # type: ignore[override]
        """Worked out by the agent that hosts the block, from the model as compiled there."""
        if self.mistake:
            return ()
        model = self._model
        return tuple(
            touch(name, expression.shape, model.rows[name], norms)
            for (name, expression), norms in zip(
                model.coupled.items(), self._row_norms(), strict=True
            )
        )

    def _row_norms(self) -> list[Floats | None]:
        """Of each coupled expression's A. None if they are all 1, or are not known yet."""
        expressions = list(self._model.coupled.values())
        if all(isinstance(expression, cp.Variable) for expression in expressions):
            return [None] * len(expressions)
        with suppress(InputError, BlockError):  # raised again by the first question
            norms = _norms(self._cache.plain.compiled().program.A)
            return [*np.split(norms, list(accumulate(e.size for e in expressions))[:-1])]
        found: list[Floats | None] = [None] * len(expressions)
        for position, expression in enumerate(expressions):
            if all(parameter.value is not None for parameter in expression.parameters()):
                with suppress(InputError):
                    found[position] = _norms(coupling_matrix(expression))
        return found

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        self._model.assign(parameters)
        self._model.refresh()
        cache = self._cache
        if cache.version != self._model.version:
            cache.version, cache.last = self._model.version, None
            cache.proximal = cache.squared_norm = cache.projection = None
        cache.restored.clear()

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        cache = self._cache
        cache.last, entries, _ = (cache.named or cache.plain).solve(target, rho, accuracy)
        return entries

    def prox_in_metric(self, target: Floats, root: Floats, accuracy: float) -> Floats:
        """The entries at `argmin f(x) + ½‖root @ (A x + b − target)‖²`.

        Pass the same array as `root` for as long as it does not change.
        """
        cache, rho = self._cache, np.ones(target.size)
        cache.last, entries, _ = (cache.named or cache.plain).solve(target, rho, accuracy, root)
        return entries

    def prox_jacobian(self, target: Floats, root: Floats, smoothing: float) -> Floats | None:
        """The derivative of `root @ prox_in_metric` by `root @ target`, or None if it is not had.

        Corners are rounded by a barrier on the constraints, whose weight `smoothing` is a cost. It
        is symmetric, with eigenvalues in [0, 1] to about 1e-3. Ask just after a prox near `target`.
        """
        solver = None if self._solver else self._cache.plain.last_solver
        return solver.jacobian(target, root, smoothing) if solver else None

    def rounding(self) -> Floats:
        """By entry, `eps (|A| |x| + |b|)` at the last answer."""
        last, size = self._cache.last, sum(part.size for part in self._model.coupled.values())
        return np.finfo(float).eps * last.magnitudes() if last else np.zeros(size)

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
        if cache.proximal is None or cache.proximal[:2] != (kind, weight):
            cache.proximal = kind, weight, weight * self._proximal_matrix(kind)
        matrix, prox = cache.proximal[2], cache.named or cache.with_variables
        centre = np.zeros(matrix.shape[0]) if anchor is None else anchor
        cache.last, entries, x = prox.solve(target, rho, accuracy, None, (matrix, centre))
        return entries, x, max(float((x - centre) @ (matrix @ (x - centre))), 0.0)

    def _proximal_matrix(self, kind: ProximalKind) -> Sparse:
        if kind == "own":
            if self._own is None:
                raise InputError("It has no proximal matrix of its own: give Block(proximal=...).")
            return self._own
        cache, size = self._cache, sum(variable.size for variable in self._model.variables)
        if kind == "norm" and cache.squared_norm is None:
            compiled = cache.with_variables.compiled()
            cache.squared_norm = squared_norm(compiled.program.A, compiled.X)
        scale = cache.squared_norm if kind == "norm" else 1.0
        return Sparse((np.full(size, scale), (np.arange(size),) * 2), shape=(size, size))

    def nearest(self, target: Floats, rho: Floats) -> Floats:
        return self._cache.without_cost.solve(target, rho, 0.0)[1]

    def project(self, vector: Floats, rho: Floats) -> Floats:
        cache = self._cache
        cache.projection = cache.projection or Solver(
            Program.free(cache.plain.compiled().program.A)
        )
        try:
            return cache.projection.entries(cache.projection.solve(vector, rho, 0.0))
        except SolverError as error:
            raise BlockError(str(error), error.kind) from None

    def last_answer(self) -> object:
        """A reference to the last prox's solution, for `restore`."""
        return self._cache.last

    def restore(self, answer: object) -> None:
        """Make the next `settle` publish `answer`, whatever a prox finds in the meantime."""
        self._cache.restored[:] = [answer]

    def settle(self, solved: bool) -> Payload:
        cache, self._cost = self._cache, None
        answer = cache.restored.pop() if cache.restored else cache.last
        if not solved or answer is None:
            self._model.clear()
            return {}
        self._cost = answer.publish()
        return self._model.values()

    def objective(self) -> float | None:
        return self._cost

    def duals(self) -> list[Any]:
        return self._model.duals()

    def variable_ids(self) -> Mapping[int, str]:
        return {variable.id: variable.name() for variable in self._model.variables}


def _norms(A: Sparse) -> Floats:
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    return np.sqrt(np.bincount(rows, A.data**2, A.shape[0]))


class _Cache:
    """All that a block remembers, each part built when first needed."""

    def __init__(self, model: Model, solver: str | None) -> None:
        self._model, self.version = model, model.version
        self.named = CvxpyProx(model, solver) if solver else None
        self.last: _Answer | None = None
        self.restored: list[Any] = []
        # These hold for one version of the parameters.
        self.proximal: tuple[ProximalKind, float, Sparse] | None = None
        self.squared_norm: float | None = None
        self.projection: Solver | None = None

    @cached_property
    def plain(self) -> CompiledProx:
        return CompiledProx(self._model)

    @cached_property
    def with_variables(self) -> CompiledProx:
        return CompiledProx(self._model, with_variables=True)

    @cached_property
    def without_cost(self) -> CompiledProx:
        return CompiledProx(self._model, with_cost=False)
