"""The fetches under way: which of them a request should wait for, and which are outdated."""

import time
from collections.abc import Callable, Iterable, Iterator

from equicache._model.arrays import fingerprint
from equicache._protocols.machine import Evict
from equicache._serving.fill.expiring import Expiring
from equicache._serving.fill.fetch import WINDOW_BYTES, Flight
from equicache._serving.http import fields, requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head

COOKIE_WAIT_S = 5.0  # for another client's answer, which can only show that the object is public
MAX_UNSHARED = 65_536
UNSHARED_S = 120.0


class Board:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._flights: dict[int, list[Flight]] = {}  # by fingerprint, the earliest first
        # Fingerprints whose last answer was of no use to others, and whether it was to a cookie.
        self._unshared = Expiring(MAX_UNSHARED)

    def add(self, flight: Flight) -> None:
        self._flights.setdefault(flight.key, []).append(flight)

    def remove(self, flight: Flight) -> None:
        self._flights[flight.key].remove(flight)
        if not self._flights[flight.key]:
            del self._flights[flight.key]

    def under_way(
        self, target: str, headers: Headers, vary: Iterable[str] = (), *, for_peer: bool = False
    ) -> Flight | None:
        """Return a fetch that has what this request needs, or else one that may bring it.

        `vary` names the headers by which the object is known to vary.
        """
        if fingerprint(target) not in self._flights or requests.insists(headers):
            return None
        waiting, cookie = None, "Cookie" in headers
        for flight in self._for(target):
            if not flight.joinable or (for_peer and not flight.at_origin):
                continue
            if flight.started.is_set():
                if self.serves(flight, headers):
                    return flight
            elif flight.personal and not ((cookie or for_peer) and self.patience(flight)):
                continue
            elif all(
                fields.selecting(headers, n) == fields.selecting(flight.asked, n) for n in vary
            ):
                waiting = waiting or flight
        return None if self.unshared(target, cookie=cookie) else waiting

    def patience(self, flight: Flight) -> float | None:
        """Return how much longer to wait for a fetch to start; None for as long as it takes."""
        return (
            max(0.0, flight.began + COOKIE_WAIT_S - time.monotonic()) if flight.personal else None
        )

    def serves(self, flight: Flight, headers: Headers) -> bool:
        """Say whether a fetch that has started may answer another client's request."""
        head = flight.head
        if head is None or not flight.shared or not head.matches(headers):
            return False
        span = head.span(headers)
        near = span[0] <= flight.received + WINDOW_BYTES if span else requests.wants_all(headers)
        return near and head.satisfies(headers, self._now())

    def busy_with(self, target: str, but: Flight | None = None) -> bool:
        """Say whether a fetch is under way that may bring the whole object to the store."""
        return any(
            flight is not but
            and not (flight.invalidated or flight.personal)
            and (flight.shared or not flight.started.is_set())
            for flight in self._for(target)
        )

    def unshared(self, target: str, *, cookie: bool) -> bool:
        """Say whether waiting for another client's fetch has lately been in vain."""
        key = fingerprint(target)
        return (key, False) in self._unshared or (cookie and (key, True) in self._unshared)

    def note(self, flight: Flight, head: Head, *, reusable: bool) -> None:
        # An error may be about one request, or over in a moment. A bare 304 tells nothing.
        telling = not head.setback and (head.status != 304 or head.get("cache-control"))
        if reusable:
            self._unshared.discard((flight.key, flight.personal))
        elif telling:
            self._unshared.add((flight.key, flight.personal), UNSHARED_S)

    def spoil(self, evict: Evict, *, surely: bool) -> None:
        keys = set(evict.keys)
        for flight in (flight for flights in self._flights.values() for flight in flights):
            if evict.gap or flight.key in keys or flight.target.startswith(evict.prefixes):
                flight.spoil(surely=surely)

    def overtake(self, flight: Flight, head: Head) -> None:
        """The origin has answered a later request, so an earlier one may have an older version."""
        for earlier in self._for(flight.target):
            if earlier is flight:
                return
            if head.matches(earlier.asked) and not (earlier.head and earlier.head.same_as(head)):
                earlier.spoil()

    def _for(self, target: str) -> Iterator[Flight]:
        return (f for f in self._flights.get(fingerprint(target), ()) if f.target == target)
