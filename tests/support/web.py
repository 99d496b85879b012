"""A stand-in origin and a plain client, both on real sockets."""

import contextlib
import hashlib
import http.client
import re
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def body_of(target, size=1000):
    seed = hashlib.shake_128(target.encode()).digest(min(size, 65_521))
    return (seed * (size // 65_521 + 1))[:size]


class Origin(ThreadingHTTPServer):
    """Serves `body_of(target)` for a minute, unless `routes` has a function for the target."""

    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.routes, self.seen = f"http://127.0.0.1:{self.server_port}", {}, []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def count(self, target):
        return sum(seen == target for _, seen, _ in self.seen)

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

    do_HEAD = do_POST = do_PUT = do_DELETE = do_GET  # noqa: N815

    def reply(self, body=None, status=200, ranges=True, **headers):
        body = body_of(self.target) if body is None else body
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if span and ranges:
            headers["Content_Range"] = f"bytes {span[1]}-{span[2]}/{len(body)}"
            body, status = body[int(span[1]) : int(span[2]) + 1], 206
        self.head(status, **{"Content_Length": len(body)} | headers)
        if self.command != "HEAD":
            self.wfile.write(body)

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


def connect(port):
    return http.client.HTTPConnection("127.0.0.1", port, timeout=60)


def get(node, target, method="GET", body=None, **headers):
    with contextlib.closing(connect(node.port)) as connection:
        connection.putrequest(method, target, skip_accept_encoding=True)
        for name, value in (headers | ({"Content_Length": len(body)} if body else {})).items():
            connection.putheader(name.replace("_", "-"), value)
        connection.endheaders(body)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
