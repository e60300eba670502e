"""An outage as the user gave it."""

from dataclasses import dataclass, field

from coblock.apps.grid import Case
from coblock.apps.grid.case import Load

KINDS = {"branches": "branch", "generators": "gen", "dc_lines": "dcline"}  # and their tables
NO_EFFECT = "changes nothing in the DC model"


@dataclass(frozen=True)
class Listed:
    """By rows of the case's tables, counted from zero."""

    name: str
    branches: list[int] = field(default_factory=list)
    generators: list[int] = field(default_factory=list)
    dc_lines: list[int] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    buses: list[int] = field(default_factory=list)  # by number: those that it opens
    inner_buses: list[int] = field(default_factory=list)  # those between the sections of a line
    refusal: str = ""  # why it cannot be studied...
    place: str = ""  # ...and the line of its file that is to blame

    @property
    def takes_out(self) -> bool:
        return any((self.branches, self.generators, self.dc_lines, self.loads, self.buses))

    def describe(self, case: Case) -> str:
        rows = tuple(self.branches)
        if len(rows) > 1 and rows in case.windings and not self.generators + self.dc_lines:
            return case.label("branch", rows[0]).rpartition(", winding")[0]
        return " + ".join(
            case.label(table, row) for kind, table in KINDS.items() for row in getattr(self, kind)
        )

    def numbers(self) -> dict[str, list[int]]:
        """Its rows from 1."""
        kinds = [kind for kind in KINDS if kind != "dc_lines" or self.dc_lines]
        return {kind: [row + 1 for row in getattr(self, kind)] for kind in kinds}
