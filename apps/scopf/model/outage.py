"""One outage, and the network that it leaves.

Losing branches that split nothing adds `D @ flows[lost]` to the flows (`DcNetwork.outage_factors`).
Buses that go dark need no new factorisation either. With their loads and units at zero, a branch
that joins them to the rest carries nothing, so it can stay in the equations as a *link*.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coblock.apps.grid.dc import totals
from coblock.apps.scopf.model.cut import Kind, make_cut
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.extend import Floats, Ints, Payload


@dataclass(frozen=True)
class Outage:
    """Buses, branches and units are counted over those in service; `number` over the outages."""

    number: int
    name: str
    branches: list[int]
    units: list[int]  # those listed, and those that go dark
    dark: list[int] = field(default_factory=list)  # buses
    links: list[int] = field(default_factory=list)  # among `branches`: one for each dark part

    def fields(self) -> list[object]:
        """As a party file has it."""
        islanding = [self.dark, self.links] if self.dark else []
        return [self.number, self.name, self.branches, self.units, *islanding]

    def unbalances(self, study: Study) -> bool:
        """Whether it loses a unit or a load, so that the balancing ramp applies."""
        return bool(self.units or (self.dark and study.network.load[self.dark].any()))


class OutagedNetwork:
    """The network without one outage's branches, units and dark buses.

    An `imbalance` is, by island, the MW of load that is dropped at the live buses.
    """

    def __init__(self, study: Study, outage: Outage, limit: Floats | None = None) -> None:
        self.study, self.outage, self.network = study, outage, study.network
        self.limit = study.limit if limit is None else limit
        self.unbalanced = outage.unbalances(study)
        self._lost = np.array([b for b in outage.branches if b not in outage.links], np.int64)
        self._dark = np.array(outage.dark, np.int64)
        self._dead = self._dark  # the branches with a dark end
        network, islands = self.network, self.network.island_load.size
        self.island_load, spread = network.island_load, network.island_sheddable
        if outage.dark:
            dark = np.zeros(network.load.size, bool)
            dark[self._dark] = True
            dead = np.flatnonzero(dark[network.start] | dark[network.end])
            self._dead = np.setdiff1d(dead, network.interfaces, assume_unique=True)
            self.island_load = totals(network.island, network.load * ~dark, islands)
            spread = totals(network.island, network.sheddable * ~dark, islands)
        # Dead branches of interfaces. A phase shift may leave them a flow in the equations.
        self._uncounted = np.intersect1d(self._dead, network.members.indices)
        self._leaving = np.append(self._lost, self._uncounted)
        self._spread_load = spread
        # The islands in which an imbalance may be spread.
        self.spreading = np.flatnonzero(spread * (self.unbalanced and bool(study.shed_price)))

    @property
    def nbytes(self) -> int:
        """At most, once its factors and flows are computed."""
        columns = self._leaving.size + bool(self.spreading.size)
        return self.limit.nbytes * columns + self._dead.nbytes

    @cached_property
    def factors(self) -> Floats:
        """A column for each branch that leaves the equations. Raises `UndefinedFlows`."""
        network, lost = self.network, self._lost
        factors = network.outage_factors(lost) if lost.size else np.zeros((self.limit.size, 0))
        if not self._uncounted.size:
            return factors
        signs = np.zeros((self.limit.size, self._uncounted.size))
        signs[network.interfaces] = network.members[:, self._uncounted].toarray()
        return np.hstack([factors - signs @ factors[self._uncounted], -signs])

    def after(self, flows: Floats) -> Floats:
        """From the flows of the whole network to those without the branches."""
        moved: Floats = flows + self.factors.dot(flows[self._leaving])
        moved[self._dead] = 0.0
        return moved

    def flows(self, dispatch: Floats, imbalance: Floats | None = None) -> Floats:
        injection = None
        if self._dark.size:
            injection = np.zeros(self.network.load.size)
            injection[self._dark] = self.network.load[self._dark]
        flows = self.after(self.network.flows(dispatch, injection))
        if imbalance is not None and imbalance.any():
            flows += self.spread_flows * imbalance[self.network.island[self.network.start]]
        return flows

    @cached_property
    def spread_flows(self) -> Floats:
        """Each branch's flow per MW of imbalance in its island."""
        network = self.network
        total = np.where(self._spread_load > 0, self._spread_load, np.inf)
        shares = network.sheddable / total[network.island]
        shares[self._dark] = 0.0
        return self.after(network.injection_flows(shares))

    def overloaded(self, flows: Floats) -> Ints:
        return np.flatnonzero(np.abs(flows) > self.limit + TOLERANCE_MW)

    def slopes(self, branches: Ints, units: int) -> Floats:
        """The change in these branches' flows per MW of each of the first `units`."""
        own, lost = (self.network.unit_factors(b, units) for b in (branches, self._leaving))
        own += self.factors[branches].dot(lost)
        return own

    def reach(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        if self.outage.units:
            low, high = low.copy(), high.copy()
            low[self.outage.units] = high[self.outage.units] = 0.0
        return low, high

    def by_island(self, units: Floats) -> Floats:
        return totals(self.network.unit_island, units, self.island_load.size)

    def shortage(self, low: Floats, high: Floats) -> Floats:
        """By island: the load that nothing can reach; negative if the units cannot come down."""
        load = self.island_load
        missing = load - np.clip(load, self.by_island(low), self.by_island(high))
        missing[self.spreading] = 0.0
        return missing

    def rebalanced(self, dispatch: Floats, low: Floats, high: Floats) -> Floats | None:
        """Every unit goes the same share of its way. None if all the way is too little."""
        island, held = self.network.unit_island, np.clip(dispatch, low, high)
        missing = self.island_load - self.by_island(held)
        room = np.where(missing[island] > 0, high, low) - held
        total = self.by_island(room)
        if (np.abs(missing) > np.abs(total) + 0.1 * TOLERANCE_MW).any():
            return None
        share = np.minimum(missing / np.where(total, total, np.inf), 1.0)
        balanced: Floats = held + share[island] * room
        return balanced

    def cut(
        self, kind: Kind, branches: Ints, weights: Floats, balance: Floats, key: str
    ) -> Payload:
        """From multipliers on the flows after the outage, and on each island's balance."""
        outage, used = self.outage, np.abs(weights) > 1e-12
        branches, weights = branches[used], weights[used]
        lost = self._leaving if branches.size else branches
        return make_cut(
            f"{outage.number}{key}",
            outage.number,
            np.concatenate([branches, lost]),
            np.concatenate([weights, (weights @ self.factors[branches])[: lost.size]]),
            float(np.abs(weights) @ self.limit[branches]),
            np.abs(weights),
            balance=balance,
            lost_units=outage.units,
        ) | {"kind": kind, "dark": self._dark, "balancing": self.unbalanced}
