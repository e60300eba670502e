"""A grid case in MATPOWER's tables, and what its file calls each element."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coblock import InputError
from coblock.apps.grid import columns as c
from coblock.extend import Floats, Ints


class Element(NamedTuple):
    """A row of a table, in the words of a file that does not count by rows."""

    label: str  # for messages and results; no two are the same
    id: str  # such as "line 3", or a circuit's id; none for the star point of a transformer
    name: str = ""


class Load(NamedTuple):
    """One of the things whose sum is a bus's load, where the file tells them apart."""

    kind: str  # such as "load" or "shunt"
    bus: int
    id: str
    mw: float


class Interface(NamedTuple):
    """A signed sum of the flows at the starts of some branches, which has limits in MW."""

    name: str
    branches: list[int]  # rows
    signs: list[float]
    least: float
    most: float
    after_outages: bool = False
    reach: float = math.inf  # stands in for a limit that is infinite

    def range(self) -> tuple[float, float]:
        """The middle between its limits, and how far they are from that."""
        least, most = max(self.least, -self.reach), min(self.most, self.reach)
        return (least + most) / 2, (most - least) / 2


class RampLimit(NamedTuple):
    """In MW from one period to the next. `initial` is the output before the first, or NaN."""

    up: float
    down: float
    initial: float


class Storage(NamedTuple):
    """A storage unit in one period. Powers are in MW at the bus, and none is negative."""

    name: str
    bus: int
    least_out: float = 0.0
    most_out: float = 0.0
    least_in: float = 0.0
    most_in: float = 0.0
    # Only the owner of the base case needs the rest.
    least_mwh: float = 0.0
    most_mwh: float = 0.0
    in_efficiency: float = 1.0
    out_efficiency: float = 1.0
    standing_loss: float = 0.0  # of the level, in an hour
    inflow: float = 0.0
    initial_mwh: float = 0.0
    cyclic: bool = False
    stated_mw: float = 0.0  # its output, for a check
    # Quadratic and linear, on its output while it gives and while it takes.
    out_cost: tuple[float, float] = (0.0, 0.0)
    in_cost: tuple[float, float] = (0.0, 0.0)
    level_cost: float = 0.0  # per MWh and hour
    spill_cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Case:
    """Version 2 tables, with the file's own rows and bus numbers. Costs are for active power."""

    name: str
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats | None = None
    notes: tuple[str, ...] = ()
    dcline: Floats = field(default_factory=lambda: np.zeros((0, c.DC_COLUMNS)))
    dclinecost: Floats | None = None
    dc_lines_on: bool = True
    format: str = "MATPOWER"
    source: str = ""  # its file, as the user named it
    # By table: "bus", "gen", "branch" or "dcline". One that is absent goes by its row numbers.
    elements: Mapping[str, list[Element]] = field(default_factory=dict)
    local_ids: bool = False  # a branch's or a generator's id is unique only at its buses
    switches: tuple[int, ...] = ()  # rows of `branch`
    windings: tuple[tuple[int, ...], ...] = ()  # rows of `branch`, by three-winding transformer
    slack_units: tuple[int, ...] = ()  # rows of `gen` that the file marks to make up the balance
    star_points: tuple[int, ...] = ()  # rows of `bus`, where those windings meet
    # By branch, where they differ from half its charging: g and b at its start, and at its end.
    end_shunts: Floats | None = None
    remarks: tuple[str, ...] = ()  # notes that are unlikely to matter, and so come last
    # For an optimisation: by table and row, the MW that a generator or a DC line must have...
    set_points: Mapping[tuple[str, int], float] = field(default_factory=dict)
    # ...and the phase shifters that it may move: a row of `branch`, its least and its most degrees.
    shift_ranges: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    angle_holders: tuple[int, ...] = ()  # rows of `gen` that hold their angles in a power flow
    # Added by a study. By row of `branch`, the two angle holders that it ties together...
    ties: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    # ...and the bus number and the MW of each load that an outage removes.
    removable_loads: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    interfaces: tuple[Interface, ...] = ()
    monitored: Set[int] | None = None  # the rows of `branch` that count after an outage, if not all
    carriers: tuple[str, ...] = ()  # by generator, if the file has them
    # For a study over periods: how many the file has, and how to read the case of one.
    period_count: int = 1
    read_period: Callable[[int], "Case"] | None = None
    # Of such a case. `hours` weighs its costs, and `storage_hours` is how long it lasts.
    period: str = "0"
    hours: float = 1.0
    storage_hours: float = 1.0
    storage: tuple[Storage, ...] = ()
    ramp_limits: Mapping[tuple[str, int], RampLimit] = field(default_factory=dict)  # as set points
    # What PSS/E's lists of contingencies may name.
    loads: tuple[Load, ...] | None = None
    owners: Mapping[int, int] = field(default_factory=dict)  # by bus
    # By its ends and its id, the buses between its sections.
    multi_section_lines: Mapping[tuple[int, int, str], list[int]] = field(default_factory=dict)
    # Why a table cannot be read. That refuses the case only for a study that uses the table.
    faults: Mapping[str, str] = field(default_factory=dict)

    def bus_rows(self, numbers: Floats) -> Ints:
        """The rows of the bus table that hold these bus numbers."""
        order = np.argsort(self.bus[:, c.BUS_I])
        return order[np.searchsorted(self.bus[order, c.BUS_I], numbers)]

    def bus_ids(self, numbers: Floats | Ints) -> list[int | str]:
        """What the file calls these buses: their numbers, unless it has none."""
        if "bus" not in self.elements:
            return [int(number) for number in numbers.tolist()]
        return [self._bus_ids[int(number)] for number in numbers.tolist()]

    def label(self, table: str, row: int) -> str:
        """The interfaces count as rows after the branches."""
        if table == "branch" and row >= len(self.branch):
            return f"interface {self.interfaces[row - len(self.branch)].name!r}"
        if table in self.elements:
            return self.elements[table][row].label
        values = getattr(self, table)[row]
        if table == "bus":
            return f"bus {values[c.BUS_I]:.0f}"
        if table == "gen":
            return f"generator {row + 1} (bus {values[c.GEN_BUS]:.0f})"
        kind = "branch" if table == "branch" else "DC line"
        return f"{kind} {row + 1} ({values[c.F_BUS]:.0f}-{values[c.T_BUS]:.0f})"

    def find(self, table: str, text: str) -> list[int]:
        """The rows with this id, or else label or name, whatever its capitals."""
        rows = self._rows_by_text
        for kind in ("id", "label", "name"):
            if found := rows.get((table, kind, text)) or rows.get((table, kind, text.casefold())):
                return found
        return []

    def require(self, *tables: str) -> None:
        for table in tables:
            if table in self.faults:
                raise InputError(self.faults[table])

    @cached_property
    def _bus_ids(self) -> dict[int, int | str]:
        pairs = zip(self.bus[:, c.BUS_I].astype(int).tolist(), self.elements["bus"], strict=True)
        buses = dict(pairs)
        if all(bus.id in ("", str(number)) for number, bus in buses.items()):
            return {number: number for number in buses}
        return {number: bus.id or bus.label for number, bus in buses.items()}

    @cached_property
    def _rows_by_text(self) -> dict[tuple[str, str, str], list[int]]:
        rows = defaultdict(list)
        for table, elements in self.elements.items():
            for row, element in enumerate(elements):
                for kind, text in element._asdict().items():
                    for spelling in {text, text.casefold()} - {""}:
                        rows[table, kind, spelling].append(row)
        return dict(rows)
