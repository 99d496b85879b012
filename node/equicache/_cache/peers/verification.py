"""What `--trust origin` means for a node's decisions."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from equicache._model.costs import access_costs
from equicache._model.demand import Demand
from equicache._model.rules import Costs

_IN_TARGET = re.compile(
    r"[^?]*/(?:(?:blobs|manifests)/(sha256|sha512):|by-hash/(SHA256|SHA512)/)"
    r"([0-9a-f]{64,128})(?:\?.*)?",
    re.DOTALL,
)
_SIZES = {"sha256": 32, "sha512": 64}


class Digest(NamedTuple):
    """The SHA-256 or SHA-512 of a body."""

    algorithm: str  # as hashlib names it
    value: bytes

    @classmethod
    def of(cls, algorithm: str, value: bytes) -> "Digest | None":
        return cls(algorithm, value) if _SIZES.get(algorithm) == len(value) else None

    @classmethod
    def parse(cls, text: str) -> "Digest | None":
        """Read `sha256:HEX`, which is also how a digest prints."""
        algorithm, _, digits = text.strip().partition(":")
        try:
            return cls.of(algorithm, bytes.fromhex(digits))
        except ValueError:
            return None

    def __str__(self) -> str:
        return f"{self.algorithm}:{self.value.hex()}"


@dataclass
class VerificationCounts:
    """What became of the misses for which a peer listed the object."""

    verified: int = 0
    from_origin: int = 0


def digest_in(target: str) -> Digest | None:
    """Return the digest by which an OCI registry or an apt repository names this object."""
    if ":" not in target and "/by-hash/" not in target:  # Most have neither, and this is quicker.
        return None
    match = _IN_TARGET.fullmatch(target)
    if match is None:
        return None
    oci_algorithm, apt_algorithm, digits = match.groups()
    algorithm = (oci_algorithm or apt_algorithm).lower()
    return Digest.parse(f"{algorithm}:{digits}")


def priced_without_trust(demand: Demand, costs: Costs) -> Demand:
    """Price a peer's copy like the origin's, unless the object's name has a digest to verify."""
    prices = np.broadcast_to(access_costs(demand, costs).reshape(3, -1), (3, len(demand))).copy()
    _, remote, origin = prices  # views of its rows
    unverifiable = np.array([digest_in(name) is None for name in demand.names], dtype=np.bool_)
    remote[unverifiable] = origin[unverifiable]
    return replace(demand, costs=prices) if unverifiable.any() else demand
