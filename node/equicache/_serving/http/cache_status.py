"""The Cache-Status header (RFC 9211). Every value that a node sends is written here."""

import math
from enum import StrEnum
from urllib.parse import quote

from equicache._serving.http.not_stored import NotStored


class Forward(StrEnum):
    """The reasons after `fwd=`: why the store did not answer. `decision.py` picks one."""

    METHOD = "method"  # It is neither GET nor HEAD.
    BYPASS = "bypass"  # Only the origin may answer such a request.
    URI_MISS = "uri-miss"
    VARY_MISS = "vary-miss"  # Only other variants are stored.
    STALE = "stale"
    PARTIAL = "partial"  # Other slices of the object are stored.
    REQUEST = "request"  # A fresh copy is stored, but the client's directives rule it out.
    MISS = "miss"  # any other


class CacheStatus:
    """One node's member of the header, for each way in which it can answer."""

    def __init__(self, node: str, *, says_why_uncached: bool) -> None:
        """Under `--origin` it does not say why, since programs may compare the whole value."""
        self._name, self._says_why_uncached = _quoted(node), says_why_uncached

    def hit(self, seconds_left: float) -> str:
        return f"{self._name}; hit; ttl={math.floor(seconds_left)}"

    def from_origin(self, reason: Forward, why: NotStored | None, *, joined: bool = False) -> str:
        return f"{self._forwarded(reason, joined)}{self._uncached(why)}; detail=origin"

    def from_peer(self, peer: str, reason: Forward, why: NotStored | None, *, joined: bool) -> str:
        own = f"{self._forwarded(reason, joined)}{self._uncached(why)}; detail=peer"
        return f"{_quoted(peer)}; hit, {own}"

    def validated(self, reason: Forward, *, joined: bool = False) -> str:
        return f"{self._forwarded(reason, joined)}; fwd-status=304; detail=origin"

    def stale_if_error(self, reason: Forward, origin_status: int | None) -> str:
        answered = "" if origin_status is None else f"; fwd-status={origin_status}"
        return f"{self._forwarded(reason, joined=False)}{answered}; detail=stale-if-error"

    def refused(self) -> str:
        """The node made the response itself, and asked nobody."""
        return self._name

    def _forwarded(self, reason: Forward, joined: bool) -> str:
        collapsed = "; collapsed" if joined else ""
        return f"{self._name}; fwd={reason.value}{collapsed}"

    def _uncached(self, why: NotStored | None) -> str:
        return f"; uncached={why.value}" if why and self._says_why_uncached else ""


def _quoted(node: str) -> str:
    """Return a node's name as a string of RFC 8941."""
    return '"' + quote(node, safe=" !$&'()*:@") + '"'
