"""Programs with powers, far from 1: x³ at 1e9, or 1/x at 1e-6.

cvxpy builds sqrt, inv_pos and power from cones `uv ≥ w²`, and writes each as
`‖(u − v, 2w)‖ ≤ u + v`. Once u is 1e8 times v, that form has lost v in rounding. A power cone keeps
the two apart, and lets each have its own unit (MOSEK Modeling Cookbook, chapter 4).
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from coblock.agents.solver.backoff import Backoff, Backoffs
from coblock.agents.solver.conic.faces import can_linearise
from coblock.agents.solver.conic.polished import ConicSolver, Found, affordable
from coblock.agents.solver.linalg.scaling import scaled
from coblock.agents.solver.program import Program, Solution, Sparse
from coblock.protocols.arrays import Bools, Floats, Ints

_RESTATEMENTS, _OUTGROWN = 4, 1e3
_ANCHOR_WEIGHT = 10.0
_ILL_CONDITIONED = 1e4  # u over w


@dataclass(frozen=True)
class Restated:
    """Another program's equal, with `y = columns * u`, and `rows @ G` for its G."""

    program: Program
    sizes: Floats  # of `A y`, which the units suit
    columns: Floats
    rows: Sparse

    def original(self, solution: Solution) -> Solution:
        return Solution(self.columns * solution.y, self.rows.T @ solution.z)


class ConeConditioning:
    """Tells when a solution of the plain form passes its checks only because v is lost."""

    def __init__(self, program: Program) -> None:
        heads = _rotated_cones(program)[1]
        rows = np.concatenate([heads, heads + 2])
        self._G, self._h = program.G[rows], program.h[rows]

    def spoils(self, solution: Solution) -> bool:
        if not self._h.size:
            return False
        larger, middle = np.abs(self._h - self._G @ solution.y).reshape(2, -1)
        return bool((larger > _ILL_CONDITIONED * np.maximum(middle, 1.0)).any())


class RestatingSolver:
    """Searches for units in which a program with powers has a checked answer, and keeps them."""

    def __init__(self, program: Program, backoff: Backoff) -> None:
        self._program, self._backoff = program, backoff
        self.conditioning = ConeConditioning(program)
        self._kept: tuple[Restated, ConicSolver] | None = None

    def in_last_units(self, q: Floats, aim: Floats, rho: Floats) -> Solution | None:
        if self._kept:
            solution, checked = _solve(*self._kept, q, aim, rho)
            if checked:
                return solution
            self._kept = None
            self._backoff.record(False)
        return None

    def in_new_units(
        self, rough: Solution | None, q: Floats, aim: Floats, rho: Floats
    ) -> Solution | None:
        """`rough` is the best answer so far. Unless it is of no use, the search may be skipped."""
        tries = _RESTATEMENTS
        if rough and not self.conditioning.spoils(rough):
            tries = affordable(self._program, _RESTATEMENTS + 1) - 1
            if not (tries and self._backoff.due()):
                return None
        sizes, tried = np.abs(aim), list[Floats]()
        for _ in range(tries):
            sizes = np.maximum(sizes, 1e-3 * sizes.max() or 1.0)
            if any(np.allclose(np.log10(sizes / other), 0, atol=0.5) for other in tried):
                break
            if not (restated := _restate(self._program, sizes)):
                break
            tried.append(sizes)
            solver = ConicSolver(restated.program, Backoffs())
            solution, checked = _solve(restated, solver, q, aim, rho)
            if checked:
                self._kept = restated, solver
                self._backoff.record(True)
                return solution
            if rough := solution or rough:
                sizes = np.abs(self._program.A @ rough.y)
        self._backoff.record(False)
        return None


def _solve(restated: Restated, solver: ConicSolver, q: Floats, aim: Floats, rho: Floats) -> Found:
    solution, checked = solver.solve(restated.columns * q, aim, rho, 0.0)
    if solution is None:
        return None, False
    size = np.abs(restated.program.A @ solution.y).max() / restated.sizes.max()
    return restated.original(solution), checked and 1 / _OUTGROWN < size < _OUTGROWN


def _restate(program: Program, sizes: Floats) -> Restated | None:
    """In power cones, and in units that suit `A y` of these sizes. None if it has no powers."""
    turned, turn = _in_power_cones(program)
    if not turned.cones.power or not can_linearise(turned.cones):
        return None
    columns, rows = _units(turned, sizes)
    result = replace(
        turned,
        P=scaled(turned.P, columns, columns),
        q=columns * turned.q,
        G=scaled(turned.G, rows, columns),
        h=rows * turned.h,
        A=scaled(turned.A, np.ones(sizes.size), columns),
    )
    return Restated(result, sizes, columns, scaled(turn, rows, np.ones(rows.size)))


def _rotated_cones(program: Program) -> tuple[Bools, Ints]:
    """Which second-order cones stand for `uv ≥ w²`, and their first rows."""
    sizes = np.array(program.cones.second_order, np.int64)
    heads, rotated = program.cones.linear + np.cumsum(sizes) - sizes, sizes == 3
    if rotated.any():
        magnitudes = abs(_with_offsets(program))
        first, second = magnitudes[heads[rotated]], magnitudes[heads[rotated] + 1]
        rotated[rotated] = abs(first - second).sum(axis=1) < first.sum(axis=1)
    return rotated, heads[rotated]


def _in_power_cones(program: Program) -> tuple[Program, Sparse]:
    cones, count = program.cones, program.h.size
    rotated, heads = _rotated_cones(program)
    turn = sparse.eye_array(count, format="csr")
    if rotated.any():
        moved = (heads[:, None] + np.arange(3)).ravel()
        halves = np.array([[1, 1, 0], [1, -1, 0], [0, 0, 1]]) / 2
        apart = sparse.kron(sparse.eye_array(moved.size // 3), halves) @ turn[moved]
        turn = Sparse(sparse.vstack([turn[np.setdiff1d(np.arange(count), moved)], apart]))
    power = cones.power + [[0.5, 0.5]] * int(rotated.sum())
    cones = replace(cones, second_order=list(compress(cones.second_order, ~rotated)), power=power)
    G, h = Sparse(turn @ program.G), np.asarray(turn @ program.h)
    return replace(program, G=G, h=h, cones=cones), turn


def _units(program: Program, sizes: Floats) -> tuple[Floats, Floats]:
    """Least squares on logarithms: the terms of each row alike, and those of `A y` of `sizes`."""
    n, freedom = program.q.size, _row_freedom(program)
    data = _with_offsets(program).tocoo()
    # A limit says little about a size: it may be far off.
    telling = (data.data != 0) & ((data.col < n) | (data.row >= program.cones.linear))
    row, column, terms = data.row[telling], data.col[telling], np.abs(data.data[telling])
    anchors = program.A.tocoo()
    pick = sparse.eye_array(n + 1, n, format="csr")
    system = sparse.block_array(
        [[pick[column], freedom[row]], [_ANCHOR_WEIGHT * pick[anchors.col], None]]
    )
    wanted = _ANCHOR_WEIGHT * np.log2(sizes[anchors.row] / np.abs(anchors.data))
    logs = np.clip(lsqr(system, np.concatenate([-np.log2(terms), wanted]))[0], -300, 300)
    return 2 ** logs[:n], 2 ** (freedom @ logs[n:])


def _row_freedom(program: Program) -> Sparse:
    """The logarithms of row factors that keep the cones: one a cone, but two for a power cone."""
    exponents = program.cones.power
    sizes = program.cones.sizes()[: -len(exponents)]
    alike = sparse.eye_array(sizes.size, format="csr")[np.repeat(np.arange(sizes.size), sizes)]
    powers = (np.array([[1, 0], [0, 1], pair]) for pair in exponents)
    return Sparse(sparse.block_diag([alike, *powers]))


def _with_offsets(program: Program) -> Sparse:
    return Sparse(sparse.hstack([program.G, Sparse(program.h[:, None])]))
