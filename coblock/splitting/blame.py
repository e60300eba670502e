"""Why a problem does not split: the first term or constraint that ties its parts together."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression

from coblock.splitting.partition import Partition
from coblock.splitting.stated import WholeModel

_NEW_VARIABLE = (
    "If it is a function of a total, give that total a variable of its own, "
    "and name the constraint that defines it in coupling=[...]."
)


def explanation(problem: Any, coupling: dict[str, Any]) -> str:
    """Found by bisection, so it takes a few compilations however many constraints there are."""
    named = {constraint.id for constraint in coupling.values()}
    own = [(i, c) for i, c in enumerate(problem.constraints) if c.id not in named]
    terms = list(_terms(problem.objective.args[0]))

    def tied(count: int) -> bool:
        cost = sum(map(cp.sum, terms[: max(count - len(own), 0)]))
        constraints = [*(constraint for _, constraint in own[:count]), *coupling.values()]
        model = WholeModel(type(problem.objective)(cost), constraints, coupling)
        return not Partition(model).shares_a_row()

    count = bisect_left(range(len(own) + len(terms)), True, key=tied)
    if count > len(own):
        term = terms[count - len(own) - 1]
        return f"the term {quote(term)} of the objective ties its parts together. {_NEW_VARIABLE}"
    if count:
        position, constraint = own[count - 1]
        return (
            f"constraints[{position}], {quote(constraint)}, ties its parts together. "
            "If it is shared between the parties, name it in coupling=[...] too."
        )
    for name, constraint in coupling.items():
        if not constraint.expr.is_affine():
            return f"{name!r}, {quote(constraint)}, is not a sum over the parties. {_NEW_VARIABLE}"
    return "no row of the coupling constraints holds more than one variable."


def quote(node: Any) -> str:
    text = " ".join(str(node).split())
    return text if len(text) <= 120 else f"{text[:70]} ... {text[-45:]}"


def _terms(cost: Any) -> Iterator[Any]:
    if isinstance(cost, AddExpression):
        for term in cost.args:
            yield from _terms(term)
    elif not cost.is_affine():
        yield cost
