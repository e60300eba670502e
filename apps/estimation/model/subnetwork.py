"""The part of the network that one area knows."""

from dataclasses import dataclass

import numpy as np

from coblock.apps.grid.ac import AcGrid, AcNetwork
from coblock.extend import Floats, Ints, Payload


@dataclass(frozen=True)
class Subnetwork:
    """Its buses run: interior, own boundary, then the far ends of its tie lines.

    An island's reference bus counts as boundary, since only the coordinator can know whether some
    area has a phasor meter that takes its place.
    """

    network: AcNetwork
    interior: int
    owned: int
    references: Ints  # by bus, the number of its island's reference bus
    flat: Floats
    base_mva: float

    def to_payload(self) -> Payload:
        network = vars(self.network) | {
            "shunts": np.stack([self.network.shunts.real, self.network.shunts.imag]),
            "admittances": np.stack([self.network.admittances.real, self.network.admittances.imag]),
        }
        return vars(self) | {"network": network}

    @staticmethod
    def from_payload(data: Payload) -> "Subnetwork":
        network = dict(data["network"])
        for name in ("shunts", "admittances"):
            network[name] = network[name][0] + 1j * network[name][1]
        fields: Payload = {**data, "network": AcNetwork(**network)}
        return Subnetwork(**fields)


def area_subnetwork(grid: AcGrid, areas: Ints, area: int) -> Subnetwork:
    network, own = grid.network, areas == area
    own_ends = own[network.ends].sum(axis=1)
    shared = own & (grid.references == np.arange(own.size))
    shared[network.ends[own_ends == 1]] = True
    groups = [np.flatnonzero(group) for group in (own & ~shared, own & shared, shared & ~own)]
    buses = np.concatenate(groups)
    part = network.part(buses, own_ends > 0)
    part.shunts[own.sum() :] = 0  # the neighbours' business
    return Subnetwork(
        part,
        groups[0].size,
        int(own.sum()),
        network.numbers[grid.references[buses]],
        grid.flat.reshape(-1, 2)[buses].ravel(),
        float(grid.case.base_mva),
    )
