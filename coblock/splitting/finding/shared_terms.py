"""Which terms belong to one party, and which are shared between parties.

A term joins the pieces that it depends on, as a party's own cost does. But it is *shared*, and
joins nothing, where that would put most of the sharers of their coupling rows into one group.
Inner terms are decided first, and a term around a shared one is shared.

A *line* is a vector variable, a row of a matrix variable, or a piece of several entries. One party
most often has one line, so a term *crosses* if it depends on several, and is then less trusted.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Ints
from coblock.splitting.finding import graphs
from coblock.splitting.finding.graphs import rows_of_entries
from coblock.splitting.finding.structure import Structure

_LINES_OF_A_TOTAL = 3  # a sum over so many lines, in a term of a coupling, is taken as a total
_CROSSING = 2**40  # ranks a term that crosses above any that does not


@dataclass(frozen=True)
class Sharers:
    """Pairs of a row and a piece in it. The first `named` rows are those of the couplings."""

    row: Ints
    piece: Ints
    named: int

    def by_group(self, group: Ints) -> Sparse:
        """The rows of each group, given the group of each piece."""
        shape = group.size, int(self.row.max(initial=0)) + 1
        return graphs.incidence(group[self.piece], self.row, shape)

    def any_shared(self, group: Ints) -> bool:
        """Whether any row holds two groups."""
        one = np.zeros(self.row.max(initial=0) + 1, np.int64)
        one[self.row] = held = group[self.piece]
        return bool((one[self.row] != held).any())


class Grouping:
    """The `group` of each piece, and whether it is a `shared` term. The `forced` ones are.

    A term is the piece that holds its variables. Each `term` depends on its `source` piece.
    """

    def __init__(self, structure: Structure, forced: Bools | None = None) -> None:
        self._structure, self._count = structure, structure.pieces
        self.group = np.arange(self._count)
        self.shared = np.zeros(self._count, bool) if forced is None else forced.copy()
        self._rank = np.zeros(self._count, np.int64)  # its width in groups, and whether it crosses
        piece, rows, defining = structure.piece, structure.definitions, structure.defining
        term = piece[rows.column]
        self.depth = self._by_term(term, rows.depth)
        self._atom = self._by_term(term, rows.atom)
        self._in_coupling = self._by_term(term, rows.in_coupling) > 0
        self._is_epigraph = self._by_term(term, rows.is_epigraph) > 0
        # An edge for each piece in each defining row.
        shape = term.size, self._count
        edges = graphs.incidence(rows_of_entries(defining), piece[defining.indices], shape)
        row, source = rows_of_entries(edges), edges.indices
        other = source != term[row]
        self._row, self.term, self.source = row[other], term[row[other]], source[other]
        for depth in np.unique(rows.depth):
            self._decide(self.depth[self.term] == depth)

    @classmethod
    def of(cls, structure: Structure) -> "Grouping":
        """Where the groups would share no row, the widest terms are all that ties the parties."""
        grouping = cls(structure)
        while structure.definitions.rows.size and not grouping.sharers().any_shared(grouping.group):
            rank = np.where(grouping.shared, 0, grouping._rank)
            widest = int(rank.max())
            single = not np.ptp(grouping.group[structure.piece[structure.user_columns]])
            if not widest or (widest < _CROSSING and not single):
                break
            narrower = max(_limits(rank[rank > 0])[1:], default=0)
            grouping = cls(structure, grouping.shared | (rank > narrower))
        return grouping

    def sharers(self) -> Sharers:
        """Of the couplings' rows, and of the rows of the shared terms.

        A term whose rows hold one piece or one vector each, as a maximum over the parties does,
        is one row.
        """
        named = self._structure.sharers
        row, piece = rows_of_entries(named), named.indices.astype(np.int64)
        if self.shared.any():
            at = self.shared[self.term] & ~self.shared[self.source]
            rows, term, count = self._row[at], self.term[at], self._structure.defining.shape[0]
            owners = graphs.distinct(rows, self._vectors[self.source[at]], count)
            sums = np.bincount(term[owners[rows] > 1], minlength=self._count)
            rows = np.where(sums[term] > 0, rows, count + term) + named.shape[0]
            own = ~self.shared[piece]
            row, piece = np.append(row[own], rows), np.append(piece[own], self.source[at])
        return Sharers(row, piece, named.shape[0])

    def _by_term(self, term: Ints, values: Ints | Bools) -> Ints:
        largest = np.zeros(self._count, np.int64)
        np.maximum.at(largest, term, values.astype(np.int64))
        return largest

    def _joined(self, edges: Bools) -> Ints:
        """The new label of each group."""
        ends = self.group[self.term[edges]], self.group[self.source[edges]]
        return graphs.connected(self._count, *ends)

    @cached_property
    def _vectors(self) -> Ints:
        return self._lines(np.arange(self._count), self._structure.vector_columns)

    def _lines(self, groups: Ints, columns: Ints) -> Ints:
        """A label for each group. One that is just one of these columns has that column's line."""
        structure, found = self._structure, np.arange(self._count)
        held = np.bincount(groups[structure.piece[structure.user_columns]], minlength=self._count)
        single = columns[held[groups[structure.piece[columns]]] == 1]
        found[groups[structure.piece[single]]] = self._count + structure.line[single]
        return found

    def _decide(self, edges: Bools) -> None:
        """For the terms of one depth."""
        shared, count = self.shared, self._count
        shared[self.term[edges & shared[self.source]]] = True
        edges = edges & ~shared[self.term]
        term, group, row = self.term[edges], self.group[self.source[edges]], self._row[edges]
        line = self._lines(self.group, self._structure.user_columns)[group]
        width = graphs.distinct(term, group, count)
        crosses = (graphs.distinct(term, line, count) > 1) | (self._is_epigraph & (width > 2))
        # The terms of one atom are alike, even if some happen to be narrow.
        atom_rank = self._by_term(self._atom, width) + _CROSSING * self._by_term(
            self._atom, crosses
        )
        self._rank[width > 1] = atom_rank[self._atom[width > 1]]

        lines_added = graphs.distinct(row, line, self._structure.defining.shape[0])[row]
        is_total = self._by_term(term, lines_added) >= _LINES_OF_A_TOTAL
        shared |= self._whole_atoms(is_total & self._in_coupling, width > 1)
        self.group = self._joined(edges & (width == 1)[self.term])[self.group]
        self._join_or_share(edges, (width > 1) & ~shared)

    def _join_or_share(self, edges: Bools, pending: Bools) -> None:
        """Try all these terms at once. Where that fails, try again without the widest."""
        crosses = self._rank >= _CROSSING
        for limit in _limits(self._rank[pending]):
            self.shared |= pending & (self._rank > limit)
            if not (pending := pending & ~self.shared).any():
                break
            joined = self._joined(edges & pending[self.term])
            crossing = np.zeros(self._count, bool)
            crossing[joined[self.group[pending & crosses]]] = True
            failed = pending & self._dominates(joined, crossing)[joined[self.group]]
            failed |= self._whole_atoms(failed & crosses, pending)
            self.group = self._joined(edges & (pending & ~failed)[self.term])[self.group]
            pending = failed
        self.shared |= pending

    def _whole_atoms(self, some: Bools, among: Bools) -> Bools:
        found: Bools = among & np.isin(self._atom, self._atom[some])
        return found

    def _dominates(self, joined: Ints, crossing: Bools) -> Bools:
        """For each new group, whether it has all the sharers of half of its rows. If it crosses
        lines, two thirds of them are enough."""
        before = Sparse(self.sharers().by_group(self.group).T)
        after = graphs.tally(rows_of_entries(before), joined[before.indices], before.shape)
        group, held = after.indices, after.data
        sharers = np.repeat(np.diff(before.indptr), np.diff(after.indptr))
        most = (held > 1) & np.where(crossing[group], 3 * held >= 2 * sharers, held == sharers)
        dominant = np.bincount(group[most], held[most], self._count)
        found: Bools = (dominant > 0) & (2 * dominant >= np.bincount(group, held, self._count))
        return found


def _limits(ranks: Ints) -> list[int]:
    """The highest rank, and then each that stands well below the next higher one."""
    ranks = np.unique(ranks)
    crosses, width = np.divmod(ranks, _CROSSING)
    gap = (width[1:] >= 2 * width[:-1]) | (crosses[1:] > crosses[:-1])
    return [*ranks[-1:].tolist(), *ranks[:-1][gap][::-1].tolist()]
