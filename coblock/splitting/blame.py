"""Why a problem does not split: the constraint or term that ties its parts together."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from coblock.agents.blocks.cvxpy_adapter.expressions import LINEAR, is_sum
from coblock.agents.blocks.modelling.checks import quote
from coblock.agents.blocks.modelling.model import Model
from coblock.agents.solver.program import Sparse
from coblock.splitting.finding.graphs import distinct, rows_of_entries
from coblock.splitting.partition import Partition
from coblock.splitting.restating.compiled_problem import CompiledProblem, Restatement

_NAME_THEM = "Name the constraints that tie the parties together: coupling=[...]."


def explanation(
    compiled: CompiledProblem, model: Model, coupling: dict[str, Any], places: dict[int, str]
) -> str:
    """`places` describes each of the user's constraints, by its id in `model`.

    It is found by bisection, so it takes a few compilations however many constraints there are.
    """
    named = {constraint.id for constraint in coupling.values()}
    own = [constraint for constraint in model.constraints if constraint.id not in named]
    own.sort(key=lambda constraint: _breadth(constraint, compiled, model))

    def tied(cost: Any, constraints: list[Any]) -> bool:
        part = Model(cost, [*constraints, *coupling.values()])
        if not part.variables:
            return True
        return not Partition(CompiledProblem(Restatement(part, coupling), None)).shares_a_row

    if own and not tied(model.cost, []):
        count = bisect_left(range(len(own)), True, key=lambda n: tied(model.cost, own[:n]))
        culprit = own[count - 1]
        place = places[culprit.id]
        others = "" if tied(model.cost, [culprit]) else ", along with other constraints"
        advice = "If it is shared between the parties, name it in coupling=[...] too."
        what = "the entries in each coupling row" if coupling else "its parts"
        return f"{place} ties {what} together{others}. {advice if coupling else _NAME_THEM}"
    if not coupling:
        return f"no coupling is named, and no term of the objective can be shared. {_NAME_THEM}"
    if not tied(0, []) and (terms := list(_terms(model.cost))):
        count = bisect_left(
            range(len(terms)), True, key=lambda n: tied(sum(map(cp.sum, terms[:n])), [])
        )
        return (
            f"the term {quote(terms[count - 1])} of the objective ties its parts together, and "
            "cannot be taken apart. Write it on a copy of its variables, and name the constraint "
            "that makes the copy in coupling=[...]."
        )
    for variable in Model(0, list(coupling.values())).variables:
        if variable.size > 1 and (variable.attributes["PSD"] or variable.attributes["NSD"]):
            return f"the entries of {variable.name()!r} belong together, since it is semidefinite."
    return "no row of the couplings has a finite bound and two entries that can be taken apart."


def _breadth(constraint: Any, compiled: CompiledProblem, model: Model) -> int:
    """The most lines in one of its rows. The broadest is most likely meant to be shared."""
    if not isinstance(constraint, LINEAR):
        return len(constraint.variables())
    (rows,) = compiled.compiled.rows(model.sides.get(constraint.id, [constraint])[:1])
    matrix = Sparse(compiled.program.G[rows[rows >= 0]])
    lines = compiled.structure.line[matrix.indices]
    if (lines < 0).any():  # a function of the variables, which may hold any number of them
        return len(constraint.variables()) + 1
    return int(distinct(rows_of_entries(matrix), lines, matrix.shape[0]).max(initial=0))


def _terms(cost: Any) -> Iterator[Any]:
    if is_sum(cost):
        for term in cost.args:
            yield from _terms(term)
    elif not cost.is_affine():
        yield cost
