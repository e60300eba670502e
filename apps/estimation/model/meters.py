"""Meters, and what they would read at a given state."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from coblock.apps.estimation.model.observability import Equation, arbitrary, power_terms
from coblock.apps.grid import Case
from coblock.apps.grid.ac import AcNetwork, Powers, positions
from coblock.extend import Bools, Floats, Ints

# Even kinds bear mainly on angles and odd ones on magnitudes, like the entries of a state.
KINDS = ("va", "vm", "p", "q", "p_flow", "q_flow")
VA, VM, P, Q, P_FLOW, Q_FLOW = range(6)


@dataclass(frozen=True)
class Meters:
    """Readings in degrees, per unit, MW and MVAr. A flow is read at `bus`, into the branch."""

    names: list[str]
    order: Ints  # the place of each in its source
    kind: Ints
    bus: Ints
    to: Ints  # the far bus of a flow, and otherwise 0
    branch: Ints  # its row in the case's table, from 1, and otherwise 0
    value: Floats
    sigma: Floats

    def __len__(self) -> int:
        return len(self.names)

    def only(self, chosen: Bools) -> "Meters":
        arrays: dict[str, Any] = {f.name: getattr(self, f.name)[chosen] for f in fields(self)[1:]}
        return Meters([self.names[i] for i in np.flatnonzero(chosen)], **arrays)


def default_names(case: Case, kind: Ints, bus: Ints, to: Ints, branch: Ints) -> list[str]:
    def place(near: object, far: object, row: int) -> str:
        if "branch" in case.elements:
            return f"{near} into {case.label('branch', row - 1)}"
        return f"{near}-{far} (branch {row})"

    nears, fars = case.bus_ids(bus), case.bus_ids(np.where(branch > 0, to, bus))
    return [
        f"{KINDS[k]} {place(near, far, row) if row else near}"
        for k, near, far, row in zip(kind, nears, fars, branch, strict=True)
    ]


def in_service(meters: Meters, network: AcNetwork) -> Bools:
    on_branch = (meters.branch == 0) | np.isin(meters.branch, network.branches)
    live: Bools = np.isin(meters.bus, network.numbers) & on_branch
    return live


def units(kind: Ints, base_mva: float) -> Floats:
    """The reading that stands for one per unit, or one radian."""
    return np.array([np.degrees(1.0), 1.0, *[base_mva] * 4])[kind]


class MeterModel:
    """The measurement function of some meters on a network, per unit."""

    def __init__(self, network: AcNetwork, meters: Meters) -> None:
        self._network, self._kind = network, meters.kind
        self.at = positions(network.numbers, meters.bus)
        self._branch = positions(network.branches, meters.branch)
        self._direct, self._power = (
            np.flatnonzero(meters.kind < P),
            np.flatnonzero(meters.kind >= P),
        )
        self._read = 2 * self.at[self._direct] + meters.kind[self._direct]

        source, flows = self.at.copy(), meters.kind >= P_FLOW
        at_far_end = network.ends[self._branch[flows], 0] != self.at[flows]
        source[flows] = network.numbers.size + 2 * self._branch[flows] + at_far_end
        currents = sparse.vstack([network.bus_admittances(), network.end_admittances()], "csr")
        reactive = meters.kind[self._power] % 2 == 1
        self._powers = Powers(currents[source[self._power]], self.at[self._power], reactive)
        rows, columns = self._powers.pattern
        self.pattern = np.append(self._direct, self._power[rows]), np.append(self._read, columns)

    def __call__(self, state: Floats) -> tuple[Floats, Floats]:
        """The readings, and their derivatives at `pattern`, where repeated places add up."""
        readings = np.empty(self.at.size)
        readings[self._direct] = state[self._read]
        readings[self._power], slopes = self._powers(state)
        return readings, np.append(np.ones(self._direct.size), slopes)

    def coupled_structure(self) -> list[Equation]:
        """Each meter's derivatives in the AC model at an arbitrary state, numbered as below."""
        network = self._network
        numbers: list[int] = network.numbers.tolist()
        # By bus: each branch (−1 for the shunt), a bus, and the current per volt at that bus.
        currents = [[(-1, own, shunt)] for own, shunt in zip(numbers, network.shunts, strict=True)]
        for branch, ends in enumerate(network.ends.tolist()):
            for (end, other), admittance in np.ndenumerate(network.admittances[branch]):
                currents[ends[end]].append((branch, numbers[ends[other]], admittance))
        equations = []
        for kind, at, metered in zip(self._kind.tolist(), self.at, self._branch, strict=True):
            terms = [(k, y) for branch, k, y in currents[at] if kind < P_FLOW or branch == metered]
            direct = {2 * numbers[at] + kind: 1}
            equations.append(direct if kind < P else power_terms(numbers[at], terms, kind % 2 == 1))
        return equations

    def structure(self) -> list[Equation]:
        """Each meter's equation in the decoupled model, with variables numbered 2 × bus + kind."""
        network = self._network
        numbers: list[int] = network.numbers.tolist()
        incident: list[list[tuple[int, int, int]]] = [[] for _ in numbers]
        for branch, (row, ends) in enumerate(zip(network.branches, network.ends, strict=True)):
            weight = arbitrary(f"branch {row}")
            for near, far in (ends, ends[::-1]):
                incident[near].append((branch, numbers[far], weight))
        equations = []
        for kind, at, metered in zip(self._kind.tolist(), self.at, self._branch, strict=True):
            own = 2 * numbers[at] + kind % 2
            equation = {own: int(kind < P)}
            for branch, far, weight in incident[at] if kind >= P else ():
                if kind < P_FLOW or branch == metered:
                    other = 2 * far + kind % 2
                    equation[own] += weight
                    equation[other] = equation.get(other, 0) - weight
            equations.append(equation)
        return equations
