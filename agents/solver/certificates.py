"""Whether a program is infeasible or unbounded. Neither depends on the target or on ρ, so each is
put as a question of its own, where their scale cannot mislead.

It is unbounded if some d has `qᵀd = −1`, `P d = 0`, `A d = 0` and `−G d ∈ cones` (Banjac, Goulart,
Stellato and Boyd, "Infeasibility detection in ADMM for convex optimization", 2019).
"""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from coblock.agents.solver.interior_point import scalings
from coblock.agents.solver.program import Program, Sparse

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


def _feasible(program: Program) -> bool | None:
    """True for a point found in any units, False for a proof that there is none, else None."""
    n, nothing = program.q.size, np.zeros(0)
    bare = replace(Program.free(Sparse((0, n))), G=program.G, h=program.h, cones=program.cones)
    feasible = None
    for scaling in scalings(bare):
        attempt = scaling.solve(bare.q, nothing, nothing, bare.q, 1.0)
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
