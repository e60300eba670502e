"""A cvxpy problem compiled once, with the rows of its coupling constraints found."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.compiled import Compiled
from coblock.agents.blocks.model import Model
from coblock.agents.blocks.smooth_terms import split_cost
from coblock.protocols.arrays import Ints
from coblock.splitting.parties import first_columns
from coblock.splitting.separable import separated

# cvxpy keeps such a variable in fewer columns than it has entries.
_PACKING = "symmetric", "PSD", "NSD", "diag", "sparsity"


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
        packed = [v for v in self.variables if any(v.attributes[name] for name in _PACKING)]
        self.coupled = {str(variable.id): variable for variable in packed} or self.coupled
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
    @staticmethod
    def of(model: WholeModel) -> "Stated":
        smooth = split_cost(model.cost, model.conditions)
        stated = Stated(model, smooth)
        return Stated(model) if smooth and not stated.smooth_terms_hold else stated

    @property
    def constant(self) -> float:
        """Of the cost."""
        return float(self._form.inverse[-1][cp.settings.OFFSET])

    def columns(self) -> list[Ints]:
        """For each variable, the column of each entry; −1 for an entry that is always 0."""
        form, found, done = self._form, [], 0
        starts, renamed = form.data["param_prob"].var_id_to_col, form.chain.compose_var_id_map()
        place, marked = np.cumsum(form.columns) - 1, first_columns(self.program.A)
        for variable in self._model.variables:
            if str(variable.id) in self._model.coupled:
                found.append(marked[done : done + variable.size].reshape(variable.shape))
                done += variable.size
            elif (start := starts.get(renamed.get(variable.id, [variable.id])[0])) is None:
                found.append(np.full(variable.shape, -1))
            else:
                found.append(
                    place[start : start + variable.size].reshape(variable.shape, order="F")
                )
        return found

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
