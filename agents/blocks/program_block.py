"""The block over a compiled program, which serves both `Block` and `split`. It needs no cvxpy."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from coblock.agents.blocks.program_solver import ProgramSolver
from coblock.agents.blocks.proximal import squared_norm
from coblock.agents.blocks.reformulations import without_cost
from coblock.agents.oracle import Oracle
from coblock.agents.solver.batch.programs import ProgramStack
from coblock.agents.solver.program import Program, Solution, Sparse
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import ProximalKind

_Purpose = Literal["prox", "proximal", "nearest", "project"]


@dataclass(frozen=True)
class ProximalTerm:
    """`½‖x − centre‖²` in the norm of `matrix`, over the block's variables."""

    matrix: Sparse
    centre: Floats


class _Cache:
    """All that a block remembers beside its last answer, each part built when first needed."""

    def __init__(self) -> None:
        self.solvers: dict[_Purpose, ProgramSolver] = defaultdict(ProgramSolver)
        self.forget_data()

    def forget_data(self) -> None:
        self.programs: dict[_Purpose, Program] = {}
        self.proximal: tuple[ProximalKind, float, Sparse] | None = None
        self.squared_norm: float | None = None


class ProgramBlock(Oracle):
    """A subclass gives `program`, `touches`, and the way from a solution to its user's terms."""

    # The defaults stand on the class, since a process may host 100,000 blocks.
    _remembered: _Cache | None = None
    _last: Solution | None = None
    _restored: tuple[Solution | None, ...] = ()
    _cost: float | None = None
    _verified = True
    _own_matrix: Sparse | None = None

    @property
    @abstractmethod
    def program(self) -> Program:
        """At the parameters' present values. It is the same object until they change."""

    @abstractmethod
    def _publish(self, solution: Solution | None) -> tuple[Payload, float | None]:
        """The block's variables by name, and its cost. None withdraws an earlier solution."""

    def _variable_matrix(self) -> Sparse:
        """X, where `X @ y` is the x of a proximal term."""
        return Sparse(sparse.eye_array(self.program.q.size))

    def _without_cost(self) -> Program:
        return without_cost(self.program)

    @property
    def _cache(self) -> _Cache:
        self._remembered = self._remembered or _Cache()
        return self._remembered

    def _data_changed(self) -> None:
        self._last = None
        self._cache.forget_data()

    def forget(self) -> None:
        self._remembered = self._last = self._cost = None
        self._verified = True

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        self._restored = ()

    def stacked(self) -> tuple[ProgramStack, int] | None:
        """A stack that holds its program, and its number there. None if it must be asked itself."""
        return ProgramStack.of(self.program), 0

    def keep(self, solution: Solution) -> None:
        """Take `solution` as the answer to the last prox, wherever it was found."""
        self._last, self._verified = solution, solution.checked

    def _minimise(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        root: Floats | None = None,
        term: ProximalTerm | None = None,
    ) -> tuple[Solution, Floats, Floats | None]:
        """The solution, its entries, and with a proximal term, its x."""
        cache, program = self._cache, self.program
        if term is None:
            return *cache.solvers["prox"].solve(program, target, rho, accuracy, root), None
        X = self._variable_matrix()
        if "proximal" not in cache.programs:
            P = Sparse(program.P + X.T @ term.matrix @ X)
            cache.programs["proximal"] = replace(program, P=P)
        shift, program = X.T @ (term.matrix @ term.centre), cache.programs["proximal"]
        found, entries = cache.solvers["proximal"].solve(
            program, target, rho, accuracy, None, shift
        )
        return found, entries, X @ found.y

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        found, entries, _ = self._minimise(target, rho, accuracy)
        self.keep(found)
        return entries

    def prox_in_metric(self, target: Floats, root: Floats, accuracy: float) -> Floats:
        """The entries at `argmin f(x) + ½‖root @ (A x + b − target)‖²`.

        Pass the same array as `root` for as long as it does not change.
        """
        found, entries, _ = self._minimise(target, np.ones(target.size), accuracy, root)
        self.keep(found)
        return entries

    def prox_jacobian(self, target: Floats, root: Floats, smoothing: float) -> Floats | None:
        """The derivative of `root @ prox_in_metric` by `root @ target`, or None if it is not had.

        Corners are rounded by a barrier on the constraints, whose weight `smoothing` is a cost. It
        is symmetric, with eigenvalues in [0, 1] to about 1e-3. Ask just after a prox near `target`.
        """
        solver = self._cache.solvers["prox"].last_solver
        return solver.jacobian(target, root, smoothing) if solver else None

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
            cache.programs.pop("proximal", None)
        matrix = cache.proximal[2]
        centre = np.zeros(matrix.shape[0]) if anchor is None else anchor
        found, entries, x = self._minimise(
            target, rho, accuracy, None, ProximalTerm(matrix, centre)
        )
        assert x is not None
        self.keep(found)
        return entries, x, max(float((x - centre) @ (matrix @ (x - centre))), 0.0)

    def _proximal_matrix(self, kind: ProximalKind) -> Sparse:
        if kind == "own":
            if self._own_matrix is None:
                raise InputError("It has no proximal matrix of its own: give Block(proximal=...).")
            return self._own_matrix
        cache, X = self._cache, self._variable_matrix()
        if kind == "norm" and cache.squared_norm is None:
            cache.squared_norm = squared_norm(self.program.A, X)
        scale = cache.squared_norm if kind == "norm" else 1.0
        return Sparse(sparse.diags_array(np.full(X.shape[0], scale)))

    def nearest(self, target: Floats, rho: Floats) -> Floats:
        cache = self._cache
        if "nearest" not in cache.programs:
            cache.programs["nearest"] = self._without_cost()
        found, entries = cache.solvers["nearest"].solve(cache.programs["nearest"], target, rho, 0.0)
        self._verified = found.checked
        return entries

    def project(self, vector: Floats, rho: Floats) -> Floats:
        cache = self._cache
        if "project" not in cache.programs:
            cache.programs["project"] = Program.free(self.program.A)
        return cache.solvers["project"].solve(cache.programs["project"], vector, rho, 0.0)[1]

    def verified(self) -> bool:
        return self._verified

    def rounding(self) -> Floats | None:
        """By entry, `eps (|A| |x| + |b|)` at the last answer."""
        if self._last is None:
            return None
        A, b = self.program.A, self.program.b
        terms = np.abs(A.data * self._last.y[A.indices])
        sums = np.bincount(np.repeat(np.arange(b.size), np.diff(A.indptr)), terms, b.size)
        rounding: Floats = np.finfo(float).eps * (sums + np.abs(b))
        return rounding

    def last_answer(self) -> object:
        """A reference to the last prox's solution, for `restore`."""
        return self._last

    def restore(self, answer: object) -> None:
        """Make the next `settle` publish `answer`, whatever a prox finds in the meantime."""
        assert answer is None or isinstance(answer, Solution)
        self._restored = (answer,)

    def answer_to_settle(self) -> Solution | None:
        return self._restored[0] if self._restored else self._last

    def settle(self, solved: bool) -> Payload:
        answer, self._restored = self.answer_to_settle(), ()
        values, self._cost = self._publish(answer if solved else None)
        return values

    def objective(self) -> float | None:
        return self._cost
