"""A compiled problem cut into blocks, in a few passes over its arrays."""

from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from coblock.agents.blocks.rows import rounded_norms
from coblock.agents.solver.batch.programs import ProgramStack, StackedTerms
from coblock.agents.solver.program import Cones, Sparse
from coblock.protocols.arrays import Bools, Ints
from coblock.splitting.blocks import SplitBlocks
from coblock.splitting.finding import graphs
from coblock.splitting.finding.graphs import rows_of_entries
from coblock.splitting.finding.parties import parties
from coblock.splitting.naming import Holdings
from coblock.splitting.ragged import Ragged, index_type
from coblock.splitting.restating.compiled_problem import CompiledProblem, CouplingRows


class Partition:
    """`block` is that of each column, and `is_shared` marks the rows that couple the blocks."""

    def __init__(self, problem: CompiledProblem) -> None:
        self.problem, self.program = problem, problem.program
        structure, party = problem.structure, parties(problem.structure)
        self.is_shared = self._between(party)
        self.shares_a_row = bool(self.is_shared.any())
        if not self.shares_a_row:  # the problem falls apart by itself, but a run needs a coupling
            self.is_shared[structure.coupling_rows] = np.diff(structure.coupling.indptr) > 0
        self.block = self._numbered(party, Sparse(self.program.G[self.is_shared]))
        self.count = int(self.block.max()) + 1

    def join_neighbours(self, count: int | None) -> None:
        """Into at most `count` blocks. It must come before anything is cut out."""
        if count is None or count >= self.count:
            return
        self.block, self.count = self.block * count // self.count, count
        if (still_shared := self._between(self.block)).any():
            self.is_shared = still_shared

    def _between(self, label: Ints) -> Bools:
        """The rows that hold columns of several labels."""
        structure, found = self.problem.structure, np.zeros(self.program.h.size, bool)
        found[structure.coupling_rows] = graphs.several(structure.coupling, label)
        found[structure.definitions.rows] = graphs.several(structure.defining, label)
        return found

    def _numbered(self, party: Ints, coupling: Sparse) -> Ints:
        """In the order of the user's variables. A party that shares no row joins the one before."""
        order = np.append(self.problem.structure.user_columns, np.arange(party.size))
        first = np.full(party.max() + 1, order.size)
        first[party[order[::-1]]] = np.arange(order.size)[::-1]
        coupled = np.zeros(first.size, bool)
        coupled[party[coupling.indices]] = True
        ranked, block = np.argsort(first, kind="stable"), np.empty_like(first)
        block[ranked] = np.maximum(np.cumsum(coupled[ranked]) - 1, 0)
        return block[party]

    def mixes_cones_and_smooth_terms(self) -> bool:
        """Whether any block has both, which no solver takes."""
        program, block = self.program, np.append(self.block, 0)
        if program.polyhedral or not program.smooth:
            return False
        curved = block[graphs.cone_columns(program)[program.cones.linear :]]
        return bool(np.isin(block[graphs.first_columns(program.smooth.C)], curved).any())

    def shared_terms(self) -> set[int]:
        """The ids of the terms that have a definition between blocks."""
        rows = self.problem.structure.definitions
        atoms = np.unique(rows.atom[self.is_shared[rows.rows]])
        return {id(self.problem.definitions[atom].term) for atom in atoms}

    @cached_property
    def holdings(self) -> Holdings:
        structure = self.problem.structure
        names = list(self.problem.names)
        columns = list(structure.variables)
        has_variable = np.zeros(self.count, bool)
        has_variable[self.block[structure.user_columns]] = True
        if not has_variable.all():
            own = np.unique(structure.definitions.column)
            own = own[~has_variable[self.block[own]]]
            has_variable[self.block[own]] = True
            names.append("totals")
            columns.append(np.append(own, np.flatnonzero(~has_variable[self.block])))
        return Holdings(names, columns, self.block, self.count)

    @cached_property
    def own_rows(self) -> Ragged:
        """The rows of the program that each block has as constraints."""
        owner = np.append(self.block, 0)[graphs.cone_columns(self.program)]
        return Ragged.by_label(np.where(self.is_shared, -1, owner), self.count)

    def blocks(self) -> SplitBlocks:
        program, rows = self.program, self.own_rows
        columns = Ragged.by_label(self.block, self.count)
        index = index_type(max(program.q.size, program.G.nnz, program.P.nnz))
        place = np.empty(self.block.size, index)
        place[columns.items] = np.arange(place.size)

        def cut(matrix: Sparse, chosen: Ints) -> Sparse:
            # Columns keep their order inside a block, so the indices stay sorted.
            part = Sparse(matrix[chosen])
            part.eliminate_zeros()
            starts = part.indptr.astype(index_type(part.nnz))
            return Sparse((part.data, place[part.indices], starts), part.shape)

        terms = None
        if smooth := program.smooth:
            own = Ragged.by_label(
                np.append(self.block, 0)[graphs.first_columns(smooth.C)], self.count
            )
            runs = smooth.terms.functions
            functions = list(dict.fromkeys(function for function, _ in runs))
            kinds = np.repeat(
                [functions.index(f) for f, _ in runs], [at.stop - at.start for _, at in runs]
            )
            at = own.items
            weights = smooth.terms.weights[at]
            C = cut(smooth.C, at)
            terms = StackedTerms(own.starts, functions, kinds[at], weights, C, smooth.d[at])

        A, entry_block, coupling, row = self._entries(place)
        owner = np.repeat(np.arange(self.count), np.diff(rows.starts))
        zero = np.bincount(owner[rows.items < program.cones.zero], minlength=self.count)
        linear = np.bincount(owner[rows.items < program.cones.linear], minlength=self.count)
        stack = ProgramStack(
            cut(program.P, columns.items),
            program.q[columns.items],
            cut(program.G, rows.items),
            program.h[rows.items],
            A,
            np.zeros(A.shape[0]),
            columns.starts,
            rows.starts,
            np.searchsorted(entry_block, np.arange(self.count + 1)),
            zero,
            linear - zero,
            self._curved_cones(),
            terms,
        )
        norms = np.sqrt(np.add.reduceat(A.data**2, A.indptr[:-1]))
        held, constants = self.holdings, np.zeros(self.count)
        within = place[held.columns.items] - columns.starts[self.block[held.columns.items]]
        constants[0] = self.problem.compiled.constant
        return SplitBlocks(
            held.block_names(),
            stack,
            constants,
            self.coupling_shapes,
            coupling.astype(index),
            row.astype(index_type(row.max())),
            rounded_norms(norms),
            Ragged(within.astype(index), held.columns.starts),
            held.parts,
        )

    @cached_property
    def couplings(self) -> list[CouplingRows]:
        """All that the user named, and the shared rows of the definitions."""
        found, shared = [], np.append(self.is_shared, False)
        for coupling in self.problem.couplings:
            if not coupling.defines:
                found.append(coupling)
            elif (rows := coupling.rows[shared[coupling.rows]]).size:
                found.append(replace(coupling, rows=rows))
        return found

    @property
    def coupling_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        return [(coupling.name, coupling.rows.shape) for coupling in self.couplings]

    def _entries(self, place: Ints) -> tuple[Sparse, Ints, Ints, Ints]:
        """A row of A for each block's share of each coupling row; its block, coupling and row."""
        sizes = [coupling.rows.size for coupling in self.couplings]
        rows = np.concatenate([coupling.rows.ravel() for coupling in self.couplings])
        live = np.flatnonzero(np.append(self.is_shared, False)[rows])
        number = np.repeat(np.arange(len(sizes)), sizes)[live]
        matrix = Sparse(self.program.G[rows[live]])
        row, block = rows_of_entries(matrix), self.block[matrix.indices]
        order = Ragged.by_label(block, self.count).items
        row, block = row[order], block[order]
        starts = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(block, prepend=-1) != 0))
        signs = np.array([coupling.sign for coupling in self.couplings])[number]
        indptr = np.append(starts, row.size).astype(place.dtype)
        A = Sparse(
            (matrix.data[order] * signs[row], place[matrix.indices[order]], indptr),
            (starts.size, place.size),
        )
        row = row[starts]
        return A, block[starts], number[row], (live - np.cumsum([0, *sizes])[number])[row]

    def _curved_cones(self) -> dict[int, Cones]:
        """By block, for those that have any."""
        whole, found = self.program.cones, dict[int, Cones]()
        if self.program.polyhedral:
            return found
        sizes = whole.sizes()[whole.linear :]
        first_rows = whole.linear + np.cumsum(sizes) - sizes
        owner = np.append(self.block, 0)[graphs.cone_columns(self.program)[first_rows]]
        counts = len(whole.second_order), len(whole.semidefinite), whole.exponential
        second, semi, exponential, power = np.split(owner, list(accumulate(counts)))
        exponentials = np.bincount(exponential, minlength=self.count).tolist()
        for block in np.unique(owner).tolist():
            found[block] = Cones(exponential=exponentials[block])
        for block, size in zip(second.tolist(), whole.second_order, strict=True):
            found[block].second_order.append(size)
        for block, side in zip(semi.tolist(), whole.semidefinite, strict=True):
            found[block].semidefinite.append(side)
        for block, exponents in zip(power.tolist(), whole.power, strict=True):
            found[block].power.append(exponents)
        return found
