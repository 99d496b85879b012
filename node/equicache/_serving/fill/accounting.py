"""What each answer costs. This is the one place where the serving code charges the ledger."""

from msgspec.structs import replace

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER, Bill
from equicache._cache.policy.policy import Policy
from equicache._serving.fill.fetch import Fetch
from equicache._serving.fill.slice_fetch import SliceFetch
from equicache._serving.http import decision
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.rules import FOR_EVER
from equicache._serving.upstream.response import ByteCounts


class Accounting:
    """Tells the policy of each cacheable GET and each prefetch, and charges its bill.

    The policy hears of a fetch as soon as its size is known, to decide whether to store the body.
    Its bill then stays open until the fetch has ended.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy, self._ledger = policy, policy.ledger
        self._open_bills: dict[Fetch | SliceFetch, Bill] = {}
        self._counts_of: dict[Fetch | SliceFetch, ByteCounts] = {}

    def charge_hit(self, entry: CacheEntry, size: int, now: float, part: int | None = None) -> None:
        """A client has been answered from the store: with `part`, by a range of so many bytes.

        `size` is `Store.size_of` the entry, from before the response was sent.
        """
        policy, key, lifetime = self._policy, entry.key, entry.head.lifetime
        # Alone, the node would have been allowed to serve a stale copy too. It could also have
        # lost the object while sending it.
        source_alone = None if entry.is_fresh(now) and key.name in policy.stored else LOCAL
        bill = policy.note_request(
            key.fingerprint, size, LOCAL, now, lifetime, part=part, source_alone=source_alone
        )
        self._ledger.charge(bill)

    def charge_joined(
        self, key: CacheKey, size: int, lifetime: float, now: float, part: int | None
    ) -> None:
        """A client shares another's fetch. That costs what a hit does, and would alone too."""
        bill = self._policy.note_request(
            key.fingerprint, size, LOCAL, now, lifetime, part=part, source_alone=LOCAL
        )
        self._ledger.charge(bill)

    def charge_unstored(self, size: int, source: int, *, is_prefetch: bool = False) -> None:
        """These bytes are no object to the policy, such as an answer that only shows an outline."""
        units = self._policy.prices.units(size)
        price_alone = self._ledger.prices[LOCAL if source == LOCAL else ORIGIN]
        self._ledger.charge(Bill(source, units, price_alone * units, is_prefetch))

    def charge_fetch(self, fetch: Fetch | SliceFetch) -> None:
        """A fetch has ended, in whatever way. It has no bill if its response did not count."""
        counts = self._counts_of.pop(fetch, None)
        if (bill := self._open_bills.pop(fetch, None)) is None:
            return
        if counts is None or not counts.origin_requests:
            self._ledger.settle(bill)
            return
        # The origin was asked too. Each of the two is paid for what it has sent.
        per_byte = self._policy.prices.costs.per == "byte"
        self._ledger.cancel(bill)
        self._ledger.charge(replace(bill, units=counts.from_peer) if per_byte else bill)
        self._charge_rescue(counts)

    def charge_wasted(self, counts: ByteCounts) -> None:
        """A body could not be verified, so it is fetched again."""
        if counts.from_peer:
            self.charge_probe(counts.from_peer)
        if counts.origin_requests:
            self._charge_rescue(counts)

    def note_transfer(self, fetch: Fetch | SliceFetch, counts: ByteCounts | None) -> None:
        """A peer sends this fetch's body, and the origin may come to send a part of it."""
        if counts is not None:
            self._counts_of[fetch] = counts

    def charge_probe(self, size: int) -> None:
        """A peer has sent so many bytes for no client, such as to measure its pace."""
        self._ledger.charge(Bill(PEER, self._policy.prices.units(size), 0.0, prefetch=True))

    def cut_short(self, fetch: Fetch, received: int) -> None:
        """The rest of a body comes in slices, each of which has a bill of its own."""
        if (bill := self._open_bills.get(fetch)) is not None:
            units = self._policy.prices.units(received)
            cost_alone = bill.cost_alone * units / bill.units
            self._ledger.cancel(bill)
            self._open(fetch, replace(bill, units=units, cost_alone=cost_alone))

    def note_slice(
        self,
        fetch: SliceFetch,
        key: CacheKey,
        size: int,
        now: float,
        *,
        part: int | None,
        from_peer: bool,
        is_prefetch: bool,
    ) -> None:
        """Open the bill for a slice of this size, or with `part`, for so many of its bytes."""
        policy, source = self._policy, PEER if from_peer else ORIGIN
        if is_prefetch:
            bill = policy.note_prefetch(key.fingerprint, size, source, now, FOR_EVER)
        else:
            bill = policy.note_request(key.fingerprint, size, source, now, FOR_EVER, part=part)
        self._open(fetch, bill)

    def note_head(
        self,
        fetch: Fetch,
        head: Head,
        now: float,
        *,
        from_peer: bool,
        has_cookie: bool,
        validated: bool,
    ) -> None:
        """Open a fetch's bill, if its response counts and has a known size."""
        if not decision.is_public(head, has_cookie=has_cookie):
            # No cache could have saved this request. But a prefetch was the node's own choice.
            if fetch.is_prefetch:
                self.note_size(fetch, head, now, head.body_size, from_peer=from_peer)
        elif decision.needs_plain_fetch(head, now, has_cookie=has_cookie, validated=validated):
            part = head.body_size
            self.note_size(fetch, head, now, head.object_size, part=part, from_peer=from_peer)
        elif head.length is not None:
            self.note_size(fetch, head, now, head.body_size, from_peer=from_peer)

    def note_size(
        self,
        fetch: Fetch,
        head: Head,
        now: float,
        size: int,
        *,
        part: int | None = None,
        from_peer: bool,
    ) -> None:
        """Open the bill for an object of this size, or with `part`, for so many of its bytes."""
        key, source = fetch.key.fingerprint, PEER if from_peer else ORIGIN
        # Alone, a peer's response would have come from the origin, with its whole lifetime ahead.
        lifetime = head.lifetime if from_peer else head.expires - now
        if fetch.is_prefetch:
            lifetime = lifetime if head.shareable else 0
            bill = self._policy.note_prefetch(key, size, source, now, lifetime)
        else:
            # The shadow cache knows no variants or directives, and would take this for a hit.
            source_alone = ORIGIN if fetch.despite_fresh_copy else None
            bill = self._policy.note_request(
                key, size, source, now, lifetime, part=part, source_alone=source_alone
            )
        self._open(fetch, bill)

    def _charge_rescue(self, counts: ByteCounts) -> None:
        per_byte = self._policy.prices.costs.per == "byte"
        units = counts.from_origin if per_byte else counts.origin_requests
        self._ledger.charge(Bill(ORIGIN, units, cost_alone=0.0, prefetch=True))

    def _open(self, fetch: Fetch | SliceFetch, bill: Bill) -> None:
        self._open_bills[fetch] = bill
        self._ledger.open(bill)
