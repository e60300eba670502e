"""From groups of columns to blocks.

Groups can be much finer than parties, as when nothing ties a car's hours. So the groups of one
variable, or of one row of it, are joined again where they look like one party's.
"""

import numpy as np

from coblock.protocols.arrays import Ints
from coblock.splitting.finding import graphs
from coblock.splitting.finding.shared_terms import Grouping, Sharers
from coblock.splitting.finding.structure import Structure
from coblock.splitting.finding.whole_variables import joined_whole


def parties(structure: Structure) -> Ints:
    """The party of each column, as a label. The shared terms together are one more party."""
    grouping = Grouping.of(structure)
    group, piece = grouping.group, structure.piece
    arrays = [piece[np.squeeze(v)] for v in structure.variables if v.size > 1 and v.min() >= 0]
    if loose := [array for array in arrays if np.ptp(group[array])]:
        sharers = grouping.sharers()
        if len(arrays) > 1:  # the entries of a problem's only vector are its parties
            group = joined_whole(group, loose, arrays, sharers)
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


def _joined_by_lines(group: Ints, array: Ints, sharers: Sharers) -> Ints:
    """Join the rows of a matrix variable, or its columns if the couplings add up along rows."""
    held = group[array]
    choices = [np.moveaxis(held, axis, 0).reshape(n, -1) for axis, n in enumerate(held.shape)]
    if any((lines == lines[:, :1]).all() for lines in choices):
        return group
    best, most = group, 0
    for lines in choices:
        label = graphs.connected(group.size, lines[:, 0].repeat(lines.shape[1]), lines.ravel())
        if np.ptp(label[held]):
            shares = np.diff(sharers.by_group(label[group]).indptr)[np.unique(label[lines[:, 0]])]
            if best is group or shares.sum() >= max(2 * most, 1):
                best, most = label[group], int(shares.sum())
    return best
