"""Answers a peer from the store, or from a fetch under way. It never starts one for a peer."""

import time
from functools import partial

from aiohttp import web
from multidict import CIMultiDict

from equicache._cache.peers.verification import Digest
from equicache._model.arrays import fingerprint
from equicache._serving.fill.in_flight import Board
from equicache._serving.http import requests
from equicache._serving.http.fields import Headers
from equicache._serving.meter import Meter
from equicache._serving.server import responses
from equicache._serving.server.responses import Sent
from equicache._serving.storage.rows import Stored
from equicache._serving.storage.store import Store
from equicache._serving.upstream.peer_client import ACCEPT, ARRIVING, EXPECT, REFUSAL
from equicache._serving.upstream.peer_link import (
    ASKER,
    GREETING,
    NAME,
    PROOF,
    name_field,
    signature,
    signed,
)

PENDING_S = 0.25  # A peer that waits for a fetch is told so this often, within its patience.
_RELEASED_STATUSES = (200, 203, 300, 301, 308, 404, 410)  # Any other is a failure to such a peer.


class Uploads:
    def __init__(
        self, name: str, store: Store, board: Board, meter: Meter, key: bytes, limit: int | None
    ) -> None:
        """`limit` is in bytes a second. A body that overdraws it is sent, and paid off after."""
        self._store, self._board, self._meter = store, board, meter
        self._name, self._key, self._limit = name_field(name), key, limit
        self._paid_until = 0.0

    async def answer(self, request: web.BaseRequest, target: str) -> web.StreamResponse:
        role, nonce, given, *_ = (*request.headers[ASKER].split(" "), "", "")
        if role not in ("miss", "move") or not signed(given, self._key, role, nonce, target):
            return web.Response(status=403, text="This is not a member of the group.\n")
        proof, started = {PROOF: signature(self._key, "reply", nonce, target)}, time.perf_counter()
        if target == GREETING:
            return web.Response(status=204, headers={**proof, NAME: self._name})
        outcome: Sent | str = "busy"
        if self._limit != 0 and self._paid_until <= time.monotonic():
            outcome = await self._send(request, target, proof, counted=role == "miss")
        if isinstance(outcome, str):
            return web.Response(status=504, headers={**proof, REFUSAL: outcome})
        self._meter.count("upload", outcome[1], time.perf_counter() - started)
        return outcome[0]

    async def _send(
        self, request: web.BaseRequest, target: str, proof: dict[str, str], *, counted: bool
    ) -> Sent | str:
        """Return what was sent, or the reason for a refusal."""
        store, accept = self._store, request.headers.get(ACCEPT)
        headers = requests.forwarded(request.headers, None, confined=False)
        if request.method != "GET":
            return "absent"
        for _ in range(
            2 * (accept == "arriving")
        ):  # A client's own fetch may lead to a shared one.
            if (flight := self._board.under_way(target, headers, for_peer=True)) is None:
                break
            with flight.joined() as ticket:
                if not await flight.starts_within(PENDING_S):
                    return "pending"
                if (head := flight.head) and self._board.serves(flight, headers):
                    self._charge(target, head.length or 0, counted=counted)
                    told = CIMultiDict(
                        [
                            *responses.aged(head, store.now()).items(),
                            *proof.items(),
                            (ARRIVING, "1"),
                        ]
                    )
                    sent = await responses.send(
                        request, head, told, partial(flight.read, ticket), adapt=True
                    )
                    self._charge(target, sent[1] if head.length is None else 0, counted=False)
                    return sent
        stored = store.find(target, headers)
        if stored is not None and accept == "digest":
            expected = request.headers.get(EXPECT, "")
            if refusal := await self._declines(stored, expected):
                return refusal
            proof = proof | {EXPECT: expected}
        if stored is not None and (accept == "digest" or self._suits(stored, headers, accept)):
            start, end = stored.head.span(headers) or (0, stored.size)
            self._charge(target, end - start, counted=counted)
            told = responses.aged(stored.head, store.now())
            told.update(proof)
            if answer := await responses.send_stored(
                request, store, stored, told, look_first=False
            ):
                return answer
        return "unsuitable" if target in store.policy.stored else "absent"

    async def _declines(self, stored: Stored, expected: str) -> str | None:
        """To accept is a promise, so the copy's digest is worked out, and no header believed."""
        text, _, length = expected.partition(" ")
        digest = Digest.parse(text)
        if digest is None or length != str(stored.size) or stored.head.status != 200:
            return "unsuitable"
        own = await self._store.bodies.digest(stored, digest.algorithm, PENDING_S)
        return "pending" if own is None else None if own == digest.value else "unsuitable"

    def _suits(self, stored: Stored, headers: Headers, accept: str | None) -> bool:
        head, now = stored.head, self._store.now()
        if accept == "stale":
            return head.checkable and head.shareable
        known = accept is not None or head.status in _RELEASED_STATUSES
        return known and now < stored.expires and head.satisfies(headers, now)

    def _charge(self, target: str, size: int, *, counted: bool) -> None:
        if self._limit:
            self._paid_until = max(self._paid_until, time.monotonic() - 1) + size / self._limit
        if counted:
            self._store.policy.served_peer(fingerprint(target))
