"""The optimality conditions of many programs, as one complementarity problem over a box.

A block's unknowns x are its variables y, and then the multipliers z of its rows. An inequality on
one variable becomes a bound on it, and one on several has the bound `z ≥ 0`. With

    F(x) = J x + c + Aᵀρ (A x − target) + Cᵀφ′(C x + d),    J = [P Gᵀ; −G 0],    c = [q; h]

x is optimal if each F is zero between its bounds, and pushes outwards at them (Facchinei and Pang,
"Finite-Dimensional Variational Inequalities and Complementarity Problems", 2003, chapter 1).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coblock.agents.solver.batch.programs import ProgramStack
from coblock.agents.solver.batch.segments import Product, Segments
from coblock.agents.solver.linalg.scaling import least_sizes
from coblock.agents.solver.program import Cones, Program, Sparse
from coblock.agents.solver.settings import ACCURACY, BATCH, SCALING
from coblock.agents.solver.smooth import Barrier, Function
from coblock.protocols.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class SmoothTerms:
    """`weights · φ(C x + d)`, where φ is the one of `functions` that `kinds` picks."""

    segments: Segments
    functions: list[Function]
    kinds: Ints
    weights: Floats
    C: Product
    d: Floats

    @cached_property
    def runs(self) -> list[tuple[Function, Ints | slice, Segments]]:
        """Each function that is in use, with its terms."""
        runs: list[tuple[Function, Ints | slice, Segments]] = []
        for kind, function in enumerate(self.functions):
            at = np.flatnonzero(self.kinds == kind)
            if at.size == self.kinds.size:
                return [(function, slice(None), self.segments)]
            if at.size:
                counts = np.bincount(self.segments.owner[at], minlength=self.segments.counts.size)
                runs.append((function, at, Segments(counts)))
        return runs

    def selected(self, blocks: Bools, unknowns: Bools) -> "SmoothTerms | None":
        segments, kept = self.segments.selected(blocks)
        own = self.kinds[kept], self.weights[kept], self.C.selected(kept, unknowns), self.d[kept]
        return SmoothTerms(segments, self.functions, *own) if segments.size else None


@dataclass(frozen=True)
class Conditions:
    unknowns: Segments
    is_variable: Bools
    lower: Floats
    upper: Floats
    least_sizes: Floats
    cost_curvature: Floats  # the diagonal of P
    P: Product | None  # placed in J, as is the next
    G: Product
    c: Floats
    entries: Segments
    A: Product
    smooth: SmoothTerms | None

    @property
    def count(self) -> int:
        return self.unknowns.counts.size

    @cached_property
    def sign(self) -> Floats:
        """What makes J symmetric, by row."""
        return np.where(self.is_variable, 1.0, -1.0)

    @cached_property
    def bounds(self) -> tuple[Product, Floats, Segments]:
        """The bounds as `S x ≥ limits`. One that leaves its variable no room is not among them."""
        limits = np.column_stack([self.lower, -self.upper])
        finite = np.isfinite(limits) & (self.lower < self.upper)[:, None]
        at, is_upper = np.nonzero(finite)
        S = Sparse((1.0 - 2 * is_upper, at, np.arange(at.size + 1)), (at.size, self.c.size))
        counts = np.bincount(self.unknowns.owner[at], minlength=self.count)
        return Product(S), limits[finite], Segments(counts)

    def stiffness(self, curvature: Floats) -> Floats:
        """By unknown: a variable's curvature, and how far a row's variables give. A variable
        with none is as stiff as the rows that hold it. It is zero where nothing tells."""
        G, flat = self.G.squares, self.is_variable & (curvature == 0)
        for _ in range(SCALING.neighbourhood):
            of_rows: Floats = G.matrix @ inverse(curvature)
            if not (flat.any() and (found := flat * (G.T @ inverse(of_rows))).any()):
                break
            curvature, flat = curvature + found, flat & (found == 0)
        return curvature + of_rows + self._constant_rows

    def regularisation(self, stiffness: Floats, held: Floats) -> Floats:
        """By unknown. `held` is what the bounds add to the stiffness: a row gives only as far as
        its free variables do, and its regularisation must stay small beside that."""
        give = self.G.squares.matrix @ (1 / (stiffness + held)) + BATCH.least_give * stiffness
        return BATCH.regularisation * np.where(self.is_variable, stiffness, give)

    @cached_property
    def _constant_rows(self) -> Bools:
        empty: Bools = ~self.is_variable & (np.diff(self.G.matrix.indptr) == 0)
        return empty

    def selected(self, blocks: Bools) -> "Conditions":
        unknowns, kept = self.unknowns.selected(blocks)
        entries, rows = self.entries.selected(blocks)
        return Conditions(
            unknowns,
            self.is_variable[kept],
            self.lower[kept],
            self.upper[kept],
            self.least_sizes[kept],
            self.cost_curvature[kept],
            self.P and self.P.selected(kept, kept),
            self.G.selected(kept, kept),
            self.c[kept],
            entries,
            self.A.selected(rows, kept),
            self.smooth and self.smooth.selected(blocks, kept),
        )


def inverse(values: Floats) -> Floats:
    """Zero for zero."""
    return (values > 0) / (values + ACCURACY.tiny)


class Arrangement:
    """Where the variables and rows of a stack of programs lie among the unknowns.

    `without_cost` keeps only the constraints, with the domains of logarithms and roots.
    """

    def __init__(self, stack: ProgramStack, without_cost: bool = False) -> None:
        self._G, self._h, terms = stack.G, stack.h, stack.terms
        columns, rows = Segments(np.diff(stack.column_starts)), Segments(np.diff(stack.row_starts))
        n, owner = stack.q.size, rows.owner
        equation = np.arange(rows.size) < rows.repeat(rows.starts + stack.zero)
        if without_cost and terms:
            bounded = np.array([isinstance(f, Barrier) for f in terms.functions])[terms.kinds]
            self._G = Sparse(sparse.vstack([stack.G, -terms.C[bounded]], format="csr"))
            self._h = np.concatenate([stack.h, terms.d[bounded]])
            owner = np.concatenate([owner, Segments(np.diff(terms.starts)).owner[bounded]])
            equation = np.pad(equation, (0, owner.size - equation.size))
        G, h = self._G, self._h
        single = (np.diff(G.indptr) == 1) & ~equation
        self._rows = np.flatnonzero(~single)
        owners = np.concatenate([columns.owner, owner[self._rows]])
        size, places = owners.size, np.empty(owners.size, np.int32)
        places[np.argsort(owners, kind="stable")] = np.arange(size)
        self._y, self._z = places[:n], places[n:]

        def by_unknown(of_variables: Floats | float, of_rows: Floats | float = 0.0) -> Floats:
            vector = np.empty(size)
            vector[self._y], vector[self._z] = of_variables, of_rows
            return vector

        def placed(matrix: Sparse, at: Any = None) -> Product:
            own = Sparse(
                (matrix.data, self._y[matrix.indices], matrix.indptr), (matrix.shape[0], size)
            )
            if at is None:
                return Product(own)
            counts = np.zeros(size + 1, np.int32)
            counts[at + 1] = np.diff(own.indptr)
            own = own[np.argsort(at, kind="stable")]
            return Product(Sparse((own.data, own.indices, np.cumsum(counts)), (size, size)))

        lower, upper = (
            by_unknown(-np.inf, np.where(equation[self._rows], -np.inf, 0.0)),
            np.full(size, np.inf),
        )
        self._take_bounds(np.flatnonzero(single), lower, upper)
        smooth, has_P = None, bool(stack.P.nnz) and not without_cost
        if terms and not without_cost:
            own = terms.functions, terms.kinds, terms.weights, placed(terms.C), terms.d
            smooth = SmoothTerms(Segments(np.diff(terms.starts)), *own)
        limits = replace(Program.free(stack.A), G=G, h=h, cones=Cones(nonneg=h.size))
        self.conditions = Conditions(
            Segments(np.bincount(owners)),
            by_unknown(1.0) > 0,
            lower,
            upper,
            by_unknown(least_sizes(limits)),
            by_unknown(stack.P.diagonal() if has_P else 0.0),
            placed(stack.P, self._y) if has_P else None,
            placed(Sparse(G[self._rows]), self._z),
            by_unknown(0.0 if without_cost else stack.q, h[self._rows]),
            Segments(np.diff(stack.entry_starts)),
            placed(stack.A),
            smooth,
        )

    def _take_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        first = self._G.indptr[rows]
        at, terms = self._y[self._G.indices[first]], self._G.data[first]
        limits, above = self._h[rows] / terms, terms > 0
        np.minimum.at(upper, at[above], limits[above])
        np.maximum.at(lower, at[~above], limits[~above])
        # Of several rows that give the same bound, one gets its multiplier.
        tightest = np.flatnonzero(limits == np.where(above, upper[at], lower[at]))
        chosen = np.full(2 * lower.size, -1, np.int32)
        chosen[2 * at[tightest] + above[tightest]] = rows[tightest]
        self._bound_rows = chosen[chosen >= 0]

    def solution(self, x: Floats, F: Floats) -> tuple[Floats, Floats]:
        """The y and z of the programs."""
        z, first = np.zeros(self._h.size), self._G.indptr[self._bound_rows]
        at, terms = self._y[self._G.indices[first]], self._G.data[first]
        z[self._rows], z[self._bound_rows] = x[self._z], np.maximum(-F[at] / terms, 0.0)
        return x[self._y], z

    def start(self, y: Floats, z: Floats) -> tuple[Floats, Bools, Bools]:
        """The unknowns at a solution from elsewhere, and which are at a lower or upper bound."""
        own, x = self.conditions, np.empty(self.conditions.c.size)
        x[self._y], x[self._z] = y, z[self._rows]
        sizes = BATCH.at_bound * (np.abs(x) * own.is_variable + own.least_sizes)
        slack = own.c - own.G.matrix @ x > own.G.magnitudes.matrix @ sizes
        low = np.where(own.is_variable, x - own.lower <= sizes, slack & (own.lower == 0))
        return x, low, (own.upper - x <= sizes) & ~low
