"""An exported station or access point."""

from coblock.apps.offload.blocks import point, station
from coblock.extend import Oracle, Payload


def blocks(data: Payload) -> dict[str, Oracle]:
    """A block for each time slot, since a run file is one solve."""
    make = station if data["role"] == "station" else point
    couplings = data["couplings"]
    return {
        data["name"] + (f" {coupling}" if len(couplings) > 1 else ""): make(
            coupling, data["links"], **data["numbers"], slot=slot
        )
        for slot, coupling in enumerate(couplings)
    }
