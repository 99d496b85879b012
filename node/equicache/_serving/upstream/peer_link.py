"""Connections to one peer. Each begins with a proof that the other side is a member.

A member chooses its own address, and could name any service that its peers can reach. So until the
proof has come, nothing goes there but one fixed request: the greeting.
"""

import asyncio
import functools
import re
import secrets
from contextvars import ContextVar
from typing import Any, NamedTuple

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.http import HttpProcessingError

from equicache._serving.http.fields import Headers
from equicache._serving.upstream.peer_protocol import (
    ASKER,
    GREETING,
    NAME,
    PROOF,
    Role,
    asker_field,
    is_signed,
    name_field,
)
from equicache._serving.upstream.session import (
    FAILURES,
    MAX_CONNECTIONS,
    new_session,
    outgoing_headers,
    url_of,
)
from equicache._wire.messages import StoreSummary

# Connecting, the proof and the response's head each get this long, and so many round trips more.
PEER_WAIT_S = 0.5
ROUND_TRIPS = 3
KEEP_ALIVE_S = 60.0  # It is longer than between two probes, and shorter than the holder waits.
_ADDRESS = re.compile(r"([\w.-]{1,253}|\[[0-9a-fA-F:.]{2,45}\]):[0-9]{1,5}", re.ASCII)
# The timeout of the request under way. aiohttp has no other way to hand it to the connector.
_timeout: ContextVar[tuple[asyncio.Timeout, "Patience", float]] = ContextVar("timeout")


class Patience(NamedTuple):
    """How long a request may take until its response's head."""

    step_s: float
    total_s: float


class PeerLink:
    """A pool of connections to the address that one peer has announced."""

    def __init__(self, name: str, summary: StoreSummary, *, greet: bool) -> None:
        self._name, self._key, self._secure = name, summary.key, summary.secure
        self._address = summary.secure.address if summary.secure else summary.address
        self._settings = _settings(summary, greet)
        self.last_failure = ""  # for the log
        self._session = new_session(aiohttp.ClientTimeout(), _Connector(self if greet else None))
        # Only the announced certificate is accepted, whoever has signed it.
        self._tls: Any = aiohttp.Fingerprint(summary.secure.certificate) if summary.secure else True

    def suits(self, summary: StoreSummary, *, greet: bool) -> bool:
        """Whether the link is still right for what the peer announces now."""
        return self._settings == _settings(summary, greet)

    async def close(self) -> None:
        await self._session.close()

    @property
    def idle(self) -> bool:
        connector: Any = self._session.connector
        return not connector._acquired

    async def send(
        self, method: str, target: str, headers: Headers, role: Role, patience: Patience
    ) -> aiohttp.ClientResponse | None:
        """Return the peer's answer, if it comes in time and proves that it is the peer's."""
        if not _ADDRESS.fullmatch(self._address):
            self.last_failure = "its address is not HOST:PORT"
            return None
        nonce, outgoing = secrets.token_hex(8), outgoing_headers(headers)
        outgoing[ASKER] = asker_field(self._key, role, nonce, target)
        try:
            async with asyncio.timeout(min(patience.step_s, patience.total_s)) as timeout:
                _timeout.set((timeout, patience, asyncio.get_running_loop().time()))
                url = url_of("https" if self._secure else "http", self._address, target)
                response = await self._session.request(
                    method, url, headers=outgoing, allow_redirects=False, ssl=self._tls
                )
        except FAILURES as error:
            self.last_failure = f"{self._address}: {_cause(error)}"
            return None
        if is_signed(response.headers.get(PROOF, ""), self._key, Role.REPLY, nonce, target):
            return response
        response.close()
        self.last_failure = f"{self._address}: the answer is not the member's"
        return None

    async def greet(self, connection: ResponseHandler) -> bool:
        """Raises one of FAILURES without the proof. Says whether the connection can go on."""
        nonce = secrets.token_hex(8)
        lines = [
            f"GET {GREETING} HTTP/1.1",
            f"Host: {self._address}",
            f"{ASKER}: {asker_field(self._key, Role.PREFETCH, nonce, GREETING)}",
        ]
        connection.set_response_params(auto_decompress=False)
        assert connection.transport is not None
        connection.transport.write("\r\n".join([*lines, "", ""]).encode())
        try:
            answer, body = await connection.read()
        except (HttpProcessingError, aiohttp.EofStream):
            raise ConnectionError("the address does not speak HTTP") from None
        signed = is_signed(answer.headers.get(PROOF, ""), self._key, Role.REPLY, nonce, GREETING)
        # Keys and certificates are known to all members, so one could announce another's.
        named = self._secure is None or answer.headers.get(NAME) == name_field(self._name)
        if not (signed and named):
            raise ConnectionError("the address is not the member's")
        return body.at_eof() and not connection.should_close


class _OneAnswerEach(ResponseHandler):
    """Cuts off a peer that answers unasked. aiohttp would queue any number of such responses."""

    _answer_due = False

    def set_response_params(self, **given: Any) -> None:
        """aiohttp calls this before each request."""
        self._answer_due = True
        super().set_response_params(**given)

    def feed_data(self, data: Any, size: int = 0) -> None:
        if not self._answer_due:
            self.abort()
            return
        self._answer_due = data[0].code < 200  # After a 1xx, the final response is still to come.
        super().feed_data(data, size)


class _Connector(aiohttp.TCPConnector):
    """Greets the peer on each new connection, before aiohttp sends a request on it."""

    def __init__(self, greeter: PeerLink | None) -> None:
        super().__init__(limit=MAX_CONNECTIONS, keepalive_timeout=KEEP_ALIVE_S)
        self._factory: Any = functools.partial(_OneAnswerEach, loop=self._loop)
        self._greeter = greeter

    async def _create_connection(self, *given: Any, **more: Any) -> ResponseHandler:
        connection = await super()._create_connection(*given, **more)
        try:
            greeted_at = _remote_address(connection)
            _restart_timeout()
            if self._greeter is not None and not await self._greeter.greet(connection):
                # Something in front of the peer takes only one request on a connection. The next
                # must at least lead to the same address, whatever the peer's DNS says by then.
                connection.abort()
                _restart_timeout()
                connection = await super()._create_connection(*given, **more)
                if greeted_at is None or _remote_address(connection) != greeted_at:
                    raise ConnectionError("the address has moved")
            _restart_timeout()
        except BaseException:
            connection.abort()
            raise
        return connection


def _restart_timeout() -> None:
    """Connecting, the greeting and the request each have a wait of their own."""
    timeout, patience, began = _timeout.get()
    if not timeout.expired():
        now = asyncio.get_running_loop().time()
        timeout.reschedule(min(now + patience.step_s, began + patience.total_s))


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ServerFingerprintMismatch):
        return "its certificate is not the one that it announced"
    if isinstance(error, aiohttp.ClientConnectorError):
        return f"cannot connect: {error.os_error}"
    return " ".join(str(error).split())[:200] or type(error).__name__


def _remote_address(connection: ResponseHandler) -> object:
    return connection.transport.get_extra_info("peername") if connection.transport else None


def _settings(summary: StoreSummary, greet: bool) -> object:
    return summary.address, summary.secure, summary.key, greet
