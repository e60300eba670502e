"""Several external grids that each hold their bus's angle, as in pandapower's power flow.

An ideal tie joins each to the first of its island, and what it carries is part of that grid's
output. pandapower's optimisation frees all angles but one, so only a check has ties.
"""

from dataclasses import replace

import numpy as np

from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Element
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.graph import islands
from coblock.extend import listing


def with_ties(case: Case) -> Case:
    """They follow the case's own branches."""
    if len(case.angle_holders) < 2:
        return case
    grid = DcGrid(case)
    ideal = grid.reactance == 0
    node = islands(grid.load.size, grid.start[ideal], grid.end[ideal])
    holders: dict[int, dict[int, int]] = {}  # rows of `gen`, by island and node
    for unit in np.flatnonzero(np.isin(grid.unit_rows, case.angle_holders)).tolist():
        bus = grid.unit_bus[unit]
        holders.setdefault(grid.island[bus], {}).setdefault(node[bus], int(grid.unit_rows[unit]))
    pairs = [
        (own[0], row) for own in (list(h.values()) for h in holders.values()) for row in own[1:]
    ]
    if not pairs:
        return case
    ties, buses = np.zeros((len(pairs), case.branch.shape[1])), case.gen[np.array(pairs), c.GEN_BUS]
    ties[:, :2], ties[:, c.BR_STATUS] = buses, 1
    ties[:, c.SHIFT] = case.bus[case.bus_rows(buses), c.VA] @ [1, -1]
    rows = range(len(case.branch), len(case.branch) + len(pairs))
    labels = [
        Element(f"the tie that holds the angle of {case.label('gen', r)}", "") for _, r in pairs
    ]
    names = listing(case.label("gen", row) for row in sorted({row for own in pairs for row in own}))
    note = f"external grids hold their angles, after an outage even beyond their limits: {names}"
    return replace(
        case,
        branch=np.vstack([case.branch, ties]),
        elements={**case.elements, "branch": case.elements["branch"] + labels},
        switches=(*case.switches, *rows),
        ties=dict(zip(rows, pairs, strict=True)),
        notes=(*case.notes, note),
    )
