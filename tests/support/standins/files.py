"""A server of large files, which also plays S3 for clients that do not sign their requests."""

import base64
import hashlib
import threading
import time
import zlib
from functools import cached_property

from support.processes import eventually
from support.standins.base import Response, StandIn, byte_range, payload, refusal

BUCKET = "bucket"
PERIOD_BYTES = 65_521  # A prime, so that a slice in the wrong place has the wrong bytes.
MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"
QUIET_S = 0.3


class File:
    """Seeded bytes that are made as they are read, so a file of any size takes little memory.

    `sent` counts its bytes that the server has written. `bytes_per_s` limits each response.
    """

    def __init__(self, name, size, bytes_per_s=None):
        self.name, self.size, self.bytes_per_s = name, size, bytes_per_s
        self.path, self.etag, self.sent = f"/{BUCKET}/{name}", f'"{name}-{size}"', 0
        self._period = payload(f"file {name}", PERIOD_BYTES)

    def pieces(self, start, stop):
        while start < stop:
            offset = start % PERIOD_BYTES
            piece = self._period[offset : offset + stop - start]
            start += len(piece)
            yield piece

    def read(self, start, stop):
        return b"".join(self.pieces(start, stop))

    @cached_property
    def sha256(self):
        digest = hashlib.sha256()
        for piece in self.pieces(0, self.size):
            digest.update(piece)
        return digest.hexdigest()

    @cached_property
    def crc32(self):
        """The checksum in S3's form."""
        checksum = 0
        for piece in self.pieces(0, self.size):
            checksum = zlib.crc32(piece, checksum)
        return base64.b64encode(checksum.to_bytes(4, "big")).decode()


class FileServer(StandIn):
    """Bodies are counted in each file's `sent`, so the server's own `sent` has only the heads."""

    def __init__(self):
        super().__init__()
        self._files, self._under_way, self._counting = {}, 0, threading.Lock()

    def add(self, name, size, bytes_per_s=None):
        file = File(name, size, bytes_per_s)
        self._files[file.path] = file
        return file

    def wait_until_quiet(self):
        """Return once the counts are complete. A cache may go on fetching after its client left."""

        def is_quiet():
            requests, was_idle = len(self.seen), not self._under_way
            time.sleep(QUIET_S)
            return was_idle and not self._under_way and len(self.seen) == requests

        eventually(is_quiet, "the end of the file server's responses")

    def answer(self, request):
        file, asked = self._files.get(request.path), request.headers
        if file is None:
            return refusal(404)
        headers = {"ETag": file.etag, "Last_Modified": MODIFIED, "Cache_Control": "max-age=3600"}
        if not _matches(asked.get("If-Match", "*"), file.etag):
            return refusal(412)
        if _matches(asked.get("If-None-Match", "").replace("W/", ""), file.etag):
            return Response(304, headers=headers)
        headers |= {"Accept_Ranges": "bytes", "Content_Type": "application/octet-stream"}

        span = byte_range(request, file.size)
        if span is None or asked.get("If-Range", file.etag) not in (file.etag, MODIFIED):
            if asked.get("x-amz-checksum-mode") == "ENABLED":
                headers["x_amz_checksum_crc32"] = file.crc32
                headers["x_amz_checksum_type"] = "FULL_OBJECT"
            return self._response(200, file, range(file.size), headers)
        if not span:
            return Response(416, headers={"Content_Range": f"bytes */{file.size}"})
        headers["Content_Range"] = f"bytes {span[0]}-{span[-1]}/{file.size}"
        return self._response(206, file, span, headers)

    def _response(self, status, file, span, headers):
        def write_body(connection):
            with self._counting:
                self._under_way += 1
            try:
                for piece in file.pieces(span.start, span.stop):
                    if file.bytes_per_s:
                        time.sleep(len(piece) / file.bytes_per_s)
                    connection.sendall(piece)
                    with self._counting:
                        file.sent += len(piece)
            finally:
                with self._counting:
                    self._under_way -= 1

        headers = headers | {"Content_Length": len(span)}
        return Response(status, headers=headers, write_body=write_body)


def _matches(condition, etag):
    return condition == "*" or etag in (tag.strip() for tag in condition.split(","))
