"""How asking and answering differ with a legacy peer: a node of the first release.

Such a peer does not know the greeting, ACCEPT or EXPECT. It always sends a fresh copy if it has
one, and takes only a few statuses.
"""

from equicache._cache.peers.peer import Peer
from equicache._cache.peers.trust import TrustMode
from equicache._serving.http.key import CacheKey

_KNOWN_STATUSES = (200, 203, 300, 301, 308, 404, 410)


def must_greet(peer: Peer, trust_mode: TrustMode) -> bool:
    """Whether a new connection begins with the proof that the other side is a member.

    A legacy peer takes the greeting for an object that it lacks. It signs that refusal, which will
    do as a proof, but a node that trusts its members spares it the request.
    """
    return not peer.legacy or trust_mode is TrustMode.ORIGIN


def may_ignore_expect(peer: Peer) -> bool:
    """Whether a peer may send a body without promising the digest. It cannot then be accused."""
    return peer.legacy


def may_deny(method: str, listed: CacheKey) -> bool:
    """Whether an honest peer may say that it lacks what it lists.

    Nodes without slices, also those of the second release, say that to every HEAD.
    """
    return method == "HEAD" and not listed.is_outline


def asker_takes(status: int, accept: str | None) -> bool:
    """A request without ACCEPT is a legacy peer's, to which an unknown status is a failure."""
    return accept is not None or status in _KNOWN_STATUSES
