"""A cvxpy problem compiled once, with the rows of its coupling constraints found."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.compiled import Compiled
from coblock.agents.blocks.model import Model
from coblock.protocols.arrays import Ints
from coblock.splitting.separable import separated


@dataclass(frozen=True)
class Named:
    """The rows `G y = h` or `G y ≤ h` of a coupling constraint."""

    name: str
    rows: Ints  # of the program, in the constraint's shape; −1 where the bound is infinite
    equality: bool
    sign: float  # −1 if the user wrote it as a lower bound


class WholeModel(Model):
    """Its coupled expressions serve only to find variables among the program's columns."""

    def __init__(self, objective: Any, constraints: list[Any], coupling: dict[str, Any]) -> None:
        some = next(v for constraint in coupling.values() for v in constraint.variables())
        super().__init__(
            objective, constraints, {"any": some[(0,) * some.ndim] if some.ndim else some}
        )
        self.require_values()
        self.cost = separated(self.cost, is_cost=True)
        self.coupling: dict[str, Any] = {}
        for name, constraint in coupling.items():
            sides = self._sides.get(constraint.id)
            names = [f"{name} (upper)", f"{name} (lower)"] if sides else [name]
            self.coupling |= zip(names, sides or [constraint], strict=True)
        named = {constraint.id for constraint in self.coupling.values()}
        self.conditions = [
            separated(condition, is_cost=False) if condition.id in named else condition
            for condition in {c.id: c for c in self.conditions}.values()
        ]


class Stated(Compiled):
    @property
    def constant(self) -> float:
        """Of the cost."""
        return float(self._form.inverse[-1][cp.settings.OFFSET])

    def named(self, coupling: dict[str, Any]) -> list[Named]:
        # The linear constraints come first, in this order and under their own ids.
        listed = self._form.data["param_prob"].constraints
        ends = np.cumsum([constraint.size for constraint in listed]).tolist()
        end_of = {constraint.id: end for constraint, end in zip(listed, ends, strict=True)}
        place = np.where(self._rows, np.cumsum(self._rows) - 1, -1)
        found = []
        for name, constraint in coupling.items():
            end = end_of[constraint.id]
            rows = place[end - constraint.size : end].reshape(constraint.shape, order="F")
            equality = isinstance(constraint, cp.constraints.Equality | cp.Zero)
            turned = isinstance(constraint, cp.NonNeg) or constraint.args[0].is_constant()
            found.append(Named(name, rows, equality, -1.0 if turned else 1.0))
        return found
