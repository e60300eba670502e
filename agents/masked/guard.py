"""The terms on which a party takes part in a masked run. The party sets them, and checks them."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field

from coblock.protocols.errors import Refusal, listing
from coblock.protocols.keys import KeyPair
from coblock.protocols.masks.masker import PUBLIC_BYTES
from coblock.protocols.masks.pairs import KEY_BYTES
from coblock.protocols.wire import messages as m

COLLUDERS = 1
MOST_EXCHANGES = 1_000_000  # in one run, and as many solves: 100 for each of 10,000 rounds


@dataclass(frozen=True)
class Guard:
    """With `peers`, the agent answers only masked questions, and only among those.

    Without, it answers open questions too, and takes a masked run's keys from the coordinator.
    """

    keys: KeyPair | None = None
    peers: Mapping[str, str] | None = None  # every party's public key, its own too
    colluders: int = COLLUDERS  # parties that may side with the coordinator
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # of couplings, if known
    quorum: int | None = None  # the fewest peers of a run, if it need not have them all
    required: frozenset[str] = frozenset()  # peers that no run may be without
    most_exchanges: int = MOST_EXCHANGES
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
        present = set(roll.parties)
        needed = self.peers.keys() if self.quorum is None else self.required
        if differing := sorted((present - self.peers.keys()) | (needed - present)):
            names = listing(map(repr, differing))
            raise Refusal(f"the run's parties are not those of its own run file: see {names}")
        for number, name in enumerate(roll.parties):
            start = PUBLIC_BYTES * number
            if roll.keys[start : start + KEY_BYTES].hex() != self.peers[name]:
                raise Refusal(f"its own run file has another key for {name!r}")
        if len(present) < (self.quorum or 0):
            raise Refusal(f"its own run file has a quorum of {self.quorum}, not {len(present)}")
        if self.distrusts_coordinator and len(present) < self.colluders + 2:
            raise Refusal(f"a run of {len(present)} parties is too few to hide in")
        for name, shape in zip(roll.couplings, roll.shapes, strict=True):
            if self.shapes.get(name, shape) != shape:
                raise Refusal(f"its own run file has another shape for coupling {name!r}")
