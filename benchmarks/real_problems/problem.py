"""One statement of a problem, from which come its blocks, its central form and a true error."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from coblock import Agree, AtMost, Block, Equals

Random = np.random.Generator


class Part(NamedTuple):
    """The arguments of a `Block`."""

    cost: Any
    constraints: list[Any]
    couples: dict[str, Any]


@dataclass(frozen=True)
class Problem:
    parts: dict[str, Part]
    couplings: dict[str, Agree | AtMost | Equals]

    def blocks(self) -> dict[str, Block]:
        return {name: Block(*part) for name, part in self.parts.items()}

    def terms(self, coupling: str) -> list[Any]:
        return [part.couples[coupling] for part in self.parts.values() if coupling in part.couples]

    @property
    def rows(self) -> int:
        """An entry that several blocks agree on counts once."""
        return sum(self.terms(name)[0].size for name in self.couplings)

    def central(self) -> cp.Problem:
        constraints = [own for part in self.parts.values() for own in part.constraints]
        for name, coupling in self.couplings.items():
            first, *others = terms = self.terms(name)
            if isinstance(coupling, Agree):
                constraints += [other == first for other in others]
            elif isinstance(coupling, AtMost):
                constraints.append(cp.sum(terms) <= coupling.c)
            else:
                constraints.append(cp.sum(terms) == coupling.c)
        return cp.Problem(cp.Minimize(sum(part.cost for part in self.parts.values())), constraints)

    def errors(self, optimum: float) -> tuple[float, float]:
        """Of the values that the variables hold: the cost's relative error, and the largest miss
        of a coupling as a share of its terms' length. Both are NaN if there are no values."""
        costs = [getattr(part.cost, "value", part.cost) for part in self.parts.values()]
        values = {name: [term.value for term in self.terms(name)] for name in self.couplings}
        if any(value is None for some in (costs, *values.values()) for value in some):
            return np.nan, np.nan
        misses, lengths = [], []
        for name, coupling in self.couplings.items():
            terms = np.array(values[name])
            if isinstance(coupling, Agree):
                miss, length = terms - terms.mean(axis=0), terms
            else:
                miss, length = terms.sum(axis=0) - coupling.c, np.abs(terms).sum(axis=0)
            misses.append(np.linalg.norm(miss.clip(0) if isinstance(coupling, AtMost) else miss))
            lengths.append(np.linalg.norm(length))
        shares = np.divide(misses, np.maximum(lengths, np.finfo(float).tiny))
        return float(abs(sum(costs) / optimum - 1)), float(shares.max())


def solve_centrally(central: cp.Problem) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of slow compiling, and of a status that is checked below
        central.solve(cp.CLARABEL, max_threads=1)
    # Clarabel often stops a digit short of its 1e-8, which is still far within what is compared.
    if central.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise cp.SolverError(f"The central solve ended as {central.status}.")
    return float(central.value)


def refined(central: cp.Problem) -> float:
    """The optimum of a solved problem. Clarabel's usual absolute gap is coarse for a small cost."""
    optimum = float(central.value)
    if abs(optimum) >= 1:
        return optimum
    scaled = cp.Problem(central.objective / abs(optimum), central.constraints)
    return abs(optimum) * solve_centrally(scaled)
