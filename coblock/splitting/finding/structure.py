"""What ties the columns of a compiled problem together.

Columns are tied by a cone, a row, a product in the cost or a smooth term. What stays connected
without the rows of the couplings and definitions is a *piece*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coblock.agents.solver.program import Program, Sparse
from coblock.protocols.arrays import Bools, Ints
from coblock.splitting.finding import graphs
from coblock.splitting.finding.graphs import first_columns, rows_of_entries


@dataclass(frozen=True)
class Definitions:
    """The rows that define the variables of terms. Each array has an item for each row."""

    rows: Ints
    column: Ints  # that it defines
    atom: Ints  # the number of its atom, which may hold a term for each entry
    depth: Ints
    in_coupling: Bools
    is_epigraph: Bools


@dataclass(frozen=True)
class Structure:
    program: Program
    variables: list[Ints]  # the column of each entry of each of the user's; −1 where it has none
    coupling_rows: Ints
    definitions: Definitions

    @cached_property
    def coupling(self) -> Sparse:
        return Sparse(self.program.G[self.coupling_rows])

    @cached_property
    def defining(self) -> Sparse:
        return Sparse(self.program.G[self.definitions.rows])

    @cached_property
    def user_columns(self) -> Ints:
        """Variable by variable, each row by row."""
        return np.concatenate([columns[columns >= 0] for columns in self.variables])

    @cached_property
    def line(self) -> Ints:
        """Of each column: its vector variable, or its row of a matrix one; −1 if cvxpy added it."""
        line, lines = np.full(self.program.q.size + 1, -1), 0
        for columns in map(np.squeeze, self.variables):
            rows = len(columns) if columns.ndim > 1 else 1
            line[columns.ravel()] = lines + np.arange(rows).repeat(columns.size // max(rows, 1))
            lines += rows
        return line[:-1]

    @cached_property
    def vector_columns(self) -> Ints:
        vectors = [columns.ravel() for columns in self.variables if columns.squeeze().ndim == 1]
        found = np.concatenate([np.zeros(0, np.int64), *vectors])
        return found[found >= 0]

    @cached_property
    def piece(self) -> Ints:
        """Of each column."""
        program = self.program
        G, P = program.G, program.P
        own = np.diff(G.indptr) > 1
        own[program.cones.linear :] = True
        own[self.coupling_rows] = own[self.definitions.rows] = False
        tying, products = Sparse(G[own]), P.data != 0
        ties = [
            (np.repeat(graphs.cone_columns(program)[own], np.diff(tying.indptr)), tying.indices),
            (rows_of_entries(P)[products], P.indices[products]),
        ]
        if program.smooth:
            C = program.smooth.C
            ties.append((np.repeat(first_columns(C), np.diff(C.indptr)), C.indices))
        return graphs.connected(program.q.size, *map(np.concatenate, zip(*ties, strict=True)))

    @cached_property
    def pieces(self) -> int:
        return int(self.piece.max()) + 1

    @cached_property
    def sharers(self) -> Sparse:
        """The pieces in each coupling row.

        Rows that hold two columns and have one in common count as one row. They make copies agree,
        and all those copies then stand side by side as the parties in a sum do.
        """
        coupling = self.coupling
        row, count = rows_of_entries(coupling), coupling.shape[0]
        if (pairs := np.diff(coupling.indptr) == 2).sum() > 1:
            at = pairs[row]
            first = np.empty(coupling.shape[1], np.int64)
            first[coupling.indices[at]] = row[at]
            row = graphs.connected(count, row[at], first[coupling.indices[at]])[row]
        return graphs.incidence(row, self.piece[coupling.indices], (count, self.pieces))

    def is_balanced(self) -> bool:
        """Whether the pieces share rows, and none holds most of the variables or of its rows."""
        piece, coupling = self.piece, self.coupling
        held = np.bincount(piece[self.user_columns])
        if 2 * held.max() > held.sum() or not graphs.several(coupling, piece).any():
            return False
        shape = coupling.shape[0], self.pieces
        counts = graphs.tally(rows_of_entries(coupling), piece[coupling.indices], shape)
        length = np.repeat(np.diff(coupling.indptr), np.diff(counts.indptr))
        most = (2 * counts.data > length) & (counts.data > 1)
        dominant = np.bincount(counts.indices[most], counts.data[most], self.pieces)
        everywhere = np.bincount(counts.indices, counts.data, self.pieces)
        return not ((dominant > 0) & (2 * dominant >= everywhere)).any()
