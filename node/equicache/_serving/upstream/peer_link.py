"""Connections to one peer. Each begins with a proof that the other side is a member.

A member chooses its own address, and could name any service that its peers can reach. So until the
proof has come, nothing goes there but one fixed request.
"""

import asyncio
import functools
import hmac
import re
import secrets
from contextvars import ContextVar
from typing import Any
from urllib.parse import quote

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.http import HttpProcessingError

from equicache._serving.http import requests
from equicache._serving.http.fields import Headers
from equicache._serving.upstream.origin_client import FAILURES, MAX_CONNECTIONS, session, url_of
from equicache._wire.messages import StoreSummary

PEER_WAIT_S = 0.5  # to connect, for the proof, for the headers, and for each piece of the body
GREETING = "/.well-known/equicache"
ASKER, PROOF, NAME = "Equicache-Peer", "Equicache-Proof", "Equicache-Name"
_ADDRESS = re.compile(r"([\w.-]{1,253}|\[[0-9a-fA-F:.]{2,45}\]):[0-9]{1,5}", re.ASCII)
_timeout: ContextVar[asyncio.Timeout] = ContextVar("timeout")


def signature(key: bytes, role: str, nonce: str, target: str) -> str:
    return hmac.new(key, f"{role} {nonce} {target}".encode(errors="replace"), "sha256").hexdigest()


def signed(given: str, key: bytes, role: str, nonce: str, target: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, signature(key, role, nonce, target))


def name_field(name: str) -> str:
    return quote(name, safe="")


class PeerLink:
    def __init__(self, name: str, summary: StoreSummary, *, greet: bool) -> None:
        self._name, self._key, self._secure = name, summary.key, summary.secure
        self._address = summary.secure.address if summary.secure else summary.address
        self._terms = _terms(summary, greet)
        self._session = session(aiohttp.ClientTimeout(), _Connector(self if greet else None))
        # Just this certificate will do, whoever has signed it.
        self._tls: Any = aiohttp.Fingerprint(summary.secure.certificate) if summary.secure else True

    def suits(self, summary: StoreSummary, *, greet: bool) -> bool:
        return self._terms == _terms(summary, greet)

    async def close(self) -> None:
        await self._session.close()

    @property
    def idle(self) -> bool:
        connector: Any = self._session.connector
        return not connector._acquired

    async def get(self, target: str, headers: Headers, role: str) -> aiohttp.ClientResponse | None:
        """Return the peer's answer, if it comes in time and proves that it is the peer's."""
        if not _ADDRESS.fullmatch(self._address):
            return None
        nonce, outgoing = secrets.token_hex(8), requests.without(headers)
        outgoing[ASKER] = f"{role} {nonce} {signature(self._key, role, nonce, target)}"
        try:
            async with asyncio.timeout(PEER_WAIT_S) as timeout:
                _timeout.set(timeout)
                url = url_of("https" if self._secure else "http", self._address, target)
                response = await self._session.get(
                    url, headers=outgoing, allow_redirects=False, ssl=self._tls
                )
        except FAILURES:
            return None
        if signed(response.headers.get(PROOF, ""), self._key, "reply", nonce, target):
            return response
        response.close()
        return None

    async def greet(self, connection: ResponseHandler) -> bool:
        """Raises one of FAILURES without the proof. Says whether the connection can go on."""
        nonce, key = secrets.token_hex(8), self._key
        lines = [
            f"GET {GREETING} HTTP/1.1",
            f"Host: {self._address}",
            f"{ASKER}: move {nonce} {signature(key, 'move', nonce, GREETING)}",
        ]
        connection.set_response_params(auto_decompress=False)
        assert connection.transport is not None
        connection.transport.write("\r\n".join([*lines, "", ""]).encode())
        try:
            answer, body = await connection.read()
        except (HttpProcessingError, aiohttp.EofStream):
            raise ConnectionError("the address does not speak HTTP") from None
        # Keys and certificates are known to all members, so one could announce another's.
        named = self._secure is None or answer.headers.get(NAME) == name_field(self._name)
        if not (named and signed(answer.headers.get(PROOF, ""), key, "reply", nonce, GREETING)):
            raise ConnectionError("the address is not the member's")
        return body.at_eof() and not connection.should_close


class _OneAnswerEach(ResponseHandler):
    """aiohttp would queue any number of responses that nobody has asked for."""

    _asked = False

    def set_response_params(self, **given: Any) -> None:  # before each request
        self._asked = True
        super().set_response_params(**given)

    def feed_data(self, data: Any, size: int = 0) -> None:
        if not self._asked:
            self.abort()
            return
        self._asked = data[0].code < 200
        super().feed_data(data, size)


class _Connector(aiohttp.TCPConnector):
    def __init__(self, greeter: PeerLink | None) -> None:
        super().__init__(limit=MAX_CONNECTIONS)
        self._factory: Any = functools.partial(_OneAnswerEach, loop=self._loop)
        self._greeter = greeter

    async def _create_connection(self, *given: Any, **more: Any) -> ResponseHandler:
        connection = await super()._create_connection(*given, **more)
        try:
            place = _place(connection)
            _more_time()
            if self._greeter is not None and not await self._greeter.greet(connection):
                # Something in front of the peer takes one request a connection. The next must at
                # least lead to the same place, whatever the peer's DNS says by then.
                connection.abort()
                _more_time()
                connection = await super()._create_connection(*given, **more)
                if place is None or _place(connection) != place:
                    raise ConnectionError("the address has moved")
            _more_time()
        except BaseException:
            connection.abort()
            raise
        return connection


def _more_time() -> None:
    if not (timeout := _timeout.get()).expired():
        timeout.reschedule(asyncio.get_running_loop().time() + PEER_WAIT_S)


def _place(connection: ResponseHandler) -> object:
    return connection.transport and connection.transport.get_extra_info("peername")


def _terms(summary: StoreSummary, greet: bool) -> object:
    return summary.address, summary.secure, summary.key, greet
