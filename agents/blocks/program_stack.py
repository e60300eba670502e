"""Many programs in one set of block-diagonal matrices, so that none needs objects of its own."""

from dataclasses import dataclass, replace

import numpy as np

from coblock.agents.solver.program import Cones, Program, Smooth, Sparse
from coblock.agents.solver.smooth import Function, Terms
from coblock.protocols.arrays import Floats, Ints


@dataclass(frozen=True)
class StackedTerms:
    """The smooth terms of all the programs. Each is one of `functions` of a row of `C y + d`."""

    starts: Ints  # of each program's terms
    functions: list[Function]
    kinds: Ints
    weights: Floats
    C: Sparse
    d: Floats


@dataclass(frozen=True)
class ProgramStack:
    """The fields of `Program`, program after program, with b = 0.

    An array of starts has one more item than there are programs: the end of the last.
    """

    P: Sparse
    q: Floats
    G: Sparse
    h: Floats
    A: Sparse
    column_starts: Ints
    row_starts: Ints
    entry_starts: Ints
    zero: Ints  # each program's number of equations
    nonneg: Ints
    curved: dict[int, Cones]  # the other cones, of those programs that have any
    terms: StackedTerms | None

    def between(self, start: int, stop: int) -> "ProgramStack":
        columns, rows, entries = (
            slice(int(starts[start]), int(starts[stop]))
            for starts in (self.column_starts, self.row_starts, self.entry_starts)
        )
        terms = None
        if (whole := self.terms) and whole.starts[stop] > whole.starts[start]:
            at = slice(int(whole.starts[start]), int(whole.starts[stop]))
            used, kinds = np.unique(whole.kinds[at], return_inverse=True)
            terms = StackedTerms(
                whole.starts[start : stop + 1] - at.start,
                [whole.functions[kind] for kind in used],
                kinds,
                whole.weights[at],
                _cut(whole.C, at, columns),
                whole.d[at],
            )
        numbers = range(start, stop) if self.curved else ()
        return ProgramStack(
            _cut(self.P, columns, columns),
            self.q[columns],
            _cut(self.G, rows, columns),
            self.h[rows],
            _cut(self.A, entries, columns),
            self.column_starts[start : stop + 1] - columns.start,
            self.row_starts[start : stop + 1] - rows.start,
            self.entry_starts[start : stop + 1] - entries.start,
            self.zero[start:stop],
            self.nonneg[start:stop],
            {number - start: self.curved[number] for number in numbers if number in self.curved},
            terms,
        )

    def costs(self, y: Floats) -> Floats:
        """Of each program, at their solutions end to end."""
        costs = _sums(y * (self.P @ y / 2 + self.q), self.column_starts)
        if terms := self.terms:
            values = terms.C @ y + terms.d
            for kind, function in enumerate(terms.functions):
                values[terms.kinds == kind] = function.value(values[terms.kinds == kind])
            costs += _sums(terms.weights * values, terms.starts)
        return costs

    def program(self, number: int) -> Program:
        own, smooth = self.between(number, number + 1), None
        if terms := own.terms:
            ends = [*(np.flatnonzero(np.diff(terms.kinds)) + 1).tolist(), terms.kinds.size]
            runs = [
                (terms.functions[terms.kinds[start]], slice(start, stop))
                for start, stop in zip([0, *ends], ends, strict=False)
            ]
            smooth = Smooth(Terms(runs, terms.weights), terms.C, terms.d)
        cones = replace(
            own.curved.get(0, Cones()), zero=int(own.zero[0]), nonneg=int(own.nonneg[0])
        )
        return Program(own.P, own.q, own.G, own.h, cones, own.A, np.zeros(own.A.shape[0]), smooth)


def _sums(values: Floats, starts: Ints) -> Floats:
    count = starts.size - 1
    return np.bincount(np.arange(count).repeat(np.diff(starts)), values, count).astype(float)


def _cut(matrix: Sparse, rows: slice, columns: slice) -> Sparse:
    """These rows hold nothing outside these columns."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    at, shape = slice(starts[0], starts[-1]), (starts.size - 1, columns.stop - columns.start)
    return Sparse((matrix.data[at], matrix.indices[at] - columns.start, starts - starts[0]), shape)
