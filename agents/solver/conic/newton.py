"""The prox under cones to the last digits, by Newton's method from a point nearby. It solves

    P y + q + Aᵀρ (A y − aim) + Gᵀz = 0,    s = h − G y,    s = projection of s − z on the cones

with each cone linearised on the face that it touches: a semismooth Newton method (Qi and Sun,
Math. Programming 1993; for cones, Busseti, Moursi and Boyd, "Solution refinement", 2019).
"""

import numpy as np

from coblock.agents.solver.conic.faces import ConeLinearisation
from coblock.agents.solver.conic.kkt import KKTSystem, Matrix, UnconstrainedKKT
from coblock.agents.solver.program import Program, Solution, Sparse
from coblock.protocols.arrays import Bools, Floats

_SOLVED = 1e-11  # the relative residual of the optimality conditions that counts as none
_FINE = 2e-14
_MARGIN = 1e5  # in rounding errors


class Newton:
    """For one ρ."""

    def __init__(self, program: Program, kkt: UnconstrainedKKT) -> None:
        self._program, self._kkt = program, kkt
        self._magnitudes = abs(kkt.G)

    def solve(
        self,
        right: Floats,
        start: Solution,
        active: Bools,
        slack_ratio: Floats,
        leeway: float,
        regularisation: float,
        steps: int,
    ) -> tuple[Solution, Bools] | None:
        """The verified solution and the linear rows that bind there, or None."""
        kkt, h, cones = self._kkt, self._program.h, self._program.cones
        inequality = np.arange(cones.linear) >= cones.zero
        active = active[: cones.linear] | ~inequality
        x, z, noise = kkt.start(start.y, right), start.z, np.zeros(h.size)
        best, least, setbacks = None, np.inf, 0
        linearisation = ConeLinearisation(cones)
        for step in range(steps):
            s = h - kkt.G @ x[: kkt.n]
            if step:
                outside = (s < -noise)[: cones.linear]
                active = np.where(active, z[: cones.linear] >= 0, outside) | ~inequality
                s[np.abs(s) <= noise / 20] = 0.0
            face = linearisation.at(s, z, active, slack_ratio, np.inf if step else leeway)
            shape = face.compliance.size, h.size
            if isinstance(kkt.G, np.ndarray):
                F: Matrix = np.zeros(shape)
                F[face.row, face.column] = face.value
            else:
                F = Sparse((face.value, (face.row, face.column)), shape=shape)
            rows, factors = kkt.normalised(F @ kkt.G, face.compliance)
            equations = KKTSystem(kkt, rows, face.compliance * factors * factors, regularisation)
            full = np.concatenate([right, factors * (F @ h)])
            here = np.concatenate([x, face.multipliers / factors])
            if step:
                # F comes from rounded data, so it counts each cone's terms before they cancel.
                hidden = factors * (abs(F) @ noise) / _FINE
                error = equations.error(here, full, hidden)
                if error <= min(least, _SOLVED) and linearisation.hold(s, _MARGIN * noise):
                    best = Solution(kkt.columns * x[: kkt.n], z), active
                setbacks += not error < 0.5 * least
                least = min(least, error)
                if error <= _FINE or (best and setbacks) or setbacks > steps // 3:
                    break
            found = equations.refine(equations.step(here, full), full)[0]
            if not np.abs(found).max() < 1e100:
                break
            x, z = found[: kkt.size], F.T @ (factors * found[kkt.size :])
            noise = _FINE * (self._magnitudes @ equations.sizes(found, full)[: kkt.n] + np.abs(h))
        return best
