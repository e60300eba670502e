"""A compiled problem cut into the blocks' own programs."""

from collections import Counter
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from coblock.agents.blocks.rows import touch
from coblock.agents.solver.program import Cones, Program, Smooth, Sparse
from coblock.agents.solver.smooth import Terms
from coblock.protocols.arrays import Ints
from coblock.protocols.wire.messages import Touch
from coblock.splitting.part import Part
from coblock.splitting.parties import cone_columns, first_columns, parties, pieces, rows_of_entries
from coblock.splitting.stated import Stated, WholeModel


class _Groups:
    """The positions that have each label, in their order."""

    def __init__(self, labels: Ints, count: int) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._starts = np.searchsorted(labels[self._order], np.arange(count + 1))

    def __getitem__(self, label: int) -> Ints:
        return self._order[self._starts[label] : self._starts[label + 1]]


class Partition:
    def __init__(self, model: WholeModel, max_blocks: int | None = None) -> None:
        self.model, self.stated = model, Stated.of(model)
        self.program = program = self.stated.program
        self.named = self.stated.named(model.coupling)
        rows = np.concatenate([named.rows.ravel() for named in self.named])
        # A row that holds no variable couples nothing, and stays as a check on the constants.
        self.live = np.append(np.diff(program.G.indptr) > 0, False)
        self._places = np.flatnonzero(self.live[rows])  # among the couplings' entries
        self._coupling_rows = rows[self._places]
        self._is_coupling = np.zeros(program.h.size, bool)
        self._is_coupling[self._coupling_rows] = True
        self._coupling = Sparse(program.G[self._coupling_rows])
        self._columns = self.stated.columns()
        self._piece = pieces(program, self._is_coupling)
        self._block = parties(self._piece, self._coupling, self._columns)
        self.count = int(self._block.max()) + 1
        if max_blocks and max_blocks < self.count:
            self._block, self.count = self._block * max_blocks // self.count, max_blocks

    def shares_a_row(self) -> bool:
        """Whether any coupling row still joins separate pieces."""
        coupling, piece = self._coupling, self._piece
        first = first_columns(coupling)[rows_of_entries(coupling)]
        return bool((piece[first] != piece[coupling.indices]).any())

    @cached_property
    def _owned(self) -> list[list[tuple[int, Ints]]]:
        """For each block, the variables that it has entries of, and which, counted row by row."""
        owned: list[list[tuple[int, Ints]]] = [[] for _ in range(self.count)]
        for number, columns in enumerate(self._columns):
            entries = np.flatnonzero(columns >= 0)
            blocks = self._block[columns.ravel()[entries]]
            order = np.argsort(blocks, kind="stable")
            entries, blocks = entries[order], blocks[order]
            starts = np.flatnonzero(np.diff(blocks, prepend=-1)).tolist()
            for start, stop in zip(starts, [*starts[1:], entries.size], strict=True):
                owned[blocks[start]].append((number, entries[start:stop]))
        return owned

    def names(self) -> list[str]:
        """Each block is named after what it has of its first variable."""
        return _distinct([self._label(*own[0]) if own else "block" for own in self._owned])

    def variables(self, block: int) -> dict[str, Ints]:
        """The columns of a block's entries of the user's variables, by names such as `x[3]`."""
        names, found = [], []
        for number, entries in self._owned[block]:
            columns = self._columns[number]
            names.append(self._label(number, entries))
            whole = entries.size == columns.size
            found.append(columns if whole else np.squeeze(columns.ravel()[entries]))
        return dict(zip(_distinct(names), found, strict=True))

    def _label(self, number: int, entries: Ints) -> str:
        variable = self.model.variables[number]
        name, size, whole = variable.name()[:150], entries.size, self._columns[number].size
        if size == whole:
            return str(name)
        first, last, width = int(entries[0]), int(entries[-1]), whole // variable.shape[0]
        if last - first + 1 == size and first % width == 0 == size % width:
            stop = f":{(last + 1) // width}" * (size > width)
            return f"{name}[{first // width}{stop}]"
        if variable.ndim == 2 and size == variable.shape[0] and not np.ptp(entries % width):
            return f"{name}[:, {first}]"
        index = ", ".join(map(str, np.unravel_index(first, variable.shape)))
        return f"{name}[{index}]" + f" and {size - 1} more" * (size > 1)

    @cached_property
    def rows(self) -> _Groups:
        """Each block's own rows of the program."""
        blocks = np.append(self._block, 0)[cone_columns(self.program)]
        return _Groups(np.where(self._is_coupling, -1, blocks), self.count)

    @cached_property
    def _members(self) -> _Groups:
        return _Groups(self._block, self.count)

    @cached_property
    def _local(self) -> Ints:
        """Each column's place in its block."""
        local = np.empty_like(self._block)
        for block in range(self.count):
            local[self._members[block]] = np.arange(self._members[block].size)
        return local

    def part(self, block: int) -> Part:
        program, columns, rows = self.program, self._members[block], self.rows[block]
        A, touches = self._shares(block, columns.size)
        own = Program(
            self._cut(self._hessian, columns, columns.size),
            program.q[columns],
            self._cut(program.G, rows, columns.size),
            program.h[rows],
            self._cones(rows),
            A,
            np.zeros(A.shape[0]),
            self._smooth(block, columns.size),
        )
        variables = {name: self._local[at] for name, at in self.variables(block).items()}
        return Part(own, self.stated.constant if block == 0 else 0.0, touches, variables)

    @cached_property
    def _hessian(self) -> Sparse:
        P = self.program.P.copy()
        P.eliminate_zeros()
        return P

    def _cut(self, matrix: Sparse, rows: Ints, width: int) -> Sparse:
        lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        at = np.repeat(matrix.indptr[rows] - starts[:-1], lengths) + np.arange(starts[-1])
        return Sparse(
            (matrix.data[at], self._local[matrix.indices[at]], starts), (rows.size, width)
        )

    @cached_property
    def _cone_of_row(self) -> Ints:
        sizes = self.program.cones.sizes()
        return np.repeat(np.arange(sizes.size), sizes)

    def _cones(self, rows: Ints) -> Cones:
        whole = self.program.cones
        counts = whole.zero, whole.nonneg, len(whole.second_order), len(whole.semidefinite)
        starts = list(accumulate([*counts, whole.exponential]))
        own = np.unique(self._cone_of_row[rows])
        zero, nonneg, second, semi, exp, power = np.split(own, np.searchsorted(own, starts))
        return Cones(
            zero.size,
            nonneg.size,
            [whole.second_order[i] for i in second - starts[1]],
            [whole.semidefinite[i] for i in semi - starts[2]],
            exp.size,
            [whole.power[i] for i in power - starts[4]],
        )

    @cached_property
    def _arguments(self) -> _Groups:
        assert self.program.smooth
        return _Groups(np.append(self._block, 0)[first_columns(self.program.smooth.C)], self.count)

    def _smooth(self, block: int, width: int) -> Smooth | None:
        whole = self.program.smooth
        if not whole or not (own := self._arguments[block]).size:
            return None
        runs, counts = np.unique(np.searchsorted(self._run_ends, own, "right"), return_counts=True)
        functions = [
            (whole.terms.functions[run][0], slice(int(end - count), int(end)))
            for run, count, end in zip(runs, counts, np.cumsum(counts), strict=True)
        ]
        terms = Terms(functions, whole.terms.weights[own])
        return Smooth(terms, self._cut(whole.C, own, width), whole.d[own])

    @cached_property
    def _run_ends(self) -> Ints:
        assert self.program.smooth
        return np.array([at.stop for _, at in self.program.smooth.terms.functions])

    @cached_property
    def _coefficients(self) -> tuple[_Groups, Ints, Ints]:
        """The couplings' coefficients by block, the place of each, and where couplings start."""
        groups = _Groups(self._block[self._coupling.indices], self.count)
        starts = np.cumsum([0, *(named.rows.size for named in self.named)])
        return groups, self._places[rows_of_entries(self._coupling)], starts

    def _shares(self, block: int, width: int) -> tuple[Sparse, tuple[Touch, ...]]:
        groups, place_of, starts = self._coefficients
        at = groups[block]
        places, firsts = np.unique(place_of[at], return_index=True)
        indptr, data = np.append(firsts, at.size), self._coupling.data[at]
        norms = np.sqrt(np.add.reduceat(data**2, firsts))
        numbers, cuts = np.unique(np.searchsorted(starts, places, "right") - 1, return_index=True)
        touches = []
        for number, start, stop in zip(numbers, cuts, [*cuts[1:], places.size], strict=True):
            named, rows = self.named[number], places[start:stop] - starts[number]
            data[indptr[start] : indptr[stop]] *= named.sign
            every = rows.size == named.rows.size
            where: Any = (named.rows.shape, None) if every else (rows.shape, rows)
            touches.append(touch(named.name, where[0], where[1], norms[start:stop]))
        columns = self._local[self._coupling.indices[at]]
        return Sparse((data, columns, indptr), (places.size, width)), tuple(touches)


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
