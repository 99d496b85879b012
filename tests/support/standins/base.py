"""What the stand-ins share: hosts that count their bytes and can fail, and ways to pack files."""

import base64
import contextlib
import gzip
import hashlib
import hmac
import io
import json
import random
import re
import socket
import tarfile
import threading
import time
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

USER, PASSWORD = "owner", "open-sesame"
BASIC = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
PAYLOAD_BYTES = 2_000_000  # Enough to make index pages a small share of a download.
LINK_LIFETIME_S = 600
SEND_BUFFER_BYTES = 2**17
TLS_HANDSHAKE = b"\x16"


def payload(seed, size=PAYLOAD_BYTES):
    return random.Random(seed).randbytes(size)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def digests(files):
    return {name: sha256(data) for name, data in files.items()}


def to_json(value):
    return json.dumps(value).encode()


def gzipped(data):
    return gzip.compress(data, compresslevel=1, mtime=0)


def tarred(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.USTAR_FORMAT) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return buffer.getvalue()


@dataclass
class Request:
    """A request that reached one of a stand-in's hosts."""

    host: str
    method: str
    target: str
    headers: Message

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)

    def query(self, name):
        return parse_qs(urlsplit(self.target).query).get(name, [])

    def accepts(self, media_type):
        return media_type in ",".join(self.headers.get_all("Accept", []))


@dataclass
class Response:
    """In `headers`, an underscore stands for a hyphen.

    A body that is sent piece by piece has `write_body`, which takes the socket, in place of `body`.
    """

    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    write_body: Callable | None = None


def refusal(status, message="", **headers):
    body = to_json({"error": message})
    return Response(status, body, {"Content_Type": "application/json"} | headers)


def byte_range(request, size):
    """Return the offsets that a request for one range selects, or None for any other request."""
    span = re.fullmatch(r"bytes=(\d+)-(\d*)|bytes=-(\d+)", request.headers.get("Range", ""))
    if not span:
        return None
    first, last, suffix = span.groups()
    if suffix:
        return range(max(size - int(suffix), 0), size)
    return range(int(first), min(int(last or size) + 1, size))


def static(request, body, content_type="application/octet-stream", **headers):
    """Answer as a file server does, with a validator and byte ranges."""
    headers = {"ETag": f'"{sha256(body)[:32]}"', "Accept_Ranges": "bytes"} | headers
    if headers["ETag"] in request.headers.get("If-None-Match", ""):
        return Response(304, headers=headers)
    headers["Content_Type"] = content_type
    span = byte_range(request, len(body))
    if span is None:
        return Response(200, body, headers)
    if not span:
        return Response(416, headers={"Content_Range": f"bytes */{len(body)}"})
    headers["Content_Range"] = f"bytes {span[0]}-{span[-1]}/{len(body)}"
    return Response(206, body[span.start : span.stop], headers)


def negotiated(request, body, content_type, **headers):
    """Answer with a page that was chosen by `Accept`, compressed if the client allows it."""
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        body, headers = gzipped(body), headers | {"Content_Encoding": "gzip"}
    return static(request, body, content_type, Vary="Accept-Encoding, Accept", **headers)


class StandIn:
    """One source on one or more hosts. `url`, `kind` and `hosts` are for an upstreams file.

    `sent` counts the bytes of heads and bodies from all hosts, and `seen` lists the requests.
    """

    kind = "http"

    def __init__(self):
        self.sent, self.seen, self.hosts = 0, [], []
        self._servers, self._failure, self._lock = [], None, threading.Lock()
        self.url = self._listen("127.0.0.1", self.answer)

    def answer(self, request):
        raise NotImplementedError

    def add_host(self, answer):
        """Start a second host. It has its own address, since some clients ignore the port."""
        self.hosts.append(self._listen("127.0.0.2", answer))
        return self.hosts[-1]

    def close(self):
        for server in self._servers:
            server.shutdown()
            server.server_close()

    @contextlib.contextmanager
    def failing(self, how):
        """Make all hosts close each connection unanswered ("down") or answer "429"."""
        assert how in ("down", "429")
        self._failure = how
        try:
            yield
        finally:
            self._failure = None

    def gets(self, part):
        """Return the GET requests that had `part` in their path."""
        return [seen for seen in self.seen if seen.method == "GET" and part in seen.path]

    def _listen(self, address, answer):
        def respond(request):
            self.seen.append(request)
            if self._failure == "down":
                return None
            if self._failure == "429":
                return refusal(429, "too many requests", Retry_After=1)
            return answer(request)

        self._servers.append(_Server(address, respond, self._count))
        return self._servers[-1].url

    def _count(self, size):
        with self._lock:
            self.sent += size


class SignedLinks:
    """A storage host that serves a body only by a link that is new each time and expires."""

    def __init__(self, standin):
        self.bodies, self._key = {}, random.randbytes(16)
        self._url = standin.add_host(self._answer)

    def link(self, digest):
        path, expires = f"/storage/{digest}/data", str(time.time() + LINK_LIFETIME_S)
        return f"{self._url}{path}?expires={expires}&signature={self._sign(path, expires)}"

    def _sign(self, path, expires):
        # The escapes in the result must reach this host as they are.
        return (
            "%2F" + hmac.new(self._key, f"{path} {expires}".encode(), "sha256").hexdigest() + "%3D"
        )

    def _answer(self, request):
        if "Authorization" in request.headers:
            return refusal(400, "only one way to authenticate is allowed")
        expires = "".join(request.query("expires"))
        if not request.target.endswith(f"&signature={self._sign(request.path, expires)}"):
            return refusal(403, "the signature does not match")
        if float(expires) < time.time():
            return refusal(403, "the link has expired")
        return static(request, self.bodies[request.path.split("/")[2]])


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, address, respond, count):
        super().__init__((address, 0), _Handler)
        self.url, self.respond, self.count = f"http://{address}:{self.server_port}", respond, count
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):
            # Container clients try TLS first. Its greeting may have no line end to read up to.
            if not self.rfile.peek(1).startswith(TLS_HANDSHAKE):
                super().handle()

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        target = self.requestline.split(" ")[1]
        response = self.server.respond(Request(self.server.url, self.command, target, self.headers))
        if response is None:
            self.close_connection = True
            return
        headers = {"Date": self.date_time_string()} | response.headers
        if response.status != 304 and not response.write_body:
            headers["Content_Length"] = len(response.body)
        lines = [f"HTTP/1.1 {response.status} {self.responses[response.status][0]}"]
        lines += [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
        message = "\r\n".join([*lines, "", ""]).encode()
        if self.command != "HEAD":
            message += response.body
        # Counted first, so that the count is complete by the time the client has its answer.
        self.server.count(len(message))
        self.wfile.write(message)
        if response.write_body and self.command != "HEAD":
            # With a small buffer, little is written that a client who leaves early never gets.
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
            response.write_body(self.connection)

    do_HEAD = do_POST = do_GET  # noqa: N815

    def log_message(self, *_):
        pass
