"""Clarabel on `min ½ yᵀP y + qᵀy + ½‖A y − aim‖²_ρ` subject to `h − G y ∈ cones`.

It is given `y = centre + length * columns * u`, since its tolerances suit a u of about 1.
Source: Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic
objectives" (2024).
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from coblock.agents.solver.linalg.scaling import balanced_units, scaled
from coblock.agents.solver.program import Cones, Program, Solution, Sparse
from coblock.protocols.arrays import Bools, Floats

_GAP = 1e-11
_SOLVED = "Solved", "AlmostSolved"


@dataclass(frozen=True)
class Attempt:
    status: str  # Clarabel's
    solution: Solution
    slack_ratio: Floats  # by row: the ratio of slack to multiplier that Clarabel saw as 1
    active: Bools
    feasible: bool  # relative to the solution's own size, whatever the length was
    gap: float  # how far the objective may be above the least
    step: float  # from the centre, in the scaling's units

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED

    @property
    def refuted(self) -> bool:
        """There is no point here, only a certificate, which bad scaling may have made up."""
        return "Infeasible" in self.status or not np.isfinite(self.step)


def scalings(program: Program) -> list["Scaling"]:
    """The program in balanced units, and in the user's."""
    plain = np.ones(program.q.size), np.ones(program.h.size)
    return [Scaling(program, *balanced_units(program)), Scaling(program, *plain)]


class Scaling:
    """A program in units where `y = columns * u` and each row of G is multiplied by `rows`."""

    def __init__(self, program: Program, columns: Floats, rows: Floats) -> None:
        self._program, self.columns, self.rows = program, columns, rows
        # An entry with several terms gets a variable of its own, so that AᵀρA is never formed.
        A = scaled(program.A, np.ones(program.b.size), columns)
        self._long = np.diff(A.indptr) > 1
        self._norms = np.sqrt(A[self._long].power(2).sum(axis=1))
        self._added = added = self._norms.size
        self._short_T = Sparse(A[~self._long].T)
        self._short_squares = self._short_T.power(2)
        links = sparse.diags_array(1 / self._norms) @ A[self._long]
        G = scaled(program.G, rows, columns)
        self._G = sparse.block_array([[links, -sparse.eye_array(added)], [G, None]], format="csc")
        self._cones = clarabel_cones(replace(program.cones, zero=program.cones.zero + added))
        P = scaled(program.P, columns, columns)
        self._diagonal = np.concatenate([P.diagonal(), np.zeros(added)])
        upper = sparse.triu(P, 1, format="csc")
        upper.resize(self._G.shape[1], self._G.shape[1])
        self._P = sparse.csc_array(upper + sparse.eye_array(upper.shape[0]))
        self._P.sort_indices()
        self._upper, self._magnitudes = self._P.data.copy(), abs(program.G)

    def _objective(
        self, q: Floats, aim: Floats, rho: Floats, centre: Floats
    ) -> tuple[Floats, Floats]:
        """Its gradient at the centre, and the diagonal of its Hessian."""
        program, long = self._program, self._long
        force = rho * (program.A @ centre - aim)
        own = self.columns * (program.P @ centre + q) + self._short_T @ force[~long]
        added = [self._short_squares @ rho[~long], self._norms**2 * rho[long]]
        return np.concatenate([own, self._norms * force[long]]), self._diagonal + np.concatenate(
            added
        )

    def reach(self, q: Floats, aim: Floats, rho: Floats) -> float:
        """Roughly how far from zero the minimum would lie without the constraints."""
        gradient, diagonal = self._objective(q, aim, rho, np.zeros(q.size))
        curved = diagonal > 0
        if not curved.any():
            return 1.0
        flat = np.abs(gradient[~curved]).max(initial=0.0)
        return float(((np.abs(gradient[curved]) + flat) / diagonal[curved]).max()) or 1.0

    def solve(
        self,
        q: Floats,
        aim: Floats,
        rho: Floats,
        centre: Floats,
        length: float,
        **options: Any,
    ) -> Attempt:
        """Minimise `½ yᵀP y + qᵀy + ½‖A y − aim‖²_ρ` over `y = centre + length * columns * u`."""
        program, added = self._program, self._added
        gradient, diagonal = self._objective(q, aim, rho, centre)
        unit = max(np.abs(gradient).max(), 1e-6 * length * diagonal.max()) or 1.0
        self._P.data[:] = self._upper
        self._P.data[self._P.indptr[1:] - 1] = diagonal
        self._P.data *= length / unit
        h = np.concatenate([np.zeros(added), self.rows * (program.h - program.G @ centre) / length])
        settings = _settings()
        settings.chordal_decomposition_enable = settings.presolve_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = _GAP
        settings.tol_feas = 100 * _GAP
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-7
        settings.reduced_tol_feas = 1e-7
        for name, value in options.items():
            setattr(settings, name, value)
        found = _run(self._P, gradient / unit, self._G, h, self._cones, settings)
        u = np.array(found.x)[: q.size]
        z, slack = np.array(found.z)[added:], np.array(found.s)[added:]
        y = centre + length * self.columns * u
        miss = self.rows * (program.h - program.G @ y) - length * slack
        terms = self.rows * (self._magnitudes @ np.abs(y) + np.abs(program.h))
        floor = min(1.0, length) if not program.h.any() else 0.0
        floor += 1e-2 * np.abs(y / self.columns).max()
        return Attempt(
            str(found.status),
            Solution(y, unit * self.rows * z),
            length / (unit * self.rows**2),
            z > slack,
            bool((np.abs(miss) <= 1e-7 * (terms + floor)).all()),
            unit * length * max(abs(found.obj_val - found.obj_val_dual), abs(z @ slack)),
            length * float(np.abs(u).max()),
        )


def plain_call(program: Program, q: Floats, aim: Floats, rho: Floats) -> Solution | None:
    """Clarabel with its own settings on the program as cvxpy would state it, unchecked."""
    A = scaled(program.A, np.sqrt(rho), np.ones(q.size))
    found = _call(replace(program, q=q, A=A), np.sqrt(rho) * aim, _settings())
    if str(found.status) not in _SOLVED:
        return None
    return Solution(np.array(found.x)[: q.size], np.array(found.z)[aim.size :])


def central_point(program: Program, near: Floats, aim: Floats, mu: float) -> tuple[Floats, Floats]:
    """The slacks s and the multipliers z / μ where `s z` has fallen to about μ, for ρ = 1."""
    cones, settings = program.cones, _settings()
    degree = cones.nonneg + len(cones.second_order) + 3 * cones.exponential
    settings.presolve_enable, settings.max_step_fraction = False, 0.9
    settings.tol_gap_abs, settings.tol_gap_rel = 3.0 * degree, 0.0
    settings.tol_feas, settings.tol_ktratio = 1e-2, 1e9
    q, h = (program.q + program.P @ near) / mu, program.h - program.G @ near
    step = replace(program, P=Sparse(program.P / mu), q=q, h=h, A=program.A / mu**0.5)
    found = _call(step, (aim - program.A @ near) / mu**0.5, settings)
    return np.array(found.s)[aim.size :], np.array(found.z)[aim.size :]


def _call(program: Program, aim: Floats, settings: Any) -> Any:
    """With ρ = 1, and a variable for each entry of `A y − aim`."""
    own = sparse.eye_array(aim.size)
    P = sparse.triu(sparse.block_diag([program.P, own]), format="csc")
    G = sparse.block_array([[program.A, -own], [program.G, None]], format="csc")
    cones = clarabel_cones(replace(program.cones, zero=program.cones.zero + aim.size))
    q, h = np.concatenate([program.q, np.zeros(aim.size)]), np.concatenate([aim, program.h])
    return _run(P, q, G, h, cones, settings)


def _run(P: Any, q: Floats, G: Any, h: Floats, cones: list[Any], settings: Any) -> Any:
    try:
        return clarabel.DefaultSolver(P, q, G, h, cones, settings).solve()
    except BaseException as error:
        # A failed eigendecomposition is a Rust panic, whose class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
    x, s = np.full(q.size, np.nan), np.full(h.size, np.nan)
    return SimpleNamespace(status="Panic", x=x, s=s, z=s, obj_val=np.nan, obj_val_dual=np.nan)


def _settings() -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    return settings


def clarabel_cones(cones: Cones) -> list[Any]:
    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonneg),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *[clarabel.ExponentialConeT()] * cones.exponential,
        *(
            clarabel.PowerConeT(a[0]) if len(a) == 2 else clarabel.GenPowerConeT(a, 1)
            for a in cones.power
        ),
    ]
