"""From groups of columns to blocks.

Groups can be much finer than parties, as when nothing ties a car's hours. So the groups of one
variable, or of one row of it, are joined again where they look like one party's.
"""

from collections import Counter

import numpy as np

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Ints
from coblock.splitting.finding import graphs
from coblock.splitting.finding.graphs import rows_of_entries
from coblock.splitting.finding.shared_terms import Grouping
from coblock.splitting.finding.structure import Structure

_PEERS = 3  # so many like variables side by side are taken as one for each party


def parties(structure: Structure) -> Ints:
    """The party of each column, as a label. The shared terms together are one more party."""
    grouping = Grouping.of(structure)
    group, piece = grouping.group, structure.piece
    arrays = [piece[np.squeeze(v)] for v in structure.variables if v.size > 1 and v.min() >= 0]
    if loose := [array for array in arrays if np.ptp(group[array])]:
        sharers = grouping.sharers()
        if len(arrays) > 1:  # the entries of a problem's only vector are its parties
            group = _whole_variables(group, loose, arrays, sharers, structure.sharers.shape[0])
        for array in loose:
            if array.ndim > 1:
                group = _joined_by_lines(group, array, sharers)
    return _with_shared_terms(group, grouping, structure)[piece]


def _with_shared_terms(group: Ints, grouping: Grouping, structure: Structure) -> Ints:
    """A shared term whose groups have all been joined goes back to them."""
    count, shared = group.size, grouping.shared.copy()
    for depth in np.unique(grouping.depth[shared]):
        at = shared[grouping.term] & (grouping.depth[grouping.term] == depth)
        term, source = grouping.term[at], grouping.source[at]
        label = np.where(shared[source], count, group[source])
        own = (graphs.distinct(term, label, count)[term] == 1) & (label < count)
        group, shared[term[own]] = group.copy(), False
        group[term[own]] = label[own]
    has_variable = np.zeros(count, bool)
    has_variable[group[structure.piece[structure.user_columns]]] = True
    return np.where(has_variable[group], group, count)


def _by_group(group: Ints, sharers: tuple[Ints, Ints]) -> Sparse:
    """The rows of each group."""
    row, piece = sharers
    return graphs.incidence(group[piece], row, (group.size, int(row.max(initial=0)) + 1))


def _joined_by_lines(group: Ints, array: Ints, sharers: tuple[Ints, Ints]) -> Ints:
    """Join the rows of a matrix variable, or its columns if the couplings add up along rows."""
    held = group[array]
    choices = [np.moveaxis(held, axis, 0).reshape(n, -1) for axis, n in enumerate(held.shape)]
    if any((lines == lines[:, :1]).all() for lines in choices):
        return group
    best, most = group, 0
    for lines in choices:
        label = graphs.connected(group.size, lines[:, 0].repeat(lines.shape[1]), lines.ravel())
        if np.ptp(label[held]):
            shares = np.diff(_by_group(label[group], sharers).indptr)[np.unique(label[lines[:, 0]])]
            if best is group or shares.sum() >= max(2 * most, 1):
                best, most = label[group], int(shares.sum())
    return best


def _whole_variables(
    group: Ints, loose: list[Ints], arrays: list[Ints], sharers: tuple[Ints, Ints], named: int
) -> Ints:
    """Join each variable whose groups stand in rows with other variables, not with each other.

    The first `named` rows are the couplings'. The others are the shared terms'.
    """
    alike = Counter(array.shape for array in arrays)
    # The rows of a matrix are parties, unless there are more such matrices than it has rows.
    needed = np.array([max(len(a), _PEERS) if a.ndim > 1 else _PEERS for a in loose])
    is_vector = np.array([array.ndim == 1 for array in loose])
    many = np.array([alike[array.shape] for array in loose]) >= needed
    if not (is_vector | many).any():
        return group
    everything, entries = _entries(group, arrays), _entries(group, loose)
    widest = np.zeros(group.size, np.int32)  # the most entries of one variable in each group
    np.maximum.at(widest, everything.indices, everything.data)
    variable, held = rows_of_entries(entries), entries.indices

    def count(chosen: Bools) -> Ints:
        return np.bincount(variable[chosen], minlength=len(loose))

    by_group = _by_group(group, sharers)
    rows = Sparse(by_group[held])  # of each group of each variable
    pair, row = rows_of_entries(rows), rows.indices
    _, place, times = np.unique(
        variable[pair] * by_group.shape[1] + row, return_inverse=True, return_counts=True
    )
    own, everyone = times[place], np.bincount(by_group.indices)[row]
    # A variable that has a coupling row to itself lists the parties, whatever the terms suggest.
    lists = np.bincount(
        variable[pair[(row < named) & (own == everyone) & (own > 1)]], None, len(loose)
    )
    counts = (own == 1) & ((row < named) | (lists[variable[pair]] == 0))
    alone = np.bincount(pair[counts], minlength=held.size) > 0
    side_by_side = count(~alone & (np.diff(rows.indptr) > 0)) == 0
    rivals = np.zeros(len(loose), np.int64)
    np.maximum.at(rivals, variable[pair], everyone - own)
    many &= rivals + 1 >= needed
    # Several groups of several entries each are parties, unless they are its days or the like.
    fine = (count(widest[held] > 1) <= 1) & is_vector
    whole = side_by_side & (fine | (many & (count(entries.data < widest[held]) == 0)))
    # Under a mere budget, a vector is a party if several others are beside it.
    in_rows = np.bincount(variable[pair], everyone, len(loose))
    minor = fine & (2 * np.bincount(variable[pair], own, len(loose)) <= in_rows) & (in_rows > 0)
    whole |= minor & (minor.sum() >= _PEERS or many)

    chosen = whole[variable]
    first = held[entries.indptr[:-1]][variable]
    joined = graphs.connected(group.size, first[chosen], held[chosen])[group]
    return joined if graphs.shares_a_row(sharers[0], joined[sharers[1]]) else group


def _entries(group: Ints, arrays: list[Ints]) -> Sparse:
    """How many entries of each variable are in each group."""
    variable = np.repeat(np.arange(len(arrays)), [array.size for array in arrays])
    held = group[np.concatenate([array.ravel() for array in arrays])]
    return graphs.tally(variable, held, (len(arrays), group.size))
