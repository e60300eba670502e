"""Whether a program is infeasible or unbounded. Neither depends on the target or on ρ, so each is
put as a question of its own, where their scale cannot mislead.

It is unbounded if some d has `qᵀd = −1`, `P d = 0`, `A d = 0` and `−G d ∈ cones` (Banjac, Goulart,
Stellato and Boyd, "Infeasibility detection in ADMM for convex optimization", 2019).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from coblock.agents.solver.conic.clarabel import Attempt, scalings
from coblock.agents.solver.program import Cones, Program, Sparse
from coblock.agents.solver.smooth import Barrier, Exp, Logistic

Fault: TypeAlias = tuple[str, Literal["infeasible", "unbounded"]]
INFEASIBLE: Fault = "its own constraints cannot be met", "infeasible"
UNBOUNDED: Fault = "its cost falls without end along variables that no coupling holds", "unbounded"


def fault(program: Program) -> Fault | None:
    feasible = _feasible(program)
    if feasible is False:
        return INFEASIBLE
    if feasible and program.q.any() and _feasible(_descents(program)):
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
    directions = replace(program, G=G, h=h, cones=Cones(count, h.size - count))
    return all(attempt.solved and attempt.feasible for attempt in _searches(directions))


def _searches(program: Program) -> Iterator[Attempt]:
    """For a point that meets the constraints, in one scaling after another."""
    n, nothing = program.q.size, np.zeros(0)
    bare = replace(Program.free(Sparse((0, n))), G=program.G, h=program.h, cones=program.cones)
    return (scaling.solve(bare.q, nothing, nothing, bare.q, 1.0) for scaling in scalings(bare))


def _feasible(program: Program) -> bool | None:
    """True for a point found in any units, False for a proof that there is none, else None."""
    feasible = None
    for attempt in _searches(program):
        if attempt.solved and attempt.feasible:
            return True
        if attempt.status == "PrimalInfeasible":
            feasible = False
    return feasible


def _descents(program: Program) -> Program:
    """The constraints on a direction along which the cost falls, and no entry or limit objects."""
    G = sparse.vstack([Sparse(program.q[None]), program.A, program.P, program.G], format="csr")
    h = np.zeros(G.shape[0])
    h[0] = -1.0
    added = h.size - program.h.size
    cones = replace(program.cones, zero=program.cones.zero + added)
    return replace(program, G=Sparse(G), h=h, cones=cones)
