"""The headers and signatures by which peers ask each other for objects (docs/protocol.md)."""

import hmac
from enum import StrEnum
from urllib.parse import quote

GREETING = "/.well-known/equicache"  # the target of the first request on each connection

# In a request
ASKER = "Equicache-Peer"  # a Role, a nonce, and their signature with the target
ACCEPT = "Equicache-Accept"  # an Accept
EXPECT = "Equicache-Expect"  # a digest and a length; a holder repeats it to promise that body
SLICE = "Equicache-Slice"  # the version whose slice the request's Range lies in
LARGEST = "Equicache-Largest"  # the most bytes for which the holder is fast enough
# In a response
PROOF = "Equicache-Proof"  # the holder's signature of the same nonce and target
NAME = "Equicache-Name"  # the holder's name, in answer to the greeting
REFUSAL = "Equicache-Refusal"  # a Refusal, with status 504
ARRIVING = "Equicache-Arriving"  # The body comes from a fetch that is still under way.
BASE = "Equicache-Base"  # where redirects have led, for validators and relative links


class Role(StrEnum):
    """What a signature is for."""

    MISS = "miss"  # a request for a client; the holder counts it as demand
    PREFETCH = "move"  # any other request
    REPLY = "reply"


class Accept(StrEnum):
    """What the asker will take."""

    FRESH = "fresh"
    ARRIVING = "arriving"  # a fetch under way, or else a fresh copy
    STALE = "stale"  # a copy that it can validate
    DIGEST = "digest"  # a copy of any age with the digest in EXPECT


class Refusal(StrEnum):
    """Why the holder sends no body."""

    ABSENT = "absent"
    UNSUITABLE = "unsuitable"  # It has the object, but not a copy that the asker would take.
    LARGE = "large"  # The body has more bytes than LARGEST.
    BUSY = "busy"  # Its upload limit is used up.
    PENDING = "pending"  # It is waiting for the origin or working out a digest: ask again.


def signature(key: bytes, role: str, nonce: str, target: str) -> str:
    return hmac.new(key, f"{role} {nonce} {target}".encode(errors="replace"), "sha256").hexdigest()


def is_signed(given: str, key: bytes, role: str, nonce: str, target: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, signature(key, role, nonce, target))


def asker_field(key: bytes, role: Role, nonce: str, target: str) -> str:
    return f"{role} {nonce} {signature(key, role, nonce, target)}"


def name_field(name: str) -> str:
    return quote(name, safe="")
