"""The secret of two parties, and the streams that they draw from it."""

import hmac

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY_BYTES = 32


class Secrets:
    """A party's lasting key, which proves who it is, and a fresh one that is used for one muster.

    The fresh one keeps a mask from ever being used twice, and an old transcript shut if the
    lasting one is stolen later.
    """

    def __init__(self, lasting: bytes) -> None:
        self._keys = X25519PrivateKey.from_private_bytes(lasting), X25519PrivateKey.generate()
        self.public = b"".join(key.public_key().public_bytes_raw() for key in self._keys)

    def shared_with(self, public: bytes, muster: bytes) -> bytes:
        """HKDF-Extract of both exchanges, salted with the hash of the muster."""
        theirs = public[:KEY_BYTES], public[KEY_BYTES:]
        exchanged = b"".join(
            own.exchange(X25519PublicKey.from_public_bytes(other))
            for own, other in zip(self._keys, theirs, strict=True)
        )
        return hmac.digest(muster, exchanged, "sha256")


def stream(shared: bytes, history: bytes, size: int) -> memoryview:
    """AES-256-CTR from the counter 2, under the key that HKDF-Expand gives for `history`.

    That is GCM's ciphertext of zeros, which `cryptography` gives in one call and so sooner.
    """
    key = hmac.digest(shared, b"coblock mask" + history + b"\1", "sha256")
    return memoryview(AESGCM(key).encrypt(bytes(12), bytes(size), None))[:size]
