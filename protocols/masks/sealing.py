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


def seal(key: bytes, handover: Handover) -> bytes:
    nonce = os.urandom(_NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, pack(handover), None)


def unseal(key: bytes, sealed: bytes) -> Handover:
    try:
        plain = AESGCM(key).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None)
    except (InvalidTag, ValueError):
        raise Malformed("not sealed with this key") from None
    return unpack(plain, Handover)
