"""A block given as a cvxpy model."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.modelling.compiled import Compiled, coupling_matrix
from coblock.agents.blocks.modelling.model import Model
from coblock.agents.blocks.modelling.named_solver import NamedSolution, NamedSolver, solver_name
from coblock.agents.blocks.program_block import ProgramBlock, ProximalTerm
from coblock.agents.blocks.proximal import own_matrix
from coblock.agents.blocks.rows import touch
from coblock.agents.oracle import BlockError
from coblock.agents.solver.batch.programs import ProgramStack
from coblock.agents.solver.program import Program, Solution, Sparse
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import Touch


class Block(ProgramBlock):
    """One party's part of a problem, as a cvxpy model.

    After a solve its variables and constraints hold their values, as after cvxpy's own. A mistake
    in the model is raised as an `InputError` when the block is put to work, under its name.

    Args:
        `cost`: a convex scalar expression, a number, `cvxpy.Minimize` or `cvxpy.Maximize`.
        `constraints`: its own convex constraints.
        `couples`: for each coupling that it joins, by name, the affine expression that it puts in,
            or `Rows(index, expression)`.
        `solver`: the name of an installed cvxpy solver, to use in place of the built-in methods.
        `proximal`: its own P for the proximal Jacobian method: a matrix over all its variables (in
            order of creation, each row by row), or a dict from variable to matrix.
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
            self._own_matrix = None if proximal is None else own_matrix(proximal, model.variables)
            self.solver = None if solver is None else solver_name(solver)
        except InputError as mistake:
            self.mistake = mistake

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations do not pickle, and all of this is made again when it is needed.
        dropped = "_remembered", "_last", "_restored", "_compiled", "_domain", "_named"
        return {name: value for name, value in vars(self).items() if name not in dropped}

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled.of(self._model)

    @cached_property
    def _domain(self) -> Compiled:
        return Compiled.without_cost(self._model)

    @cached_property
    def _named(self) -> NamedSolver:
        assert self.solver
        return NamedSolver(self._model, self.solver)

    @property
    def program(self) -> Program:
        return self._compiled.current()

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
            norms = _norms(self.program.A)
            return [*np.split(norms, list(accumulate(e.size for e in expressions))[:-1])]
        found: list[Floats | None] = [None] * len(expressions)
        for position, expression in enumerate(expressions):
            if all(parameter.value is not None for parameter in expression.parameters()):
                with suppress(InputError):
                    found[position] = _norms(coupling_matrix(expression))
        return found

    def forget(self) -> None:
        super().forget()
        vars(self).pop("_named", None)  # a named solver keeps its warm start in the cvxpy problem

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        version = self._model.version
        self._model.assign(parameters)
        self._model.refresh()
        if version != self._model.version:
            self._data_changed()
        super().prepare(parameters)

    def _minimise(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        root: Floats | None = None,
        term: ProximalTerm | None = None,
    ) -> tuple[Solution, Floats, Floats | None]:
        if not self.solver:
            return super()._minimise(target, rho, accuracy, root, term)
        try:
            return self._named.solve(target, rho, root, term)
        except BlockError as error:
            if error.kind not in ("infeasible", "unbounded"):
                raise
            super()._minimise(target, rho, accuracy, root, term)  # raises that, if it can prove it
            reason = f"its solver, {self.solver}, wrongly found it {error.kind}: leave `solver` out"
            raise BlockError(reason, "numerical") from None

    def stacked(self) -> tuple[ProgramStack, int] | None:
        return None if self.solver else super().stacked()

    def _variable_matrix(self) -> Sparse:
        return self._compiled.variable_matrix

    def _without_cost(self) -> Program:
        # The cones of a cost such as 1/x would leave the edge of its domain out of reach.
        return super()._without_cost() if self.program.polyhedral else self._domain.current()

    def rounding(self) -> Floats | None:
        if isinstance(self._last, NamedSolution):
            return np.finfo(float).eps * np.abs(self._last.y)
        return super().rounding()

    def _publish(self, solution: Solution | None) -> tuple[Payload, float | None]:
        if solution is None:
            self._model.clear()
            return {}, None
        if isinstance(solution, NamedSolution):
            found = solution.found
        else:
            found = self._compiled.way_back().invert(solution, _cost_at(self.program, solution.y))
        cost = self._model.publish(found)
        return self._model.values(), cost

    def duals(self) -> list[Any]:
        return self._model.duals()

    def variable_ids(self) -> Mapping[int, str]:
        return {variable.id: variable.name() for variable in self._model.variables}


def _cost_at(program: Program, y: Floats) -> float:
    cost = float(y @ (program.P @ y / 2 + program.q))
    if smooth := program.smooth:
        cost += smooth.terms.value(smooth.C @ y + smooth.d)
    return cost


def _norms(A: Sparse) -> Floats:
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    return np.sqrt(np.bincount(rows, A.data**2, A.shape[0]))
