"""A compiled model's prox, by the methods of `agents.solver`."""

from dataclasses import replace

import numpy as np

from coblock.agents.blocks.compiled import Compiled, CompiledAnswer
from coblock.agents.blocks.model import Model
from coblock.agents.blocks.smooth_terms import split_cost
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import UNBOUNDED
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.prox import Solver
from coblock.protocols.arrays import Floats


class _Form:
    """One compilation of a model, and its solver for the penalty that was last asked for."""

    def __init__(self, compiled: Compiled, version: int) -> None:
        self.compiled, self.version = compiled, version
        self.last_solver: Solver | None = None
        self._program = compiled.program
        self._proximal: Sparse | None = None
        # That of a full metric outlasts the stopping test's questions, which have a diagonal one.
        self._in_metric: Solver | None = None

    def solver(self, root: Floats | None, proximal: Sparse | None) -> Solver:
        solver, program = self.last_solver, self.compiled.program
        same = solver is not None and solver.root is root and proximal is self._proximal
        if solver and same and program is self._program:
            return solver
        if program is not self._program or proximal is not self._proximal:
            self._in_metric = None
        self._program, self._proximal = program, proximal
        if self._in_metric and self._in_metric.root is root:
            self.last_solver = self._in_metric
            return self._in_metric
        if proximal is not None:
            X = self.compiled.X
            program = replace(program, P=Sparse(program.P + X.T @ proximal @ X))
        self.last_solver = (
            solver.updated(program) if solver and same else Solver(program, root, solver)
        )
        if root is not None:
            self._in_metric = self.last_solver
        return self.last_solver


class CompiledProx:
    """Compiles when first asked, and follows the model's parameters.

    Smooth terms of the cost are kept as they are. Only if that fails is the model compiled again,
    with cones for them.
    """

    def __init__(self, model: Model, with_cost: bool = True, with_variables: bool = False) -> None:
        self._model, self._options = model, (with_cost, with_variables)
        self._split = split_cost(model.cost, model.conditions) if with_cost else None
        self._forms: dict[bool, _Form] = {}
        self.last_solver: Solver | None = None  # of the last answer

    def compiled(self) -> Compiled:
        return self._form(self._split is not None).compiled

    def _form(self, smooth: bool) -> _Form:
        model = self._model
        if smooth not in self._forms:
            compiled = Compiled(model, self._split if smooth else None, *self._options)
            if smooth and not compiled.smooth_terms_hold:
                self._split = None
                return self._form(False)
            self._forms[smooth] = _Form(compiled, model.version)
        form = self._forms[smooth]
        if form.version != model.version:
            form.compiled.update()
            form.version = model.version
        return form

    def solve(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        root: Floats | None = None,
        proximal: tuple[Sparse, Floats] | None = None,
    ) -> tuple[CompiledAnswer, Floats, Floats]:
        """The answer, its entries, and with a `proximal` matrix and centre, the variables."""
        try:
            try:
                form = self._form(self._split is not None)
                found = _solve(form, target, rho, accuracy, root, proximal)
            except SolverError:
                if self._split is None:
                    raise
                smooth, form = form.last_solver, self._form(False)
                found = _solve(form, target, rho, accuracy, root, proximal)
                if smooth and smooth.falls_slowly():
                    raise BlockError(*UNBOUNDED) from None
        except SolverError as error:
            raise BlockError(str(error), error.kind) from None
        self.last_solver = form.last_solver
        return found


def _solve(
    form: _Form,
    target: Floats,
    rho: Floats,
    accuracy: float,
    root: Floats | None,
    proximal: tuple[Sparse, Floats] | None,
) -> tuple[CompiledAnswer, Floats, Floats]:
    compiled, solver = form.compiled, form.solver(root, proximal[0] if proximal else None)
    pull = compiled.X.T @ (proximal[0] @ proximal[1]) if proximal else None
    solution = solver.solve(target, rho, accuracy, pull)
    variables = compiled.X @ solution.y if proximal else np.zeros(0)
    return compiled.answer(solution), solver.entries(solution), variables
