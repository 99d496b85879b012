"""An aiohttp server that offers each request to the fast path as soon as it is parsed.

aiohttp gives each request a task, a request object and a writer, which is most of what a hit
costs. Its parser and everything else stay in charge: the fast path is taken only for one whole
request without a body, on a connection that is idle and not backed up.

Parsing is a third of what is left, and some clients ask for an object in the very same bytes each
time. So some requests that have taken the fast path are remembered as they were parsed.
"""

from typing import Any

from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.streams import EMPTY_PAYLOAD
from aiohttp.web_protocol import RequestHandler

from equicache._serving.server.fast_path import FastPath
from equicache._serving.server.utf8_targets import Utf8Parser

MAX_REMEMBERED = 4096
# Most requests never come again in the same bytes, and remembering them all would cost time. So
# only one in this many is remembered. One that does repeat soon gets its turn.
_REMEMBER_ONE_IN = 16
_LONGEST_REMEMBERED = 1024
_NO_REQUEST = ((), False, b"")  # what a parser returns when it has none
_END_OF_HEAD = b"\r\n\r\n"


class Server(web.Server):
    """Makes each connection, with a parser that tries the fast path."""

    def __init__(self, handler: Any, fast_path: FastPath | None, **options: Any) -> None:
        super().__init__(handler, **options)
        self._fast_path = fast_path
        self._remembered: dict[bytes, RawRequestMessage] = {}

    def __call__(self) -> RequestHandler:
        connection: Any = _Connection(self, loop=self._loop, **self._kwargs)
        connection._parser = Utf8Parser(connection)
        if self._fast_path is not None:
            connection._parser = _Parser(connection, self._fast_path, self._remembered)
        handler: RequestHandler = connection
        return handler


class _Connection(RequestHandler):
    """Counts its responses, to tell when it is idle.

    aiohttp's own flag changes a few steps later, when a quick client may have asked again.
    """

    answered = 0  # of the requests that aiohttp has handled, as long as the connection can go on

    @property
    def is_idle(self) -> bool:
        return self.answered == self._request_count

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        response, reset = await super().finish_response(request, resp, start_time)
        if response.keep_alive and not reset:
            self.answered += 1
        return response, reset


class _Parser:
    """Wraps a connection's parser, and hides from aiohttp the requests that it has answered."""

    def __init__(
        self, connection: Any, fast_path: FastPath, remembered: dict[bytes, RawRequestMessage]
    ) -> None:
        self._connection, self._parser = connection, connection._parser
        self._fast_path, self._remembered = fast_path, remembered
        self._answered = 0  # by the fast path, after parsing
        self._between_requests = True  # The parser is surely not within a request or its body.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def feed_data(self, data: bytes) -> Any:
        may_remember = self._between_requests and len(data) <= _LONGEST_REMEMBERED
        known = self._remembered.get(data) if may_remember else None
        if known is not None and self._answer(known):
            return _NO_REQUEST
        self._between_requests = False
        parsed = self._parser.feed_data(data)
        messages, upgraded, _ = parsed
        if len(messages) != 1 or upgraded or messages[0][1] is not EMPTY_PAYLOAD:
            return parsed
        message = messages[0][0]
        # If anything follows the first blank line, the parser may be holding another request.
        _, blank_line, following = data.partition(_END_OF_HEAD)
        self._between_requests = bool(blank_line) and not following
        if known is not None or not self._fast_path.is_plain(message) or not self._answer(message):
            return parsed
        self._parser.message_consumed()
        is_its_turn = self._answered % _REMEMBER_ONE_IN == 0
        self._answered += 1
        if is_its_turn and may_remember and self._between_requests:
            if len(self._remembered) >= MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[data] = message
        return _NO_REQUEST

    def _answer(self, message: RawRequestMessage) -> bool:
        """Answer by the fast path if it can, and say whether it did."""
        connection, transport = self._connection, self._connection.transport
        busy = not connection.is_idle or connection.writing_paused
        if busy or transport is None or transport.is_closing():
            return False
        address = connection.peername
        response = self._fast_path.answer(message, address[0] if address else None)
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
