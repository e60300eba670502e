"""Which variables belong to one party, although their entries lie in several groups."""

from collections import Counter

import numpy as np

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.splitting.finding import graphs
from coblock.splitting.finding.graphs import rows_of_entries
from coblock.splitting.finding.shared_terms import Sharers

_PEERS = 3  # so many like variables side by side are taken as one for each party


def joined_whole(group: Ints, loose: list[Ints], arrays: list[Ints], sharers: Sharers) -> Ints:
    """Join each variable whose groups stand in rows with other variables, not with each other.

    `arrays` has the piece of each entry of each vector and matrix. The `loose` ones are among them.
    """
    alike = Counter(array.shape for array in arrays)
    is_vector = np.array([array.ndim == 1 for array in loose])
    # The rows of a matrix are parties, unless there are as many such matrices as it has rows.
    needed = np.array([max(len(array), _PEERS) if array.ndim > 1 else _PEERS for array in loose])
    has_peers = np.array([alike[array.shape] for array in loose]) >= needed
    if not (is_vector | has_peers).any():
        return group
    groups = _VariableGroups(group, loose, arrays, sharers)
    # Groups of several entries are parties themselves, unless they are the variable's days.
    in_entries = is_vector & (groups.count(groups.widest > 1) <= 1)
    in_days = groups.count(groups.entries < groups.widest) == 0
    among_peers = has_peers & (groups.most_rivals() + 1 >= needed) & (in_entries | in_days)
    whole = groups.each_has_a_row() & (in_entries | among_peers)
    # Under a mere budget, a variable is a party only if several others are beside it.
    minority = groups.is_minority()
    whole |= minority & (among_peers | (in_entries & ((minority & in_entries).sum() >= _PEERS)))
    joined = groups.joining(whole)[group]
    return joined if sharers.any_shared(joined) else group


class _VariableGroups:
    """`group`, `entries` and `widest` have an item for each group of each loose variable."""

    def __init__(
        self, group: Ints, loose: list[Ints], arrays: list[Ints], sharers: Sharers
    ) -> None:
        everywhere, own = _entries(group, arrays), _entries(group, loose)
        widest = np.zeros(group.size, np.int32)  # the most entries of any one variable
        np.maximum.at(widest, everywhere.indices, everywhere.data)
        self._variable, self._count, self._groups = rows_of_entries(own), len(loose), group.size
        self.group, self.entries, self.widest = own.indices, own.data, widest[own.indices]
        self._first = self.group[own.indptr[:-1]]

        # And these have an item for each row of each of those groups.
        by_group = sharers.by_group(group)
        rows = Sparse(by_group[self.group])
        self._is_coupled, self._item = np.diff(rows.indptr) > 0, rows_of_entries(rows)
        self._owner, self._is_named = self._variable[self._item], rows.indices < sharers.named
        key = self._owner * by_group.shape[1] + rows.indices
        _, place, times = np.unique(key, return_inverse=True, return_counts=True)
        self._own, self._everyone = times[place], np.bincount(by_group.indices)[rows.indices]

    def count(self, chosen: Bools) -> Ints:
        """Of each variable's groups."""
        return np.bincount(self._variable[chosen], minlength=self._count)

    def _total(self, by_row: Ints | Bools) -> Floats:
        return np.bincount(self._owner, by_row, self._count).astype(float)

    def each_has_a_row(self) -> Bools:
        """Whether each coupled group has a row without the variable's other groups."""
        # A variable that has a coupling row to itself lists the parties, whatever terms suggest.
        to_itself = self._is_named & (self._own == self._everyone) & (self._own > 1)
        counted = self._is_named | (self._total(to_itself) == 0)[self._owner]
        alone = np.bincount(self._item[counted & (self._own == 1)], minlength=self.group.size)
        found: Bools = self.count(self._is_coupled & (alone == 0)) == 0
        return found

    def most_rivals(self) -> Ints:
        """The most other groups in one of its rows."""
        rivals = np.zeros(self._count, np.int64)
        np.maximum.at(rivals, self._owner, self._everyone - self._own)
        return rivals

    def is_minority(self) -> Bools:
        """Whether its groups are at most half of the sharers of its rows."""
        own = self._total(self._own)
        return (own > 0) & (2 * own <= self._total(self._everyone))

    def joining(self, variables: Bools) -> Ints:
        """The new label of each group."""
        at = variables[self._variable]
        one, other = self._first[self._variable[at]], self.group[at]
        return graphs.connected(self._groups, one.astype(np.int64), other.astype(np.int64))


def _entries(group: Ints, arrays: list[Ints]) -> Sparse:
    """How many entries of each variable are in each group."""
    variable = np.repeat(np.arange(len(arrays)), [array.size for array in arrays])
    held = group[np.concatenate([array.ravel() for array in arrays])]
    return graphs.tally(variable, held, (len(arrays), group.size))
