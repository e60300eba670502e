"""Signatures under the X25519 keys that a run file already lists: XEdDSA (Perrin, 2016).

The secret is read as an Ed25519 scalar, so a signature is an ordinary Ed25519 one.
"""

import os
from hashlib import sha512

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from nacl import bindings as sodium

SIGNATURE_BYTES = 64
_PRIME = 2**255 - 19
_NONCE_PREFIX = b"\xfe" + b"\xff" * 31


class Signer:
    def __init__(self, secret: bytes) -> None:
        clamped = int.from_bytes(secret, "little") & (2**255 - 8) | 2**254
        scalar = sodium.crypto_core_ed25519_scalar_reduce(clamped.to_bytes(64, "little"))
        # An X25519 key does not tell the sign of its point, so the positive one is taken.
        if sodium.crypto_scalarmult_ed25519_base_noclamp(scalar)[-1] >> 7:
            scalar = sodium.crypto_core_ed25519_scalar_negate(scalar)
        self._scalar, self._public = scalar, sodium.crypto_scalarmult_ed25519_base_noclamp(scalar)

    def sign(self, message: bytes) -> bytes:
        nonce = _to_scalar(_NONCE_PREFIX + self._scalar + message + os.urandom(64))
        point = sodium.crypto_scalarmult_ed25519_base_noclamp(nonce)
        challenge = _to_scalar(point + self._public + message)
        product = sodium.crypto_core_ed25519_scalar_mul(challenge, self._scalar)
        return point + sodium.crypto_core_ed25519_scalar_add(nonce, product)


def is_signed(public: bytes, message: bytes, signature: bytes) -> bool:
    u = int.from_bytes(public, "little")
    y = (u - 1) * pow(u + 1, _PRIME - 2, _PRIME) % _PRIME
    try:
        Ed25519PublicKey.from_public_bytes(y.to_bytes(32, "little")).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


def _to_scalar(data: bytes) -> bytes:
    return sodium.crypto_core_ed25519_scalar_reduce(sha512(data).digest())
