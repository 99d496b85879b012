"""A large object at the plain stand-in origin, which can change, break off and ignore ranges."""

import email
import hashlib
import itertools
import re
import threading

from support.web import body_of

SLICE = 2**21
MODIFIED = "Mon, 01 Jan 2024 00:00:%02d GMT"
_NUMBERS = itertools.count()


class Large:
    """`sent` counts the bytes of body that were written, and `versions` has each body by its ETag.

    `validator` is "strong", "date", "weak" or None. `breaks` has the offsets at which the next
    responses that reach them hang up.
    """

    def __init__(self, origin, size, *, validator="strong", ranges=True, digest=False, **headers):
        self.size, self.validator, self.ranges, self.headers = size, validator, ranges, headers
        self.sent, self.breaks, self.versions = 0, [], {}
        self._origin, self._seed, self._lock = origin, f"large-{next(_NUMBERS)}", threading.Lock()
        self.change()
        self.sha256 = hashlib.sha256(self.body).hexdigest()
        self.target = f"/{self._seed}" + (f"/blobs/sha256:{self.sha256}" if digest else "")
        origin.routes[self.target] = self.answer

    def change(self):
        number = len(self.versions)
        self.body = self.versions[f'"{number}"'] = body_of(f"{self._seed} {number}", self.size)
        self.current = number, self.body

    def corrupt(self, offset):
        """Serve one wrong byte, under the same validator."""
        wrong = bytes([self.body[offset] ^ 1])
        self.current = self.current[0], self.body[:offset] + wrong + self.body[offset + 1 :]

    def mend(self):
        self.current = self.current[0], self.body

    @property
    def requests(self):
        return self._origin.requests_for(self.target)

    def answer(self, request):
        (number, body), asked = self.current, request.headers
        tag, date = f'"{number}"', MODIFIED % (number % 60)
        headers = (
            {
                "strong": {"ETag": tag},
                "weak": {"ETag": f"W/{tag}", "Last_Modified": date},
                "date": {"Last_Modified": date},
                None: {},
            }[self.validator]
            | {"Content_Type": "text/x-large", "X_Version": tag}
            | self.headers
        )
        if request.command == "POST":
            return request.head(204)
        if asked.get("If-Match", tag) != tag:
            return request.head(412, Content_Length=0)
        if asked.get("If-None-Match", "").endswith(tag) or asked.get("If-Modified-Since") == date:
            return request.head(304, **headers)
        status, start, end = 200, 0, len(body)
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", asked.get("Range", ""))
        if span and self.ranges and asked.get("If-Range", tag) in (tag, date):
            if not span[1]:
                start = max(0, end - int(span[2]))
            else:
                start, end = int(span[1]), min(end, int(span[2] or end) + 1)
            if start >= end:
                return request.head(416, Content_Length=0, Content_Range=f"bytes */{len(body)}")
            status, headers["Content_Range"] = 206, f"bytes {start}-{end - 1}/{len(body)}"
        request.head(status, Content_Length=end - start, **headers)
        return self._write(request, body, start, end) if request.command == "GET" else None

    def _write(self, request, body, start, end):
        with self._lock:
            if self.breaks and start <= self.breaks[0] < end:
                end = self.breaks.pop(0)
                request.hang_up()
            self.sent += end - start
        request.wfile.write(memoryview(body)[start:end])


def span(start, end):
    return f"bytes={start}-{end - 1}"


def parts_of(reply):
    """Return each range in a 206 as its start and its bytes."""
    if reply.headers.get_content_type() == "multipart/byteranges":
        text = f"Content-Type: {reply.headers['Content-Type']}\r\n\r\n".encode() + reply.body
        boundary = email.message_from_bytes(text[:200]).get_boundary().encode()
        *parts, ending = reply.body.split(b"\r\n--" + boundary)[1:]
        assert ending == b"--\r\n"
        split = [part.split(b"\r\n\r\n", 1) for part in parts]
        found = [(email.message_from_bytes(head.strip()), body) for head, body in split]
    else:
        found = [(reply.headers, reply.body)]
    starts = [int(re.match(r"bytes (\d+)-", head["Content-Range"])[1]) for head, _ in found]
    return [(start, body) for start, (_, body) in zip(starts, found, strict=True)]
