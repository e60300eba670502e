"""`split`, and the way from the blocks' answers back into the user's problem."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution as CvxpySolution

from coblock.agents.blocks.model import dense
from coblock.agents.loading import Source
from coblock.agents.oracle import BlockError
from coblock.agents.solver.program import Solution
from coblock.coordinator.problem.couplings import AtLeast, AtMost, Coupling, Equals
from coblock.coordinator.result import RunResult
from coblock.coordinator.status import Status
from coblock.protocols.errors import InputError
from coblock.splitting.blame import explanation, quote
from coblock.splitting.part import Part
from coblock.splitting.partition import Partition
from coblock.splitting.source import SplitSource
from coblock.splitting.stated import WholeModel

_LINEAR = cp.constraints.Inequality, cp.constraints.Equality, cp.NonNeg, cp.NonPos, cp.Zero
_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.ROUND_LIMIT: cp.USER_LIMIT,
    Status.TIME_LIMIT: cp.USER_LIMIT,
}


def split(
    problem: Any, coupling: Any, *, max_blocks: int | None = None
) -> tuple[dict[str, Source], dict[str, Coupling]]:
    """The blocks that a cvxpy `problem` falls into without the constraints in `coupling`.

    `coupling` is a list of the problem's own constraints, or a dict of them by name. After
    `coblock.solve(blocks, couplings)` the problem holds its solution, as after cvxpy's own solve.
    `max_blocks` joins neighbouring blocks until there are no more than that.
    """
    whole = Whole(problem, coupling, max_blocks)
    return whole.blocks(), whole.couplings


class Whole:
    """A problem that has been split. A session that has any of its blocks reports back to it."""

    def __init__(self, problem: Any, coupling: Any, max_blocks: int | None) -> None:
        if not isinstance(problem, cp.Problem):
            raise InputError(f"split takes a cvxpy Problem, not {type(problem).__name__}.")
        if max_blocks is not None and not (isinstance(max_blocks, Integral) and max_blocks > 1):
            raise InputError(f"max_blocks must be a whole number from 2, not {max_blocks!r}.")
        named = _by_name(problem, coupling)
        self._problem, model = problem, WholeModel(problem.objective, problem.constraints, named)
        try:
            self.partition = partition = Partition(model, max_blocks)
        except BlockError:
            raise InputError("A constraint has an infinite bound that nothing can meet.") from None
        if partition.count < 2:
            raise InputError(f"The problem does not split: {explanation(problem, named)}")
        self._names = partition.names()
        self._parameters = [(parameter, dense(parameter.value)) for parameter in model.parameters]
        self.couplings: dict[str, Coupling] = {}
        for rows in partition.named:
            if (live := partition.live[rows.rows]).any():
                c = np.where(live, partition.program.h[rows.rows], 0.0 if rows.equality else np.inf)
                kind = Equals if rows.equality else AtMost if rows.sign > 0 else AtLeast
                self.couplings[rows.name] = kind(rows.sign * c + 0.0)

    def blocks(self) -> dict[str, Source]:
        return {name: SplitSource(self, number) for number, name in enumerate(self._names)}

    def part(self, number: int) -> Part:
        return self.partition.part(number)

    def check(self) -> None:
        """Refuse to solve with numbers that the user has since replaced."""
        for parameter, value in self._parameters:
            if not np.array_equal(dense(parameter.value), value):
                raise InputError(
                    f"Parameter {parameter.name()!r} has changed since the problem was split: "
                    "split it again."
                )

    def unpack(self, result: RunResult) -> None:
        """Set the problem's status and value, its variables, and its constraints' dual values."""
        problem, status = self._problem, _STATUSES.get(result.status, cp.SOLVER_ERROR)
        sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        value = {cp.INFEASIBLE: sense * np.inf, cp.UNBOUNDED: -sense * np.inf}.get(status)
        if value is None and all(name in result.duals for name in self._names):
            with np.errstate(all="ignore"):
                self.partition.model.publish(self.partition.stated.invert(self._solution(result)))
                value = float(problem.objective.value)
            if not np.isfinite(value) and result.objective is not None:
                value = sense * result.objective  # a hair outside the cost's domain
        else:
            self.partition.model.clear()
        # `Problem.unpack` takes neither a limit without values nor a failure.
        problem._status, problem._value = status, value
        problem._solution = CvxpySolution(status, value, {}, {}, {})
        problem._solver_stats = SolverStats("coblock", result.seconds, None, result.rounds, result)

    def _solution(self, result: RunResult) -> Solution:
        """The columns that cvxpy added are left at 0, since nothing reads them."""
        partition = self.partition
        y, z = np.zeros(partition.program.q.size), np.zeros(partition.program.h.size)
        for number, name in enumerate(self._names):
            z[partition.rows[number]] = result.duals[name][0]
            for variable, columns in partition.variables(number).items():
                y[columns] = result.solutions[name][variable]
        for named in partition.named:
            if named.name in result.prices:
                live = partition.live[named.rows]
                z[named.rows[live]] = -named.sign * np.asarray(result.prices[named.name])[live]
        return Solution(y, z)


def _by_name(problem: Any, coupling: Any) -> dict[str, Any]:
    positions = {constraint.id: i for i, constraint in enumerate(problem.constraints)}
    named: dict[str, Any] = {}
    seen = set()
    for name, constraint in _listed(coupling, None):
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"coupling takes cvxpy constraints, not {type(constraint).__name__}.")
        if constraint.id not in positions:
            raise InputError(
                f"The coupling {quote(constraint)} is not among the problem's constraints. "
                "Keep it in a variable, and give that same object to both."
            )
        if not isinstance(constraint, _LINEAR):
            raise InputError(
                f"The coupling {quote(constraint)} is a cone. Only ==, <= and >= can couple."
            )
        if constraint.id not in seen:
            seen.add(constraint.id)
            place = f"constraints[{positions[constraint.id]}]"
            name = name or getattr(constraint, "label", None) or place
            named[f"{name}, {place}" if name in named else name] = constraint
    if not named:
        raise InputError("Name the constraints that tie the parties together: coupling=[...].")
    if not any(constraint.variables() for constraint in named.values()):
        raise InputError("The coupling constraints hold no variable.")
    return named


def _listed(given: Any, name: str | None) -> Iterator[tuple[str | None, Any]]:
    if isinstance(given, Mapping):
        for key, entry in given.items():
            yield from _listed(entry, str(key))
    elif isinstance(given, list | tuple | set | Iterator):
        for position, entry in enumerate(given):
            yield from _listed(entry, name and f"{name}[{position}]")
    elif given is not None:
        yield name, given
