"""A stand-in origin and a plain client, both on real sockets."""

import contextlib
import hashlib
import http.client
import re
import socket
import threading
from collections import Counter
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def body_of(target, size=1000):
    seed = hashlib.shake_128(target.encode()).digest(min(size, 65_521))
    return (seed * (size // 65_521 + 1))[:size]


class Origin(ThreadingHTTPServer):
    """Serves `body_of(target)` for a minute, unless `routes` has a function for the target."""

    request_queue_size = 256

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls is not None:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url, self.routes, self.seen = f"http://127.0.0.1:{self.server_port}", {}, []
        self.expectations = {}  # functions that answer `Expect` for a target, in place of a 100
        self.bodies = Counter()  # that `tagged` has sent
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def count(self, target):
        return sum(seen == target for _, seen, _ in self.seen)

    def requests_for(self, target):
        """Return the headers of each request for a target, the earliest first."""
        return [headers for _, seen, headers in self.seen if seen == target]

    def handle_error(self, request, client_address):
        pass  # Clients that leave early are part of the tests.


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.target = self.requestline.split(" ")[1]
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append((self.command, self.target, self.headers))
        self.server.routes.get(self.target, _Handler.reply)(self)

    do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_GET  # noqa: N815

    def handle_expect_100(self):
        self.target = self.requestline.split(" ")[1]
        if self.target not in self.server.expectations:
            return super().handle_expect_100()
        self.server.expectations[self.target](self)
        return False

    def reply(self, body=None, status=200, ranges=True, **headers):
        body = body_of(self.target) if body is None else body
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if span and ranges:
            first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
            headers["Content_Range"] = f"bytes {first}-{last}/{len(body)}"
            body, status = body[first : last + 1], 206
        self.head(status, **{"Content_Length": len(body)} | headers)
        if self.command != "HEAD":
            self.wfile.write(body)

    def tagged(self, tag, body=None, **headers):
        """Reply with an ETag, or with 304 if the request has it."""
        if self.headers.get("If-None-Match") == tag:
            self.head(304, ETag=tag, **headers)
        else:
            self.server.bodies[self.target] += 1
            self.reply(body, ETag=tag, **headers)

    def chunked(self, body, *, complete=True, **headers):
        """Reply without a length. Unless `complete`, hang up before the last chunk."""
        self.head(Transfer_Encoding="chunked", **headers)
        self.wfile.write(b"%x\r\n%s\r\n" % (len(body), body))
        if complete:
            self.wfile.write(b"0\r\n\r\n")
        else:
            self.hang_up()

    def hang_up(self):
        self.close_connection = True

    def head(self, status=200, **headers):
        self.send_response(status)
        for name, value in ({"Cache_Control": "max-age=600"} | headers).items():
            if value is not None:
                self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()

    def log_message(self, *_):
        pass


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def source(self):
        last = self.headers["Cache-Status"].split(",")[-1]
        return "local" if "; hit" in last else last.rpartition("detail=")[2]


def connect(port, tls=None):
    if tls is not None:
        return http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=tls)
    return http.client.HTTPConnection("127.0.0.1", port, timeout=60)


def begin(node, target, **headers):
    """Send a GET, and return the connection on which its response will come."""
    connection = connect(node.port)
    connection.request("GET", target, headers={n.replace("_", "-"): v for n, v in headers.items()})
    return connection


def finish(connection):
    """Read the response to the request that was last sent on a connection."""
    response = connection.getresponse()
    return Reply(response.status, response.headers, response.read())


def arrived(node):
    """Return once the node has read the requests that were sent before."""
    get(node, "/nowhere", Cache_Control="only-if-cached")


def raw(node, text):
    """Send these very bytes, and return all that comes until the connection is closed."""
    with socket.create_connection(("127.0.0.1", node.port), 60) as client:
        client.sendall(text.encode())
        return client.makefile("rb").read()


def get(node, target, method="GET", body=None, **headers):
    with contextlib.closing(connect(node.port, getattr(node, "tls", None))) as connection:
        connection.putrequest(method, target, skip_accept_encoding=True)
        for name, value in (headers | ({"Content_Length": len(body)} if body else {})).items():
            connection.putheader(name.replace("_", "-"), value)
        connection.endheaders(body)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
