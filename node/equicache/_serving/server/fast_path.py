"""An HTTP server that answers a plain hit as soon as it is parsed.

aiohttp gives each request a task, a request object and a writer, which is most of what a hit
costs. Its parser and everything else stay in charge: the shortcut is taken only for one whole
request without a body, on a connection that is idle and not backed up.

Parsing is a third of what is left, and clients of one make ask for an object in the very same
bytes. So the requests that have taken the shortcut are remembered as they were parsed.
"""

from typing import Any, Protocol

from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.streams import EMPTY_PAYLOAD
from aiohttp.web_protocol import RequestHandler

MAX_REMEMBERED = 4096
_LONGEST_REMEMBERED = 1024
_NOTHING = ((), False, b"")  # what a parser returns when it has no request


class Shortcut(Protocol):
    def is_plain(self, message: RawRequestMessage) -> bool: ...

    def plain_hit(self, message: RawRequestMessage, client: str | None) -> bytes | None:
        """Return the whole response to a plain request, or None for the usual way."""


class Server(web.Server):
    def __init__(self, handler: Any, shortcut: Shortcut, **options: Any) -> None:
        super().__init__(handler, **options)
        self._shortcut = shortcut
        self._remembered: dict[bytes, RawRequestMessage] = {}

    def __call__(self) -> RequestHandler:
        connection: Any = _Connection(self, loop=self._loop, **self._kwargs)
        connection._parser = _Parser(connection, self._shortcut, self._remembered)
        handler: RequestHandler = connection
        return handler


class _Connection(RequestHandler):
    """Knows that it is idle a few steps before aiohttp does. A quick client is back by then."""

    answered = 0  # of the requests that took the usual way, as long as the connection can go on

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        response, reset = await super().finish_response(request, resp, start_time)
        self.answered += bool(response.keep_alive) and not reset
        return response, reset


class _Parser:
    """Stands in for a connection's parser, and keeps from it the requests that it has answered."""

    def __init__(
        self, connection: Any, shortcut: Shortcut, remembered: dict[bytes, RawRequestMessage]
    ) -> None:
        self._connection, self._parser = connection, connection._parser
        self._shortcut, self._remembered = shortcut, remembered
        self._between = True  # The parser is surely not within a request, nor within its body.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def feed_data(self, data: bytes) -> Any:
        short = self._between and len(data) <= _LONGEST_REMEMBERED
        known = self._remembered.get(data) if short else None
        if known is not None and self._answer(known):
            return _NOTHING
        self._between = False
        parsed = messages, upgraded, _ = self._parser.feed_data(data)
        if len(messages) != 1 or upgraded or messages[0][1] is not EMPTY_PAYLOAD:
            return parsed
        # With a second blank line, the parser may be holding back a request that follows.
        message, self._between = messages[0][0], data.find(b"\r\n\r\n") == len(data) - 4 >= 0
        if known is not None or not self._shortcut.is_plain(message) or not self._answer(message):
            return parsed
        self._parser.message_consumed()
        if short and self._between:
            if len(self._remembered) >= MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[data] = message
        return _NOTHING

    def _answer(self, message: RawRequestMessage) -> bool:
        connection = self._connection
        busy, transport = connection.answered != connection._request_count, connection.transport
        if busy or connection.writing_paused or transport is None or transport.is_closing():
            return False
        address = connection.peername
        response = self._shortcut.plain_hit(message, address and address[0])
        if response is None:
            return False
        transport.write(response)
        # As after any response, the connection is closed if it stays idle.
        loop = connection._loop
        idle_until = loop.time() + connection.keepalive_timeout
        connection._keepalive, connection._next_keepalive_close_time = True, idle_until
        if connection._keepalive_handle is None:
            connection._keepalive_handle = loop.call_at(idle_until, connection._process_keepalive)
        return True
