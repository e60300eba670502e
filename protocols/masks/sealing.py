"""What an agent hands to the user who launched it, past the coordinator: AES-GCM."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import Struct

from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.wire.codec import Malformed, pack, unpack

_NONCE_BYTES = 12


class Handover(Struct):
    solutions: list[Payload]  # one a block
    by_entry: dict[str, Floats]
    seconds: float


def seal(key: bytes, handover: Handover, party: str, run_id: str) -> bytes:
    """It opens only as that party's, and of that run."""
    nonce = os.urandom(_NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, pack(handover), pack([party, run_id]))


def unseal(key: bytes, sealed: bytes, party: str, run_id: str) -> Handover:
    nonce, body = sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:]
    try:
        plain = AESGCM(key).decrypt(nonce, body, pack([party, run_id]))
    except (InvalidTag, ValueError):
        raise Malformed("not sealed with this key, by that party and in this run") from None
    return unpack(plain, Handover)
