"""The user's cvxpy objects, checked."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.cvxpy_adapter.results import write_duals, write_values
from coblock.agents.blocks.modelling import checks
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError, suggestion

_WHOLE = object()


class Model:
    """A block's model or, with `couples` left out, a whole problem."""

    def __init__(self, cost: Any, constraints: Any, couples: Any = _WHOLE) -> None:
        self.cost = checks.cost(cost)
        self.constraints = checks.constraints(constraints)
        self.sides = {c.id: sides for c in self.constraints if (sides := _two_sides(c))}
        # What is compiled. cvxpy would give each |x| ≤ c a variable that nothing determines.
        self.conditions = [part for c in self.constraints for part in self.sides.get(c.id, [c])]
        self.coupled, self.rows = ({}, {}) if couples is _WHOLE else checks.couples(couples)
        parts = [part for _, part in self._parts()]
        self.variables = _in_order(v for part in parts for v in part.variables())
        for variable in self.variables:
            checks.variable(variable)
        self.parameters = _in_order(p for part in parts + self.variables for p in part.parameters())
        constants = [(at, *found) for at, part in self._parts() for found in checks.constants(part)]
        for constant in constants:
            checks.numbers(*constant)
        self._changing = [constant for constant in constants if constant[1].parameters()]
        self._seen: list[Any] | None = None
        self.version = 0  # counts the changes of the parameters' values

    def _parts(self) -> Iterator[tuple[str, Any]]:
        yield "The cost", self.cost
        for position, constraint in enumerate(self.constraints):
            yield f"constraints[{position}]", constraint
        for name, expression in self.coupled.items():
            yield f"The expression coupled to {name!r}", expression

    def assign(self, values: Mapping[str, Floats]) -> None:
        """Set parameters by name: all of them or, if one is refused, none."""
        names = [parameter.name() for parameter in self.parameters]
        accepted = []
        for name, value in values.items():
            if name not in names:
                raise InputError(f"No parameter {name!r}.{suggestion(name, names)}")
            if names.count(name) > 1:
                raise InputError(f"Two parameters are named {name!r}: rename one.")
            parameter = self.parameters[names.index(name)]
            accepted.append((parameter, checks.parameter_value(parameter, value)))
        for parameter, value in accepted:
            parameter.value = value

    def refresh(self) -> None:
        """Check the parameters' values, and count a new version if they have changed."""
        values = [parameter.value for parameter in self.parameters]
        for parameter, value in zip(self.parameters, values, strict=True):
            if value is None:
                raise InputError(f"Parameter {parameter.name()!r} has no value.")
        arrays = [dense(value) for value in values]
        if self._seen is not None and all(map(np.array_equal, arrays, self._seen)):
            return
        for parameter, array in zip(self.parameters, arrays, strict=True):
            checks.parameter_value(parameter, array)  # a change in place escapes cvxpy's check
        for constant in self._changing:
            checks.numbers(*constant)
        self._seen, self.version = arrays, self.version + 1

    def require_values(self) -> None:
        """For a question that comes without `prepare`."""
        if self._seen is None:
            self.refresh()

    def publish(self, found: Any) -> float:
        """Write a cvxpy `Solution` into the variables and constraints, and return the cost."""
        values, duals = found.primal_vars, []
        write_values([(v, values.get(v.id, np.zeros(v.shape))) for v in self.variables])
        for constraint in self.constraints:
            parts = self.sides.get(constraint.id, [constraint])
            if all(part.id in found.dual_vars for part in parts):
                first, *second = (found.dual_vars[part.id] for part in parts)
                duals.append((constraint, sum(second, first)))
        write_duals(duals)
        with np.errstate(all="ignore"):
            cost = float(np.asarray(self.cost.value).item())
        # A hair outside the cost's domain, the solver's own form still has a value.
        return cost if np.isfinite(cost) else float(found.opt_val)

    def values(self) -> Payload:
        values: Payload = {}
        for variable in self.variables:
            name, copy = variable.name(), 1
            while name in values:
                copy += 1
                name = f"{variable.name()} ({copy})"
            values[name] = dense(variable.value)
        return values

    def duals(self) -> list[Any]:
        """As cvxpy's `dual_value`: an array for each constraint, or a list of them for a cone."""
        return [_plain(constraint.dual_value) for constraint in self.constraints]

    def clear(self) -> None:
        write_values([(variable, None) for variable in self.variables])
        write_duals([(constraint, None) for constraint in self.constraints])


def dense(value: Any) -> Floats:
    """A copy of a cvxpy value, as an array."""
    return np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=float)


def _two_sides(constraint: Any) -> list[Any]:
    if isinstance(constraint, cp.constraints.Inequality) and type(constraint.args[0]) is cp.abs:
        inside, limit = constraint.args[0].args[0], constraint.args[1]
        if inside.is_affine() and limit.is_affine():
            return [inside <= limit, -inside <= limit]
    return []


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(part) for part in value]
    return None if value is None else dense(value)


def flat(expression: Any) -> Any:
    return expression if expression.ndim == 1 else cp.reshape(expression, expression.size, "C")


def _in_order(leaves: Iterable[Any]) -> list[Any]:
    """Each once, in order of creation."""
    return [leaf for _, leaf in sorted({leaf.id: leaf for leaf in leaves}.items())]
