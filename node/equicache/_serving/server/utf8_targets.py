"""Lets a target have raw UTF-8, which aiohttp's fast parser refuses and its Python one takes."""

from typing import Any

from aiohttp.http_exceptions import InvalidURLError
from aiohttp.http_parser import HttpRequestParserPy
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader
from aiohttp.web_protocol import RequestPayloadError


class Utf8Parser:
    """Wraps a connection's parser. At such a target it parses again, and stays with Python's.

    That takes the bytes from the start of the request. Their place is known only if the connection
    was idle then, so a request that is sent while another is being answered may still get 400.
    """

    def __init__(self, connection: Any) -> None:
        self._connection, self._parser = connection, connection._parser
        self._head: bytes | None = None  # of the request that is being parsed
        self._last_body: StreamReader = EMPTY_PAYLOAD

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def message_consumed(self) -> None:
        self._parser.message_consumed()

    def feed_data(self, data: bytes) -> Any:
        if self._head is not None:
            self._head += data  # The parser limits the size of a head.
        elif self._connection.is_idle and self._last_body.is_eof():
            self._head = data
        try:
            parsed = self._parser.feed_data(data)
        except InvalidURLError:
            if self._head is None or self._head.isascii():
                raise
            self._parser = self._python_parser()
            parsed = self._parser.feed_data(self._head)
        if messages := parsed[0]:
            self._head, self._last_body = None, messages[-1][1]
        elif self._head is not None and self._head.isspace():  # A client may send empty lines.
            self._head = None
        return parsed

    def _python_parser(self) -> HttpRequestParserPy:
        connection = self._connection
        return HttpRequestParserPy(
            connection,
            connection._loop,
            connection._read_bufsize,
            max_line_size=connection.max_line_size,
            max_field_size=connection.max_field_size,
            max_headers=connection.max_headers,
            payload_exception=RequestPayloadError,
            auto_decompress=False,
            max_msg_queue_size=connection._max_msg_queue_size,
        )
