"""Rules such as SINGLE BRANCH IN SUBSYSTEM, spelt out over what is in service."""

from itertools import combinations

from coblock.apps.grid import columns as c
from coblock.apps.scopf.inputs.listed import Listed
from coblock.apps.scopf.inputs.psse.statements import Finder, NotStudied

RULE = (
    r"(SINGLE|DOUBLE|BUSDOUBLE|PARALLEL) (BRANCH|LINE|TIE|UNIT|MACHINE|BUS)\w* (?:IN|FROM) "
    r"(.+?)( 3WLOWVOLTAGE)?"
)
_MOST_PAIRS = 500_000


def expand(
    finder: Finder, order: str, target: str, inside: set[int], by_lowest: bool, skipped: set[int]
) -> list[Listed]:
    """With `by_lowest`, a three-winding transformer is where its lowest voltage is."""
    case = finder.case
    live = inside - set(case.bus[case.bus[:, c.BUS_TYPE] == c.NONE, c.BUS_I].tolist())
    singles: list[tuple[Listed, set[int]]] = []  # each with its buses
    if target == "BUS":
        for bus in sorted(live - set(case.bus[list(case.star_points), c.BUS_I].tolist())):
            singles.append((Listed(f"B_{bus}", list(finder.branches_at[bus]), buses=[bus]), {bus}))
    elif target in ("UNIT", "MACHINE"):
        for row, bus in enumerate(case.gen[:, c.GEN_BUS].astype(int).tolist()):
            if bus in live and case.gen[row, c.GEN_STATUS] > 0:
                own = finder.own_id("gen", row, finder.generators_at[bus])
                singles.append((Listed(f"G_{bus}_{own}", generators=[row]), {bus}))
    else:
        skipped = skipped.union(case.switches)
        for row, buses in finder.buses_of.items():
            rows, count = list(finder.whole.get(row, (row,))), len(inside.intersection(buses))
            chosen = 0 < count < len(buses) if target == "TIE" else count == len(set(buses))
            if by_lowest and len(rows) > 1 and target != "TIE":
                chosen = min(buses, key=finder.kilovolts.__getitem__) in inside
            if chosen and row not in skipped and case.branch[rows, c.BR_STATUS].any():
                own = finder.own_id("branch", row, finder.between[frozenset(buses)])
                name = "_".join(["LT"[len(rows) > 1], *map(str, buses), own])
                singles.append((Listed(name, rows), set(buses)))
    if order == "SINGLE":
        return [listed for listed, _ in singles]
    groups: dict[object, list[Listed]] = {}
    for listed, ends in singles:
        shared = frozenset(ends if order == "PARALLEL" else ())
        for key in sorted(ends) if order == "BUSDOUBLE" else [shared]:
            groups.setdefault(key, []).append(listed)
    if order == "PARALLEL":
        return [_together(*group) for group in groups.values() if len(group) > 1]
    if sum(len(group) ** 2 for group in groups.values()) > 2 * _MOST_PAIRS:
        raise NotStudied(f"is a rule that makes over {_MOST_PAIRS:,} outages")
    return [_together(*pair) for group in groups.values() for pair in combinations(group, 2)]


def _together(*parts: Listed) -> Listed:
    whole = Listed("+".join(part.name for part in parts))
    for part in parts:
        whole.branches.extend(part.branches)
        whole.generators.extend(part.generators)
        whole.buses.extend(part.buses)
    return whole
