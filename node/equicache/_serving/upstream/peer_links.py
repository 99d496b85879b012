"""The link to each peer, and the probes that measure it while no client waits."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from math import inf

from multidict import CIMultiDict

from equicache._cache.peers.directory import Directory
from equicache._cache.peers.line import MIN_SAMPLE_S
from equicache._cache.peers.peer import Peer
from equicache._cache.peers.trust import TrustMode
from equicache._serving.http.fields import Headers
from equicache._serving.http.ranges import range_header
from equicache._serving.upstream import legacy
from equicache._serving.upstream.peer_link import Patience, PeerLink
from equicache._serving.upstream.peer_protocol import GREETING, SLICE, Role
from equicache._serving.upstream.session import FAILURES

log = logging.getLogger("equicache")

PROBE_S = 10.0  # between two greetings, which also keep a connection open
FIRST_RETRY_S = 0.5  # after one has failed. It doubles up to PROBE_S.
PATIENCE = Patience(step_s=5.0, total_s=10.0)
# A peer that is passed over has its pace measured again this often, for at most so long.
PACE_PROBE_S, PACE_PROBE_LASTS_S = 30.0, 2.0
# The probe asks for four seconds' worth of bytes at its last pace, within these limits.
PACE_PROBE_BYTES = 2**18, 2**23


@dataclass
class _Probed:
    """A link, and when its next probes are due."""

    peer: Peer  # A restart makes a new one.
    link: PeerLink
    greet_at: float = 0.0
    retry_s: float = FIRST_RETRY_S
    pace_at: float | None = None


class PeerLinks:
    """Call `keep_house` a few times a second."""

    def __init__(
        self, directory: Directory, trust_mode: TrustMode, charge_probe: Callable[[int], None]
    ) -> None:
        """`charge_probe` is given the bytes that measuring a pace has cost."""
        self._directory, self._trust_mode, self._charge_probe = directory, trust_mode, charge_probe
        self._current: dict[str, _Probed] = {}
        self._retired: list[PeerLink] = []  # to peers that have gone or moved
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for link in (*(probed.link for probed in self._current.values()), *self._retired):
            await link.close()

    async def keep_house(self) -> None:
        """Probe the links that are due, and close the retired ones that have become idle."""
        for name in self._current.keys() - self._directory.peers.keys():
            self._retired.append(self._current.pop(name).link)
        for name, peer in self._directory.peers.items():
            if peer.serves and self.link(name, peer):
                if time.monotonic() >= (probed := self._current[name]).greet_at:
                    probed.greet_at = inf
                    self._spawn(self._greet(name, peer, probed))
        for link in [link for link in self._retired if link.idle]:
            self._retired.remove(link)
            await link.close()

    def link(self, name: str, peer: Peer) -> PeerLink | None:
        if peer.summary is None or self._directory.peers.get(name) is not peer:
            return None
        probed, greet = self._current.get(name), legacy.must_greet(peer, self._trust_mode)
        if (
            probed is None
            or probed.peer is not peer
            or not probed.link.suits(peer.summary, greet=greet)
        ):
            if probed is not None:
                self._retired.append(probed.link)
            probed = self._current[name] = _Probed(peer, PeerLink(name, peer.summary, greet=greet))
        return probed.link

    def passed_over(self, name: str, target: str, request: Headers) -> None:
        """A peer was too slow for this request. Now and then, see by its object if it still is."""
        if (probed := self._current.get(name)) is None or name not in self._directory.peers:
            return
        now = time.monotonic()
        if probed.pace_at is None:  # Its pace has only just been measured.
            probed.pace_at = now + PACE_PROBE_S
        elif now >= probed.pace_at:
            probed.pace_at = now + PACE_PROBE_S
            peer, (least, most) = self._directory.peers[name], PACE_PROBE_BYTES
            size = int(min(most, max(least, 4 * (peer.line.bytes_per_s or 0))))
            headers = CIMultiDict(request)
            if SLICE not in headers:  # A slice is asked for as it is.
                headers["Range"] = range_header(0, size)
            self._spawn(self._measure_pace(peer, probed.link, target, headers))

    def _spawn(self, job: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(job, name="probe")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _greet(self, name: str, peer: Peer, probed: _Probed) -> None:
        # The first one may have to open a connection, so only a second shows the round trip.
        for _ in range(2 if peer.line.round_trip_s is None else 1):
            sent_at = time.monotonic()
            response = await probed.link.send(
                "GET", GREETING, CIMultiDict(), Role.PREFETCH, PATIENCE
            )
            if response is None:
                self._unreachable(name, peer, probed)
                return
            response.release()
            seconds = time.monotonic() - sent_at
        peer.line.note_round_trip(seconds)
        if peer.unreachable is not None:
            log.info("%s can be reached again", name)
        peer.unreachable = None
        probed.greet_at, probed.retry_s = time.monotonic() + PROBE_S, FIRST_RETRY_S

    def _unreachable(self, name: str, peer: Peer, probed: _Probed) -> None:
        if self._current.get(name) is not probed:  # It has announced another address meanwhile.
            return
        if peer.unreachable is None:
            log.warning(
                "cannot reach %s, so nothing is asked of it: %s", name, probed.link.last_failure
            )
        peer.unreachable = probed.link.last_failure
        probed.greet_at = time.monotonic() + probed.retry_s
        probed.retry_s = min(2 * probed.retry_s, PROBE_S)

    async def _measure_pace(
        self, peer: Peer, link: PeerLink, target: str, headers: Headers
    ) -> None:
        if (response := await link.send("GET", target, headers, Role.PREFETCH, PATIENCE)) is None:
            return
        began, size, most = time.monotonic(), 0, PACE_PROBE_BYTES[1]
        try:
            async with asyncio.timeout(PACE_PROBE_LASTS_S):
                while size < most and (chunk := await response.content.readany()):
                    size += len(chunk)
        except FAILURES:
            response.close()
        finally:
            response.release()
        now = time.monotonic()
        if size:
            self._charge_probe(size)
            pace = size / max(now - began, 1e-4)
            # A short body that comes at once shows only that the line is at least this fast.
            if now - began >= MIN_SAMPLE_S or pace > (peer.line.bytes_per_s or 0):
                peer.line.set_pace(pace, now)
