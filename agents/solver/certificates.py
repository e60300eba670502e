"""Whether a program is infeasible or unbounded. Neither depends on the target or on ρ, so each is
put as a question of its own, where their scale cannot mislead.

    infeasible   some z in the dual cones has `Gᵀz = 0` and `hᵀz < 0`
    unbounded    some y is feasible, and some d has `qᵀd < 0`, `P d = 0`, `A d = 0`, `−G d ∈ cones`

(Banjac, Goulart, Stellato and Boyd, "Infeasibility detection in ADMM for convex optimization",
2019). Clarabel only proposes these vectors. Each is checked here, equation by equation against that
equation's own terms (Oettli and Prager, 1964), so no unit matters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from coblock.agents.solver.conic import clarabel
from coblock.agents.solver.conic.balance import Balance, fitted_sizes
from coblock.agents.solver.conic.sides import Sides
from coblock.agents.solver.conic.subproblem import Hessian, Subproblem
from coblock.agents.solver.linalg.kkt import solve_kkt
from coblock.agents.solver.linalg.operators import Operators
from coblock.agents.solver.linalg.scaling import curvature_units, scaled
from coblock.agents.solver.program import Cones, Program, Sparse
from coblock.agents.solver.settings import CERTIFICATES, KKT
from coblock.agents.solver.smooth import Barrier, Exp, Logistic
from coblock.protocols.arrays import Floats

Fault: TypeAlias = tuple[str, Literal["infeasible", "unbounded"]]
INFEASIBLE: Fault = "its own constraints cannot be met", "infeasible"
UNBOUNDED: Fault = "its cost falls without end along variables that no coupling holds", "unbounded"


def fault(program: Program) -> Fault | None:
    """What is proved to be wrong with a program, its smooth terms apart."""
    found = feasible(program.G, program.h, program.cones)
    if found is False:
        return INFEASIBLE
    if found and program.q.any() and _descends(program):
        return UNBOUNDED
    return None


def falls_slowly(program: Program) -> bool:
    """Whether a logarithm or a root in the cost can grow without end, while nothing else objects.

    In cones such a program has no direction of descent, and a solver stops wherever it tires.
    """
    assert program.smooth
    C, terms, zero = program.smooth.C, program.smooth.terms, program.cones.zero
    harmless, gaining = np.zeros((2, C.shape[0]))  # the sign of a harmless move, if there is one
    for function, at in terms.functions:
        barrier = isinstance(function, Barrier)
        harmless[at] = 1 if barrier else -1 if isinstance(function, Exp | Logistic) else 0
        gaining[at] = isinstance(function, Barrier) and function.p >= 0
    if not (gain := (gaining * (terms.weights != 0)) @ C).any():
        return False
    equations = [Sparse(-gain[None]), program.A, program.P, C[harmless == 0], program.G[:zero]]
    limits = [-C[harmless > 0], C[harmless < 0], Sparse(program.q[None]), program.G[zero:]]
    G = Sparse(sparse.vstack(equations + limits, format="csr"))
    h, count = -np.eye(1, G.shape[0])[0], sum(part.shape[0] for part in equations)
    return bool(feasible(G, h, Cones(count, h.size - count)))


def _descends(program: Program) -> bool:
    """Whether the cost falls along some direction, and no entry or limit objects."""
    G = sparse.vstack([Sparse(program.q[None]), program.A, program.P, program.G], format="csr")
    h = -np.eye(1, G.shape[0])[0]
    cones = replace(program.cones, zero=program.cones.zero + h.size - program.h.size)
    return bool(feasible(Sparse(G), h, cones))


def feasible(G: Sparse, h: Floats, cones: Cones) -> bool | None:
    """Whether some y has `h − G y ∈ cones`. None if neither answer could be proved."""
    if not h.any():
        return True
    G, n, nothing = G.copy(), G.shape[1], np.zeros(0)
    G.eliminate_zeros()
    program = replace(Program.free(Sparse((0, n))), G=G, h=h, cones=cones)
    with np.errstate(all="ignore"):
        sides = Sides(program)
        sizes = fitted_sizes(sides, program, Sparse((2, n)), 0.0)
        balance, typical = Balance(sides, sizes.rows), sizes.columns
        balanced, hessian = balance.program(program), Hessian(program, nothing, None)
        problem = Subproblem(
            balanced, Operators(balanced), sides, hessian, program.q, nothing, typical
        )
        units, turned = curvature_units(typical**-2.0, balanced), sides.turn @ h
        for cautious in (False, True):
            attempt = clarabel.attempt(problem, program.q, units, cautious)
            if attempt.refuted:
                if _refutes(sides, turned, balance.turned(attempt.point.z), sizes.rows):
                    return False
            elif _meets(sides, turned, attempt.point.y, np.concatenate([typical, sizes.rows])):
                return True
    return None


def _refutes(sides: Sides, h: Floats, z: Floats, sizes: Floats) -> bool:
    def proves(z: Floats) -> bool:
        inside = _inside(sides, sides.dual_as_primal(z))
        return inside and bool(h @ z < -CERTIFICATES.margin * (np.abs(h) @ np.abs(z)))

    return _has_null_vector(Sparse(sides.G.T), z, np.abs(z) * sizes, proves)


def _meets(sides: Sides, h: Floats, y: Floats, sizes: Floats) -> bool:
    """Whether `G y + s = h τ` near this y, with s in the cones and a τ that stands out."""
    n, s = y.size, h - sides.G @ y
    s[: sides.cones.zero] = 0.0
    matrix = Sparse(sparse.hstack([sides.G, sparse.eye_array(h.size), Sparse(-h[:, None])]))

    def proves(x: Floats) -> bool:
        # A constant that all rows have lost in rounding has not been met.
        seen = np.abs(h) * x[-1] > CERTIFICATES.margin * (abs(matrix) @ np.abs(x))
        return _inside(sides, x[n:-1]) and bool(seen.any())

    x = np.concatenate([y, s, [1.0]])
    return _has_null_vector(matrix, x, np.abs(x) / np.append(sizes, 1.0), proves)


def _inside(sides: Sides, s: Floats) -> bool:
    return bool((sides.fullness(s)[sides.cones.zero :] <= 1 + CERTIFICATES.residual).all())


def _has_null_vector(
    matrix: Sparse, guess: Floats, sizes: Floats, proves: Callable[[Floats], bool]
) -> bool:
    """Whether `matrix @ x = 0` for an x near `guess` that `proves` its point.

    An interior point leaves noise where x should be zero. Entries of small `sizes` are dropped, and
    the others corrected by the least shares of themselves.
    """
    n, magnitudes = guess.size, abs(matrix)
    for noise in CERTIFICATES.noise:
        x = np.where(sizes > noise * sizes.max(), guess, 0.0)
        for _ in range(CERTIFICATES.corrections + 1):
            if not np.isfinite(x).all():
                break
            residual, terms = matrix @ x, magnitudes @ np.abs(x)
            if (np.abs(residual) <= CERTIFICATES.residual * terms).all() and proves(x):
                return True
            factors = 1 / np.where(terms > 0, terms, 1.0)
            right = np.concatenate([np.zeros(n), -factors * residual])
            system = Sparse(sparse.eye_array(n)), scaled(matrix, factors, x), 0 * terms
            kept = 1 + solve_kkt(*system, KKT.least_regularisation, right)[:n]
            x = x * np.where(kept > CERTIFICATES.noise[0], kept, 0.0)
    return False
