"""What the origin has had, and so which responses a node may give."""

import re
import threading
from collections import Counter
from dataclasses import dataclass

from support.large import Large, parts_of
from support.web import Reply, body_of


class Versioned(Large):
    """Its bodies follow from the version's number, so old ones take no memory."""

    def __init__(self, origin, target, size, **options):
        self._name, self.version, self._changing = target, -1, threading.Lock()
        super().__init__(origin, size, **options)
        origin.routes[target] = origin.routes.pop(self.target)
        self.target = target

    def change(self):
        with self._changing:
            self.version += 1
            self.body = self.body_at(self.version)
            self.current = self.version, self.body

    def body_at(self, version):
        """Some versions have the length of the one before, and none is shorter than `size`."""
        return body_of(f"{self._name} {version}", self.size + version // 2 % 3)


@dataclass
class Request:
    """A GET, with what the model knew just before it was sent."""

    node: str
    item: Versioned
    ranges: list[tuple[int | None, int | None]]  # as in the header; none for the whole
    oldest: int  # the lowest version that may answer it

    @property
    def headers(self):
        specs = [f"{first}-{last}".replace("None", "") for first, last in self.ranges]
        return {"Range": "bytes=" + ",".join(specs)} if specs else {}

    def __str__(self):
        return f"GET {self.item.target} {self.headers or ''} at {self.node}"


class Model:
    """Knows the oldest version of each object that each node may still serve.

    An invalidation binds a node as soon as that node has acknowledged it. It binds the others,
    which may have been away, once the group has been together for a while.
    """

    def __init__(self, names):
        self._lock = threading.Lock()
        self._oldest = {name: Counter() for name in names}

    def request(self, node, item, ranges=()):
        with self._lock:
            return Request(node, item, list(ranges), self._oldest[node][item.target])

    def invalidated(self, versions, nodes):
        """`versions` has each target's version from before the purge or the POST was sent."""
        with self._lock:
            for node in nodes:
                self._oldest[node] |= Counter(versions)

    def acknowledged(self):
        """Return the versions of all invalidations that any node has acknowledged."""
        versions = Counter()
        with self._lock:
            for own in self._oldest.values():
                versions |= own
        return versions


def check(request: Request, reply: Reply | None, *, complete, killed):
    """Return what happened in a few words, or raise AssertionError if it must not happen.

    `reply` has as much as arrived. `killed` says whether the node was killed during the request.
    """
    if reply is None:
        assert killed, "no response came"
        return "cut off by a kill"
    item = request.item
    assert reply.status in ((200, 206) if request.ranges else (200,)), f"status {reply.status}"
    version = int(reply.headers["X-Version"].strip('"'))
    assert version <= item.version, f"the origin never had version {version}"
    assert version >= request.oldest, (
        f"version {version} came after an invalidation at version {request.oldest}"
    )
    _check_bytes(request, reply, item.body_at(version), complete)
    if complete:
        return f"{reply.status} from {reply.source}"
    if killed:
        return "cut off by a kill"
    # The rest of a body, or a missing slice, can only be had while the origin has that version.
    assert version < item.version, f"the body broke off after {len(reply.body):,} bytes"
    return "cut off by a change"


def _check_bytes(request, reply, body, complete):
    spans = [(0, len(body))]
    if reply.status == 206:
        spans = [_span(first, last, len(body)) for first, last in request.ranges]
    if len(spans) > 1:
        if complete:  # Otherwise the parts cannot be told apart.
            expected = [(start, body[start:end]) for start, end in spans]
            _require(parts_of(reply) == expected, "the parts are not those of its version")
        return
    [(start, end)] = spans
    if reply.status == 206:
        stated = reply.headers["Content-Range"]
        assert stated == f"bytes {start}-{end - 1}/{len(body)}", f"Content-Range is {stated}"
    expected = body[start:end] if complete else body[start:end][: len(reply.body)]
    _require(reply.body == expected, "the bytes are not those of its version")


def _require(condition, complaint):
    """pytest would compare megabytes in detail, if it saw them in an `assert`."""
    if not condition:
        raise AssertionError(complaint)


def _span(first, last, length):
    if first is None:
        return max(0, length - last), length
    return first, length if last is None else min(last + 1, length)


def acknowledgers(purge):
    """Return the nodes that a finished `purge` command names as having applied it."""
    found = re.search(r"Acknowledged by (.*)\.|; ([\w, ]+) did,", purge.stdout + purge.stderr)
    return (found[1] or found[2]).split(", ") if found else []
