"""Masks that hide each member's numbers, and cancel in the sum over all members.

Each pair of members agrees on a key by X25519. One adds that key's ChaCha20 stream to its numbers,
and the other subtracts it. docs/security.md says what this does not protect against.
"""

from collections.abc import Iterator

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from equicache._wire.sketch import CELL, Cells


class Masks:
    """One member's masks for one epoch. All members must mask the same things in one order."""

    def __init__(self, name: str) -> None:
        self._name, self._secret = name, X25519PrivateKey.generate()
        self.public_key = self._secret.public_key().public_bytes_raw()
        self._keys: dict[str, bytes] = {}
        self._uses = 0

    def meet(self, peer: str, public_key: bytes) -> None:
        """Derive the key shared with a peer. Raises ValueError if its key gives no secret."""
        shared = self._secret.exchange(X25519PublicKey.from_public_bytes(public_key))
        pair = "\n".join(["equicache pact", *sorted((self._name, peer))])
        self._keys[peer] = HKDF(SHA256(), 32, salt=None, info=pair.encode()).derive(shared)

    def number(self, value: int, size: int) -> bytes:
        """Mask a number modulo 256 ** size."""
        for adds, stream in self._streams(size):
            mask = int.from_bytes(stream, "little")
            value += mask if adds else -mask
        modulus = 1 << (8 * size)
        return (value % modulus).to_bytes(size, "little")

    def cells(self, values: Cells) -> Cells:
        masked = values.copy()
        for adds, stream in self._streams(values.nbytes):
            mask = np.frombuffer(stream, CELL)
            if adds:
                masked += mask
            else:
                masked -= mask
        return masked

    def _streams(self, size: int) -> Iterator[tuple[bool, bytes]]:
        """Yield, for each peer, whether we add the key stream or subtract it, and the stream."""
        # A stream must never mask two things, so each use has its own nonce. It is big-endian
        # because the cipher takes the nonce's first bytes as its block counter.
        self._uses += 1
        nonce = self._uses.to_bytes(16, "big")
        zeros = bytes(size)
        for peer, key in self._keys.items():
            yield self._name < peer, Cipher(ChaCha20(key, nonce), None).encryptor().update(zeros)
