"""The same problem as another user might have written it."""

import cvxpy as cp
import numpy as np

from coblock import Agree, Rows
from problems.problem import Problem


def with_costs(problem, factor, constant):
    """The total cost becomes `factor` times what it was, plus `constant`."""
    share = constant / len(problem.parts)
    parts = {name: (factor * cost + share, *rest) for name, (cost, *rest) in problem.parts.items()}
    return Problem(problem.couplings, parts)


def with_origins(problem, rng, far):
    """Each variable is measured from a point about `far` away."""
    parts = {}
    for name, (cost, constraints, couples) in problem.parts.items():
        terms = [cost, *constraints, *(_expression(term) for term in couples.values())]
        moved, signs = {}, []
        for variable in sorted({v for term in terms for v in term.variables()}, key=lambda v: v.id):
            if variable.attributes["PSD"]:
                moved[id(variable)] = variable
                continue
            moved[id(variable)] = cp.Variable(variable.shape) - far * rng.uniform(
                1, 2, variable.shape
            )
            signs += [moved[id(variable)] >= 0] * variable.attributes["nonneg"]
        cost, *rest = (_substituted(term, moved) for term in terms)
        coupled = zip(couples.items(), rest[len(constraints) :], strict=True)
        parts[name] = (
            cost,
            rest[: len(constraints)] + signs,
            {key: _like(term, new) for (key, term), new in coupled},
        )
    return Problem(problem.couplings, parts)


def with_rows(problem, rng, far, decades):
    """Each coupled expression gains a baseline of about `far` times its row's usual size, and
    each row is then scaled by up to so many decades either way."""
    parts = {name: (*part[:2], dict(part[2])) for name, part in problem.parts.items()}
    couplings = {}
    for key, coupling in problem.couplings.items():
        shape, agree = problem.terms(key)[0].shape, isinstance(coupling, Agree)
        scale, total = 10 ** rng.uniform(-decades, decades, shape), np.zeros(shape)
        usual = np.where(coupling.c != 0, np.minimum(np.abs(coupling.c), 1.0), 1.0)
        common = far * usual * rng.uniform(1, 2, shape)
        for _, _, couples in parts.values():
            if (term := couples.get(key)) is not None:
                rows = term.index if isinstance(term, Rows) else ...
                baseline = np.asarray(common * (1 if agree else rng.uniform(0.5, 1)))[rows]
                total[rows] += baseline
                new = cp.multiply(np.asarray(scale)[rows], _expression(term) + baseline)
                couples[key] = _like(term, new)
        couplings[key] = coupling if agree else type(coupling)(scale * (coupling.c + total))
    return Problem(couplings, parts)


def _expression(term):
    return term.expression if isinstance(term, Rows) else term


def _like(term, expression):
    return Rows(term.index, expression) if isinstance(term, Rows) else expression


def _substituted(node, moved):
    if isinstance(node, cp.Variable):
        return moved[id(node)]
    return node.copy([_substituted(arg, moved) for arg in node.args]) if node.args else node
