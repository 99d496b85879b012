"""The headers of a response, as clients and peers get them."""

from multidict import CIMultiDict

from equicache._serving.http.cacheability import USUAL_REASONS
from equicache._serving.http.fields import MAX_SECONDS
from equicache._serving.http.head import Head


def with_age(head: Head, now: float) -> CIMultiDict[str]:
    headers = CIMultiDict(head.headers)
    headers["Age"] = str(min(MAX_SECONDS, max(0, int(now - head.born))))
    return headers


def for_client(head: Head, cache_status: str, now: float | None) -> CIMultiDict[str]:
    """Add our Cache-Status. With `now`, also state the Age."""
    headers = CIMultiDict(head.headers) if now is None else with_age(head, now)
    headers["Cache-Status"] = ", ".join([*headers.getall("Cache-Status", ()), cache_status])
    return headers


def serialise(head: Head, headers: CIMultiDict[str], body: bytes) -> bytes:
    """Return a whole response for an HTTP/1.1 connection that stays open."""
    lines = [f"HTTP/1.1 {head.status} {head.reason or USUAL_REASONS.get(head.status, '')}"]
    if head.status != 204:
        lines.append(f"Content-Length: {len(body)}")
    lines += [f"{name}: {value}" for name, value in headers.items()]
    if not "".join(lines).isprintable():  # No value may start a line of its own.
        lines = [" ".join(line.splitlines()) for line in lines]
    return "\r\n".join([*lines, "", ""]).encode() + body
