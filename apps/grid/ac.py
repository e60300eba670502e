"""The AC network: admittances, and the power that given voltages drive through them.

Everything is per unit. A state is a vector with the angle (radians) of bus i at 2i and its
magnitude at 2i + 1.
"""

from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from coblock import InputError
from coblock.apps.grid import columns as col
from coblock.apps.grid.case import Case
from coblock.extend import Bools, Floats, Ints

Complexes: TypeAlias = NDArray[np.complex128]

_REFERENCE, _ISOLATED = 3, 4
_SWITCH_SHARE = 1e-3  # of the median impedance: the reactance that stands in for a closed switch


@dataclass(frozen=True)
class AcNetwork:
    """Buses, and the branches in service between them."""

    numbers: Ints  # of the buses, as the case has them
    shunts: Complexes
    branches: Ints  # rows of the case's branch table, from 1
    ends: Ints  # branches × (from, to), as positions in `numbers`
    admittances: Complexes  # branches × 2 × 2: the currents at both ends, from the voltages
    shifts: Floats  # radians; the admittances include them

    def end_admittances(self) -> sparse.csr_array:
        """Row 2k + e gives the current into branch k at its end e."""
        rows = np.repeat(np.arange(self.ends.size), 2)
        columns = np.repeat(self.ends, 2, axis=0).ravel()
        shape = self.ends.size, self.numbers.size
        return sparse.csr_array((self.admittances.ravel(), (rows, columns)), shape=shape)

    def bus_admittances(self) -> sparse.csr_array:
        """Row i gives the current into the network at bus i."""
        count = self.ends.size
        at_bus = sparse.csr_array(
            (np.ones(count), (self.ends.ravel(), np.arange(count))), (self.numbers.size, count)
        )
        return sparse.csr_array(at_bus @ self.end_admittances() + sparse.diags_array(self.shunts))

    def graph(self, weights: Floats | None = None) -> sparse.csr_array:
        size = self.numbers.size
        weights = np.ones(len(self.ends)) if weights is None else weights
        one_way = sparse.csr_array((weights, (self.ends[:, 0], self.ends[:, 1])), (size, size))
        return sparse.csr_array(one_way + one_way.T)

    def part(self, buses: Ints, branches: Bools) -> "AcNetwork":
        """Those buses, in that order, and those branches, which must run between them."""
        position = np.full(self.numbers.size, -1)
        position[buses] = np.arange(buses.size)
        return AcNetwork(
            self.numbers[buses],
            self.shunts[buses],
            self.branches[branches],
            position[self.ends[branches]],
            self.admittances[branches],
            self.shifts[branches],
        )


@dataclass(frozen=True)
class AcGrid:
    """The energised part of a case: its islands that have a generator or a reference bus."""

    case: Case
    network: AcNetwork
    rows: Ints  # of the case's bus table
    references: Ints  # for each bus, the bus that its island's angles are counted from
    flat: Floats  # magnitudes of 1, and the angles that phase shifters give with no load


def energised(case: Case) -> AcGrid:
    whole = _network(case)
    types = case.bus[:, col.BUS_TYPE]
    running = case.gen[case.gen[:, col.GEN_STATUS] > 0]
    supplied = np.isin(whole.numbers, running[:, col.GEN_BUS])
    merit = (2 * (types == _REFERENCE) + supplied) * (types != _ISOLATED)
    islands = connected_components(whole.graph(), directed=False)[1]
    by_merit = np.argsort(-merit, kind="stable")
    references = by_merit[np.unique(islands[by_merit], return_index=True)[1]][islands]
    live = merit[references] > 0
    if not live.any():
        raise InputError(f"{case.name} has neither a reference bus nor a generator in service.")
    rows = np.flatnonzero(live)
    network = whole.part(rows, live[whole.ends[:, 0]])
    references = np.searchsorted(rows, references[rows])
    flat = np.ones(2 * rows.size)
    flat[::2] = np.radians(case.bus[rows[references], col.VA])
    flat[::2] += _no_load_angles(network, references)
    return AcGrid(case, network, rows, references, flat)


def positions(numbers: Ints, wanted: Floats | Ints) -> Ints:
    """Where each of `wanted` stands in `numbers`, or −1."""
    if not numbers.size:
        return np.full(wanted.shape, -1)
    order = np.argsort(numbers)
    found = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=numbers.size - 1)]
    return np.where(numbers[found] == wanted, found, -1)


def state_places(buses: Ints) -> Ints:
    """Where those buses' angles and magnitudes stand in a state."""
    return np.column_stack([2 * buses, 2 * buses + 1]).ravel()


def implausible(network: AcNetwork, state: Floats) -> Bools:
    """Buses where no grid could operate: the mark of a spurious root of the AC equations."""
    wrong = ~(np.abs(state[1::2] - 1) < 0.6)
    across = state[2 * network.ends[:, 0]] - state[2 * network.ends[:, 1]] - network.shifts
    wrong[network.ends[np.cos(across) < 0]] = True
    return wrong


class Powers:
    """The active or reactive part of `V[at] · conj(admittances @ V)`, row by row."""

    def __init__(self, admittances: sparse.csr_array, at: Ints, reactive: Bools) -> None:
        terms = admittances.tocoo()
        self._row, self._far = terms.row.astype(np.int64), terms.col.astype(np.int64)
        self._near, self._count = at[self._row], at.size
        self._factor = terms.data.conj() * np.where(reactive, -1j, 1)[self._row]
        near, far = 2 * self._near, 2 * self._far
        self.pattern = np.tile(self._row, 4), np.concatenate([near, far, near + 1, far + 1])

    def __call__(self, state: Floats) -> tuple[Floats, Floats]:
        """The values, and the derivatives at `pattern`, where repeated places add up."""
        angles, near, far = state[::2], state[2 * self._near + 1], state[2 * self._far + 1]
        unit = self._factor * np.exp(1j * (angles[self._near] - angles[self._far]))
        values = np.bincount(self._row, unit.real * near * far, self._count).astype(float)
        # A bus's term with itself has no angle, and its two halves would only add rounding.
        turning = unit.imag * near * far * (self._near != self._far)
        return values, np.concatenate([-turning, turning, unit.real * far, unit.real * near])


def _network(case: Case) -> AcNetwork:
    bus, numbers = case.bus, case.bus[:, col.BUS_I].astype(np.int64)
    ends = positions(numbers, case.branch[:, [col.F_BUS, col.T_BUS]])
    connected = (bus[ends, col.BUS_TYPE] != _ISOLATED).all(axis=1)
    rows = np.flatnonzero((case.branch[:, col.BR_STATUS] != 0) & connected)
    branch = case.branch[rows]
    impedance = branch[:, col.BR_R] + 1j * branch[:, col.BR_X]
    # PSS/E knows lines of no impedance, and a winding's can be none by chance.
    may_be_ideal = np.isin(rows, [*case.switches, *chain(*case.windings)])
    ideal = (impedance == 0) & (may_be_ideal | (case.format == "PSS/E RAW"))
    if (impedance != 0).any():
        impedance[ideal] = 1j * _SWITCH_SHARE * np.median(np.abs(impedance[impedance != 0]))
    for row in rows[impedance == 0]:
        raise InputError(
            f"{_branch_name(case, row)} of {case.name} has no impedance, which the AC model "
            "cannot hold: give it a small reactance, or merge its buses."
        )
    series = 1 / impedance
    start = end = series + 0.5j * branch[:, col.BR_B]
    if case.end_shunts is not None:
        start, end = series + (case.end_shunts[rows, ::2] + 1j * case.end_shunts[rows, 1::2]).T
    ratio = np.where(branch[:, col.TAP] == 0, 1.0, branch[:, col.TAP])
    shifts = np.radians(branch[:, col.SHIFT])
    tap = ratio * np.exp(1j * shifts)
    admittances = np.stack([start / ratio**2, -series / tap.conj(), -series / tap, end], axis=1)
    shunts = np.asarray(bus[:, col.GS] + 1j * bus[:, col.BS], np.complex128) / case.base_mva
    for row in rows[~np.isfinite(admittances).all(axis=1)]:
        raise InputError(
            f"Branch {row + 1} of {case.name} has an R, X, B or tap that is not finite."
        )
    for number in numbers[~np.isfinite(shunts + bus[:, col.VA])]:
        raise InputError(f"Bus {number} of {case.name} has a Gs, Bs or Va that is not finite.")
    return AcNetwork(numbers, shunts, rows + 1, ends[rows], admittances.reshape(-1, 2, 2), shifts)


def _branch_name(case: Case, row: int) -> str:
    return case.label("branch", row) if "branch" in case.elements else f"Branch {row + 1}"


def _no_load_angles(network: AcNetwork, references: Ints) -> Floats:
    angles = np.zeros(references.size)
    free = np.flatnonzero(references != np.arange(references.size))
    if network.shifts.any() and free.size:
        strength = np.abs(network.admittances[:, 0, 1])
        push = np.outer(strength * network.shifts, [1, -1]).ravel()
        graph = network.graph(strength)
        stiffness = sparse.csr_array(sparse.diags_array(graph.sum(axis=1)) - graph)[free][:, free]
        angles[free] = spsolve(
            stiffness, np.bincount(network.ends.ravel(), push, angles.size)[free]
        )
    return angles
