"""An exported station or access point."""

from coblock.apps.offload.model.blocks import party
from coblock.extend import Oracle, Payload


def blocks(data: Payload) -> dict[str, Oracle]:
    """A block for each time slot, since a run file is one solve."""
    couplings = data["couplings"]
    return {
        data["name"] + (f" {coupling}" if len(couplings) > 1 else ""): party(
            data["role"], coupling, data["links"], data["numbers"], slot
        )
        for slot, coupling in enumerate(couplings)
    }
