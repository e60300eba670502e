"""What goes dark when an outage splits an island.

Of the parts into which it falls, the one with the most load stays live; among equals, the one with
the most buses, and then the one with the reference bus. A bus that the outage opens never does.
"""

import numpy as np

from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.graph import Bridges, islands
from coblock.extend import Floats, Ints

_DECIMALS = 6  # of a MW: loads that differ by less are equal


class IslandFinder:
    def __init__(self, grid: DcGrid, load: Floats) -> None:
        """`load` is by bus, and over all periods."""
        self._grid, self._bridges = grid, Bridges(grid.load.size, grid.start, grid.end)
        is_reference = np.zeros(grid.load.size)
        is_reference[grid.references] = 1.0
        self._merits = np.column_stack([load, np.ones(grid.load.size), is_reference])
        self._island_merits = self._totals(grid.island)

    def split(self, branches: list[int], opened: list[int]) -> tuple[list[int], list[int]]:
        """The dark buses, and for each dark part one of the branches that joined it to the rest."""
        if len(branches) > 1 or opened:
            return self._by_parts(branches, opened)
        if not branches or not (dark := self._bridges.beyond(branches[0])).size:
            return [], []
        island, far = self._grid.island[dark[0]], self._merits[dark].sum(axis=0)
        near = self._island_merits[island] - far
        if far.round(_DECIMALS).tolist() > near.round(_DECIMALS).tolist():
            dark = np.setdiff1d(np.flatnonzero(self._grid.island == island), dark)
        return sorted(dark.tolist()), branches

    def _by_parts(self, branches: list[int], opened: list[int]) -> tuple[list[int], list[int]]:
        grid = self._grid
        part = islands(
            grid.load.size, *(np.delete(end, branches) for end in (grid.start, grid.end))
        )
        merits = self._totals(part).round(_DECIMALS)
        merits[part[opened], 0] = -np.inf
        best_first = np.lexsort(-merits.T[::-1])
        island = grid.island[np.unique(part, return_index=True)[1]]
        live = best_first[np.unique(island[best_first], return_index=True)[1]]
        links, joined = [], np.arange(len(merits))
        for branch in branches:
            one, other = joined[part[grid.start[branch]]], joined[part[grid.end[branch]]]
            if one != other:
                joined[joined == one] = other
                links.append(branch)
        return np.flatnonzero(~np.isin(part, live)).tolist(), links

    def _totals(self, group: Ints) -> Floats:
        return np.column_stack([np.bincount(group, merit) for merit in self._merits.T])
