"""A geometric program, split in the logarithms of its variables, and its solution's way back."""

from typing import Any

import numpy as np

from coblock.agents.blocks.cvxpy_adapter.geometric import in_logarithms
from coblock.agents.blocks.cvxpy_adapter.results import write_duals, write_values
from coblock.agents.blocks.modelling import checks
from coblock.protocols.errors import InputError


def refuse_as_geometric(problem: Any) -> None:
    if not problem.is_dcp() and problem.is_dgp():
        raise InputError(
            "The problem is not convex by cvxpy's rules (DCP), but it is a geometric program: "
            "pass gp=True."
        )


class GeometricProgram:
    def __init__(self, problem: Any) -> None:
        for variable in problem.variables():
            checks.variable(variable)
        for parameter in problem.parameters():
            if parameter.value is None:
                raise InputError(f"Parameter {parameter.name()!r} has no value.")
        parts = [("The objective", problem.objective)]
        parts += [(f"constraints[{i}]", c) for i, c in enumerate(problem.constraints)]
        for place, part in parts:
            if not part.is_dgp():
                raise InputError(
                    f"{place} is not log-log convex by cvxpy's rules (DGP), as gp=True needs: "
                    f"see {checks.quote(_culprit(part))}."
                )
        self._problem, self._logs = problem, in_logarithms(problem)
        self.convex, logs = self._logs.problem, self._logs.variables
        self.names = {logs[v.id].id: f"log {v.name()}" for v in problem.variables()}

    def restated(self, coupling: dict[str, Any]) -> dict[str, Any]:
        return {name: self._logs.constraints[c.id] for name, c in coupling.items()}

    def derived(self) -> dict[str, Any]:
        """The constraints that stand for a term such as `pf_eigenvalue`, which may be shared."""
        written = {constraint.id for constraint in self._logs.constraints.values()}
        added = [
            constraint for constraint in self.convex.constraints if constraint.id not in written
        ]
        return {f"derived constraints[{number}]": c for number, c in enumerate(added)}

    def publish(self, value: float | None) -> float | None:
        """From the convex problem's variables, dual values and value, to the user's."""
        problem, logs = self._problem, self._logs
        values = [(v, logs.variables[v.id].value) for v in problem.variables()]
        write_values([(v, None if log is None else np.exp(log)) for v, log in values])
        write_duals([(c, logs.constraints[c.id].dual_value) for c in problem.constraints])
        return None if value is None else float(np.exp(value))


def _culprit(node: Any) -> Any:
    """The smallest part that breaks the rules."""
    while inner := [argument for argument in node.args if not argument.is_dgp()]:
        node = inner[0]
    return node
