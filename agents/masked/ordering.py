"""A party's entries in the order of the run's rows, whatever order its model gives them.

A sum is rounded by the order of its terms, and BLAS rounds an entry by its place. So if two parties
on the same rows kept them differently, a coordinator could have one of them stand out in a total.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from msgspec.structs import replace

from coblock.protocols.arrays import Floats, Ints
from coblock.protocols.wire import messages as m


class RowOrder:
    """`place` has each entry's place among the party's rows. Blocks keep their own order."""

    def __init__(self, blocks: Sequence[m.BlockInfo], place: Ints) -> None:
        sizes = [sum(math.prod(touch.shape) for touch in block.touches) for block in blocks]
        parts = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        self._sorted = np.lexsort((place, np.repeat(np.arange(len(blocks)), sizes)))
        self._unsorted = np.argsort(self._sorted)
        self._parts, self._same = parts, bool((np.diff(self._sorted) == 1).all())
        self.place: Ints = place[self._sorted]
        self.blocks = blocks if self._same else list(map(self._as_one_touch, blocks, parts))

    def for_blocks(self, question: m.Question) -> m.Question:
        if self._same:
            return question
        if isinstance(question, m.Settle) and question.prices is not None:
            return replace(question, prices=self.unsort(question.prices))
        if isinstance(question, m.Prox | m.Nearest) and question.rho is not None:
            target, rho = self.unsort(question.target), self.unsort(question.rho)
            question = replace(question, target=target, rho=rho)
        if isinstance(question, m.Prox) and (metric := question.metric) and metric.roots:
            roots = self._squares(metric.roots, self._unsorted)
            question = replace(question, metric=m.FullMetric(metric.number, roots))
        return question

    def from_blocks(self, reply: m.Reply) -> m.Reply:
        if self._same:
            return reply
        values, rounding = (
            None if own is None else own[self._sorted] for own in (reply.values, reply.rounding)
        )
        jacobians = reply.jacobians and self._squares(reply.jacobians, self._sorted)
        return replace(reply, values=values, rounding=rounding, jacobians=jacobians)

    def unsort(self, vector: Floats) -> Floats:
        return vector[self._unsorted]

    def _squares(self, flat: Sequence[Floats | None], order: Ints) -> list[Floats | None]:
        """A flat square matrix for each block, with its rows and columns put in `order`."""
        squares: list[Floats | None] = []
        for own, part in zip(flat, self._parts, strict=True):
            at = order[part] - part.start
            fits = own is not None and own.size == at.size**2
            squares.append(np.take(own, at[:, None] * at.size + at).ravel() if fits else None)  # type: ignore[arg-type]
        return squares

    def _as_one_touch(self, block: m.BlockInfo, part: slice) -> m.BlockInfo:
        each = (np.ones(math.prod(t.shape)) if t.units is None else t.units for t in block.touches)
        units = np.concatenate([[], *each])[self._sorted[part] - part.start]
        return m.BlockInfo(block.name, (m.Touch("all", units.shape, None, units),))
