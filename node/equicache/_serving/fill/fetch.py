"""One fetch: its request, its phase and its outcome. `fetcher.py` drives it, and clients wait."""

import asyncio
import contextlib
import time
from enum import Enum, auto

from msgspec import Struct

from equicache._serving.fill.buffer import BodyBuffer
from equicache._serving.fill.slice_fetch import SliceFetch
from equicache._serving.http.decision import Handling, Use, can_validate
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.routing.route import Route
from equicache._serving.upstream.peer_protocol import Role
from equicache._serving.upstream.response import Source


class Phase(Enum):
    """How far a fetch has got. It has an outcome from RECEIVING on."""

    ASKING_PEERS = auto()  # Under `--trust origin`, this includes the HEAD for the digest.
    ASKING_ORIGIN = auto()
    RECEIVING = auto()  # The head has come, and the body is arriving.
    ENDED = auto()


_NEXT_PHASES = {
    Phase.ASKING_PEERS: (Phase.ASKING_ORIGIN, Phase.RECEIVING, Phase.ENDED),
    Phase.ASKING_ORIGIN: (Phase.RECEIVING, Phase.ENDED),
    Phase.RECEIVING: (Phase.ENDED,),
    Phase.ENDED: (),
}


class Purge(Enum):
    """An invalidation since a fetch began. Its readers go on, but nobody else may join it."""

    SOFT = auto()  # The body may be stored, to be validated before its first use.
    HARD = auto()


class Received(Struct, frozen=True):
    """A response has come. Its body is in the fetch's buffer, and may still break off."""

    head: Head
    source: Source
    peer: str | None  # that sends the body
    handling: Handling
    # Whether the node applies the first client's range and conditions, as it does on a hit.
    # Otherwise that client gets the response as the origin sent it.
    like_a_hit: bool


class Validated(Struct, frozen=True):
    """The origin has confirmed the stored entry, so no body comes."""

    entry: CacheEntry  # with the head that the origin has given it
    has_cookie: bool  # The origin saw a client's cookie, so that head is for this client alone.

    @property
    def head(self) -> Head:
        return self.entry.head


class Sliced(Struct, frozen=True):
    """The object is to be had in slices."""

    outline: CacheEntry
    peer: str | None  # that has shown it
    first: SliceFetch | None  # the slice that came with it

    @property
    def head(self) -> Head:
        return self.outline.head


class Failed(Struct, frozen=True):
    """No response has come."""

    error: BaseException


Outcome = Received | Validated | Sliced | Failed


class Fetch:
    """One request to a peer or the origin, which any number of clients can wait for."""

    def __init__(
        self,
        route: Route,
        headers: Headers,
        stale: CacheEntry | None,
        body: BodyBuffer,
        *,
        is_prefetch: bool,
        despite_fresh_copy: bool,
    ) -> None:
        self.route, self.key, self.headers, self.body = route, route.key, headers, body
        # The variant for this request, which would not do: a stored one, an outline, or one that
        # another fetch is still receiving.
        self.stale = stale
        self.is_prefetch = is_prefetch  # No client's request is behind it.
        # The client wants another variant, or a fresher one, than the fresh copy that is stored.
        self.despite_fresh_copy = despite_fresh_copy
        self.has_cookie = "Cookie" in headers
        self.has_unverified_slices = False  # See `switch_over.py`.
        self.began = time.monotonic()
        # Only the methods below change these.
        self.phase = Phase.ASKING_PEERS
        self.open_to_peers = False
        self.purge: Purge | None = None
        self.outcome: Outcome | None = None
        self._has_outcome = asyncio.Event()

    @property
    def to_validate(self) -> CacheEntry | None:
        """The stored entry about which the origin is to be asked, if there is one."""
        return self.stale if can_validate(self.stale) else None

    @property
    def validates_arriving(self) -> bool:
        """Whether it only asks the origin about a body that another fetch is receiving."""
        return self.stale is not None and self.stale.id == 0

    @property
    def role(self) -> Role:
        """What peers are told that a request of this fetch is for."""
        return Role.PREFETCH if self.is_prefetch else Role.MISS

    @property
    def is_waiting(self) -> bool:
        """Whether the outcome is still to come."""
        return self.phase in (Phase.ASKING_PEERS, Phase.ASKING_ORIGIN)

    @property
    def head(self) -> Head | None:
        """The head of the response that has been received, if one has."""
        return self.outcome.head if isinstance(self.outcome, Received) else None

    @property
    def shown_head(self) -> Head | None:
        """Likewise of any outcome, such as a validated entry or an outline."""
        return (
            None if self.outcome is None or isinstance(self.outcome, Failed) else self.outcome.head
        )

    @property
    def is_shared(self) -> bool:
        """Whether it has received a response that other clients may have too."""
        return isinstance(self.outcome, Received) and self.outcome.handling.use is not Use.RELAY

    @property
    def is_unverified(self) -> bool:
        """Whether any of its body rests on a peer's word."""
        from_peer = isinstance(self.outcome, Received) and self.outcome.source.is_unverified
        return from_peer or self.has_unverified_slices

    @property
    def is_joinable(self) -> bool:
        return self.purge is None and self.body.has_start

    async def wait(self) -> Outcome:
        await self._has_outcome.wait()
        assert self.outcome is not None
        return self.outcome

    async def wait_at_most(self, seconds: float | None) -> Outcome | None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._has_outcome.wait()
        return self.outcome

    def ask_origin(self, *, open_to_peers: bool) -> None:
        self._enter(Phase.ASKING_ORIGIN)
        self.open_to_peers = open_to_peers

    def receive(self, outcome: Received) -> None:
        self._enter(Phase.RECEIVING)
        self._conclude(outcome)

    def end(self, ending: Outcome) -> None:
        """Once a response has been received, that stays the outcome: Failed breaks its body off."""
        if self.is_waiting:
            self._conclude(ending)
        self._enter(Phase.ENDED)
        self.body.end(broken=isinstance(ending, Failed))

    def invalidate(self, purge: Purge) -> None:
        if self.purge is not Purge.HARD:
            self.purge = purge
        if purge is Purge.HARD:
            self.body.stop_storing()

    def _enter(self, phase: Phase) -> None:
        assert phase in _NEXT_PHASES[self.phase], f"{self.phase} cannot lead to {phase}"
        self.phase = phase

    def _conclude(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self._has_outcome.set()
