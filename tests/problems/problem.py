"""Block problems stated once, and solved both by coblock and, whole, by cvxpy."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import coblock


@dataclass
class Problem:
    couplings: dict
    parts: dict = field(default_factory=dict)
    unique_prices: bool = True

    def add(self, name, cost, constraints=(), **couples):
        self.parts[name] = (cost, list(constraints), couples)

    def blocks(self):
        return {name: coblock.Block(*part) for name, part in self.parts.items()}

    def solve(self, **options):
        return coblock.solve(self.blocks(), self.couplings, **options)

    def terms(self, name):
        """Each block's expression on a coupling, spread over all of its rows."""
        terms = []
        for _, _, couples in self.parts.values():
            term = couples.get(name)
            if isinstance(term, coblock.Rows):
                term = np.eye(self.couplings[name].c.size)[:, term.index] @ term.expression
            if term is not None:
                terms.append(term)
        return terms

    def central(self):
        """The status, the optimal cost, and the price of each coupling that has a c."""
        constraints = [c for _, own, _ in self.parts.values() for c in own]
        priced = {}
        for name, coupling in self.couplings.items():
            terms = self.terms(name)
            if isinstance(coupling, coblock.Agree):
                constraints += [term == terms[0] for term in terms[1:]]
            elif isinstance(coupling, coblock.AtLeast):
                priced[name] = (1, sum(terms) >= coupling.c)
            elif isinstance(coupling, coblock.AtMost):
                priced[name] = (-1, sum(terms) <= coupling.c)
            else:
                priced[name] = (-1, sum(terms) == coupling.c)
        whole = cp.Problem(
            cp.Minimize(sum(cost for cost, _, _ in self.parts.values())),
            constraints + [constraint for _, constraint in priced.values()],
        )
        whole.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        status = whole.status.removesuffix("_inaccurate")
        if status != "optimal":
            return status, None, {}
        return status, whole.value, {name: s * c.dual_value for name, (s, c) in priced.items()}

    def violation(self):
        """The worst miss of a coupling at the variables' values, relative to the terms in it."""
        worst = 0.0
        for name, coupling in self.couplings.items():
            terms = np.array([term.value for term in self.terms(name)])
            if isinstance(coupling, coblock.Agree):
                miss = np.ptp(terms, axis=0)
            else:
                miss = terms.sum(axis=0) - np.clip(terms.sum(axis=0), *coupling.bounds())
            worst = max(worst, np.abs(miss).max() / max(np.abs(terms).max(), 1e-3))
        return worst


def assert_solved(problem, result, expected, tol=1e-4):
    """`expected` is `problem.central()`, taken before the solve since they share variables."""
    _, objective, prices = expected
    assert result.status == "optimal", result.message
    assert abs(result.objective - objective) <= tol * max(abs(objective), 1e-3)
    assert problem.violation() <= tol
    for name, price in prices.items() if problem.unique_prices else ():
        scale = max(np.abs(price).max(), 1e-2 * (np.abs(price).max() < 1e-8))
        assert np.abs(result.prices[name] - price).max() <= 10 * tol * scale, name
