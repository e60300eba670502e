"""Sums that the coordinator can read only once it has added up every holder's.

The holders stand in a ring, and each two neighbours share a key by X25519. For each question both
draw the same AES stream from it; one adds it and the other subtracts it, modulo 2⁶⁴.
"""

from collections.abc import Iterable
from hashlib import sha256

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from coblock.extend import Floats, Ints

_ONE = 2.0**52  # in fixed point; sums may reach 2,000


class Mask:
    """The secret must be the same after a restart, and different for different data."""

    def __init__(self, secret: bytes) -> None:
        self._private = X25519PrivateKey.from_private_bytes(secret)
        self.public = self._private.public_key().public_bytes_raw().hex()
        self._shared: dict[str, bytes] = {}

    def hide(self, numbers: Floats, ring: list[str], question: bytes) -> Ints:
        """`ring` holds every holder's `public`. No two questions may share their bytes."""
        hidden = np.rint(numbers * _ONE).astype(np.int64)
        if len(ring) > 1:
            place, nonce = ring.index(self.public), sha256(question).digest()
            before, after = ring[place - 1], ring[(place + 1) % len(ring)]
            hidden += self._stream(after, self.public.encode() + nonce, hidden.size)
            hidden -= self._stream(before, before.encode() + nonce, hidden.size)
        return hidden

    def _stream(self, peer: str, label: bytes, size: int) -> Ints:
        if peer not in self._shared:
            key = X25519PublicKey.from_public_bytes(bytes.fromhex(peer))
            self._shared[peer] = self._private.exchange(key)
        cipher = Cipher(
            algorithms.AES(sha256(self._shared[peer] + label).digest()), modes.CTR(bytes(16))
        )
        return np.frombuffer(cipher.encryptor().update(bytes(8 * size)), "<i8")


def add_up(hidden: Iterable[Ints]) -> Floats:
    return np.asarray(sum(hidden)) / _ONE
