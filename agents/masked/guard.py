"""The terms on which a party takes part in a masked run. The party sets them, and checks them."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field

from coblock.protocols.errors import listing
from coblock.protocols.keys import KeyPair
from coblock.protocols.masks.masker import PUBLIC_BYTES, Refusal
from coblock.protocols.masks.pairs import KEY_BYTES
from coblock.protocols.wire import messages as m

COLLUDERS = 1


@dataclass(frozen=True)
class Guard:
    """With `peers`, the agent answers only masked questions, and only among exactly those.

    Without, it answers open questions too, and takes a masked run's keys from the coordinator.
    """

    keys: KeyPair | None = None
    peers: Mapping[str, str] | None = None  # every party's public key, its own too
    colluders: int = COLLUDERS  # parties that may side with the coordinator
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # of couplings, if known
    # Set when the coordinator's own user started the agent. It then takes that user's parameters,
    # and may seal its solution with this key.
    owner: bytes | None = field(default=None, repr=False)

    @property
    def distrusts_coordinator(self) -> bool:
        return self.peers is not None and self.owner is None

    def announced(self, block: m.BlockInfo) -> m.BlockInfo:
        """Without the norms of its rows, and with no digest to test a guess of its data against."""
        if self.peers is None:
            return block
        fingerprint = block.fingerprint
        if fingerprint and self.distrusts_coordinator and self.keys:
            secret = bytes.fromhex(self.keys.secret)
            fingerprint = hmac.digest(secret, fingerprint.encode(), "sha256").hex()
        touches = tuple(m.Touch(t.coupling, t.shape, t.rows) for t in block.touches)
        return m.BlockInfo(block.name, touches, fingerprint)

    def check(self, roll: m.Roll) -> None:
        if self.peers is None:
            return
        if differing := sorted(self.peers.keys() ^ set(roll.parties)):
            names = listing(map(repr, differing))
            raise Refusal(f"the run's parties are not those of its own run file: see {names}")
        for number, name in enumerate(roll.parties):
            start = PUBLIC_BYTES * number
            if roll.keys[start : start + KEY_BYTES].hex() != self.peers[name]:
                raise Refusal(f"its own run file has another key for {name!r}")
        if self.distrusts_coordinator and len(self.peers) < self.colluders + 2:
            raise Refusal(f"a run of {len(self.peers)} parties is too few to hide in")
        for name, shape in zip(roll.couplings, roll.shapes, strict=True):
            if self.shapes.get(name, shape) != shape:
                raise Refusal(f"its own run file has another shape for coupling {name!r}")
