"""What each answer costs. This is the one place where the serving code charges the ledger."""

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER, Bill
from equicache._cache.policy.policy import Policy
from equicache._serving.fill.fetch import Fetch
from equicache._serving.http import decision
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head


class Accounting:
    """Tells the policy of each cacheable GET and each prefetch, and charges its bill.

    A fetch is billed when its head comes, since the policy must know of the request to decide
    whether to store the body. The bill is charged when the body has ended, or has broken off.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def charge(self, bill: Bill) -> None:
        self._policy.ledger.charge(bill)

    def charge_hit(self, entry: CacheEntry, now: float, part: int | None = None) -> None:
        """A client has been answered from the store: with `part`, by a range of so many bytes."""
        policy, key = self._policy, entry.key
        size = policy.stored.get(key.name)  # of all variants; None if evicted during the response
        # Alone, the node would have been allowed to serve a stale copy too.
        source_alone = None if size is not None and entry.is_fresh(now) else LOCAL
        if size is None:
            size = entry.size
        lifetime = entry.head.lifetime
        bill = policy.note_request(
            key.fingerprint, size, LOCAL, now, lifetime, part=part, source_alone=source_alone
        )
        self.charge(bill)

    def charge_joined(self, fetch: Fetch, head: Head, now: float) -> None:
        """A client shares another's fetch. That costs what a hit does, and would alone too."""
        size = fetch.body.received if head.length is None else head.length
        bill = self._policy.note_request(
            fetch.key.fingerprint, size, LOCAL, now, head.lifetime, source_alone=LOCAL
        )
        self.charge(bill)

    def bill_for_head(
        self,
        fetch: Fetch,
        head: Head,
        now: float,
        *,
        from_peer: bool,
        has_cookie: bool,
        validated: bool,
    ) -> Bill | None:
        """Return None if the response does not count, or if its size is not known yet."""
        if not decision.is_public(head, has_cookie=has_cookie):
            # No cache could have saved this request. But a prefetch was the node's own choice.
            if not fetch.is_prefetch:
                return None
        elif decision.needs_plain_fetch(head, now, has_cookie=has_cookie, validated=validated):
            part = head.body_size
            return self.bill(fetch, head, now, head.object_size, part=part, from_peer=from_peer)
        elif head.length is None:
            return None
        return self.bill(fetch, head, now, head.body_size, from_peer=from_peer)

    def bill(
        self,
        fetch: Fetch,
        head: Head,
        now: float,
        size: int,
        *,
        part: int | None = None,
        from_peer: bool,
    ) -> Bill:
        """Bill a fetch of an object of this size, or with `part`, of so many of its bytes."""
        key, source = fetch.key.fingerprint, PEER if from_peer else ORIGIN
        # Alone, a peer's response would have come from the origin, with its whole lifetime ahead.
        lifetime = head.lifetime if from_peer else head.expires - now
        if fetch.is_prefetch:
            lifetime = lifetime if head.shareable else 0
            return self._policy.note_prefetch(key, size, source, now, lifetime)
        # The shadow cache knows no variants or directives, and would take this one for a hit.
        source_alone = ORIGIN if fetch.despite_fresh_copy else None
        return self._policy.note_request(
            key, size, source, now, lifetime, part=part, source_alone=source_alone
        )
