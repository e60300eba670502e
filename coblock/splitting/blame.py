"""Why a problem does not split: the first constraint or term that ties its parts together."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.cvxpy_adapter.expressions import is_sum
from coblock.agents.blocks.modelling.checks import quote
from coblock.agents.blocks.modelling.model import Model
from coblock.splitting.partition import Partition
from coblock.splitting.restating.compiled_problem import CompiledProblem, Restatement

_NAME_THEM = "Name the constraints that tie the parties together: coupling=[...]."


def explanation(problem: Any, coupling: dict[str, Any], written: list[Any]) -> str:
    """`written` has the constraints as the user wrote them, if `problem` restates those.

    It is found by bisection, so it takes a few compilations however many constraints there are.
    """
    named = {constraint.id for constraint in coupling.values()}
    own = [(i, c) for i, c in enumerate(problem.constraints) if c.id not in named]
    objective = problem.objective

    def tied(cost: Any, count: int) -> bool:
        constraints = [*(constraint for _, constraint in own[:count]), *coupling.values()]
        model = Model(type(objective)(cost), constraints)
        if not model.variables:
            return True
        return not Partition(CompiledProblem(Restatement(model, coupling), None)).shares_a_row

    if not tied(objective.args[0], 0):
        count = bisect_left(range(len(own)), True, key=lambda n: tied(objective.args[0], n))
        position = own[count - 1][0]
        culprit = f"constraints[{position}]"
        if position < len(written):
            culprit += f", {quote(written[position])},"
        advice = "If it is shared between the parties, name it in coupling=[...] too."
        return f"{culprit} ties its parts together. {advice if coupling else _NAME_THEM}"
    if not coupling:
        return f"no coupling is named, and no term of the objective is shared. {_NAME_THEM}"
    if not tied(0, 0):
        terms = list(_terms(objective.args[0]))
        count = bisect_left(
            range(len(terms)), True, key=lambda n: tied(sum(map(cp.sum, terms[:n])), 0)
        )
        return (
            f"the term {quote(terms[count - 1])} of the objective ties its parts together, and "
            "cannot be taken apart. Write it on a copy of its variables, and name the constraint "
            "that makes the copy in coupling=[...]."
        )
    for variable in Model(0, list(coupling.values())).variables:
        if np.any([variable.attributes[name] for name in ("PSD", "NSD")]) and variable.size > 1:
            return f"the entries of {variable.name()!r} are tied by its being semidefinite."
    return "no row of the coupling constraints holds two entries that can be taken apart."


def _terms(cost: Any) -> Iterator[Any]:
    if is_sum(cost):
        for term in cost.args:
            yield from _terms(term)
    elif not cost.is_affine():
        yield cost
