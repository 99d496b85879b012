"""A response's head, and what it may answer: RFC 9111, 5861 and 9110's ranges. No I/O."""

import re

from msgspec import Struct
from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.fields import Directives, Headers, seconds

_RANGE = re.compile(r"bytes=\s*([0-9]{0,18})-([0-9]{0,18})\s*", re.IGNORECASE)
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_NEVER_STALE = frozenset({"must-revalidate", "proxy-revalidate", "no-cache", "s-maxage"})
_SERVER_ERRORS = (500, 502, 503, 504)


class Head(Struct, frozen=True, omit_defaults=True):
    """Stores of every version hold these fields under these names."""

    status: int
    headers: list[tuple[str, str]]  # end to end, without Content-Length
    length: int | None
    born: float  # the time at which its age was 0
    lifetime: float
    vary: list[tuple[str, str | None]]  # the request's values of the headers that select it
    shareable: bool  # whether a full response with these headers may go to other clients
    reason: str | None = None  # if it is not the usual one

    def get(self, name: str) -> str | None:
        return next((value for key, value in self.headers if key.lower() == name), None)

    @property
    def expires(self) -> float:
        return self.born + self.lifetime

    @property
    def whole(self) -> bool:
        return self.status not in (206, 304)

    @property
    def checkable(self) -> bool:
        """Whether the origin can be asked if it still holds."""
        return self.get("etag") is not None or self.get("last-modified") is not None

    @property
    def setback(self) -> bool:
        """Whether the origin failed or refused, which says nothing about the object."""
        return self.status >= 400 and self.status not in (404, 410)

    def doubted(self) -> "Head":
        """Return this head such that it answers nothing, fresh or stale, until it is validated."""
        return replace(self, lifetime=0.0, shareable=False)

    def matches(self, request: Headers) -> bool:
        for name, value in self.vary:
            asked = fields.selecting(request, name)
            if asked != value and not (
                name == "accept-encoding" and self._same_choice(value, asked)
            ):
                return False
        return True

    def satisfies(self, request: Headers, now: float) -> bool:
        """Whether it may answer this request without validation."""
        wanted = fields.directives(request)
        if not self._young_enough(request, wanted, now):
            return False
        if now < self.expires:
            return True
        return "max-stale" in wanted and self._within(
            wanted["max-stale"] or str(fields.MAX_SECONDS), now
        )

    def while_revalidating(self, request: Headers, now: float) -> bool:
        """Whether it may answer this request while a fresh one is fetched."""
        wanted = fields.directives(request)
        if "max-age" in wanted or not self._young_enough(request, wanted, now):
            return False  # With max-age and no max-stale, a client wants nothing stale.
        return self._within(self._told().get("stale-while-revalidate"), now)

    def instead_of(self, status: int | None, request: Headers, now: float) -> bool:
        """Whether it may stand in for this status from the origin, or with None, for no answer."""
        wanted = fields.directives(request)
        if status is not None and status not in _SERVER_ERRORS:
            return False
        if "stale-if-error" in wanted:
            return "no-cache" not in wanted and self._within(wanted["stale-if-error"], now)
        return self._young_enough(request, wanted, now) and self._within(
            self._told().get("stale-if-error"), now
        )

    def unchanged_for(self, request: Headers) -> bool:
        """Whether the client's own copy is current, so that 304 will do."""
        if self.status not in (200, 203):
            return False
        if "If-None-Match" in request:
            theirs = ",".join(request.getall("If-None-Match")).strip()
            return theirs == "*" or bool(fields.tags(theirs) & fields.tags(self.get("etag")))
        since = fields.date(request.get("If-Modified-Since"))
        modified = since and fields.date(self.get("last-modified") or self.get("date"))
        return bool(since and modified and modified <= since)

    def same_version(self, other: Headers) -> bool:
        """Whether a 304 with these headers is about this response (RFC 9111, 4.3.4).

        One without validators is, since we only ever ask about one response at a time.
        """
        tag, own = other.get("ETag"), self.get("etag")
        if tag is not None and own is not None:
            return tag == own or tag == f"W/{own}"
        modified, own_time = other.get("Last-Modified"), self.get("last-modified")
        if modified is None:
            return tag is None
        if tag is not None and not tag.startswith("W/"):  # Only a strong match can give it that.
            return self._strongly(modified)
        return modified == own_time or (fields.date(modified) or 0) == fields.date(own_time)

    def same_as(self, other: "Head") -> bool:
        """Whether both are surely the same version, or parts of it."""
        alike = {self.status, other.status} <= {200, 206} or self.status == other.status
        names = ("etag", "last-modified")
        return alike and self.checkable and all(self.get(n) == other.get(n) for n in names)

    def span(self, request: Headers) -> tuple[int, int] | None:
        """Return the one range to send as (start, end); empty if unsatisfiable; None for all."""
        match = _RANGE.fullmatch(request.get("Range", ""))
        if self.status != 200 or not self.length or not match or not any(match.groups()):
            return None
        if "If-Range" in request and not self._strongly(request["If-Range"]):
            return None
        if not match[1]:
            return max(0, self.length - int(match[2])), self.length
        if match[2] and int(match[2]) < int(match[1]):
            return None
        end = min(self.length, int(match[2]) + 1) if match[2] else self.length
        return min(int(match[1]), end), end

    def fragment(self) -> tuple[int, int] | None:
        """For a 206 with one sound range, return where it starts and how long the whole is."""
        match = _CONTENT_RANGE.fullmatch(self.get("content-range") or "")
        if not match or self.status != 206:
            return None
        first, last, whole = map(int, match.groups())
        return (first, whole) if self.length in (None, last - first + 1) else None

    def _told(self) -> Directives:
        headers = CIMultiDict(self.headers)
        targeted = fields.targeted_directives(headers)
        return fields.directives(headers) if targeted is None else targeted

    def _young_enough(self, request: Headers, wanted: Directives, now: float) -> bool:
        if "no-cache" in wanted or (not wanted and "no-cache" in request.get("Pragma", "")):
            return False
        if "min-fresh" in wanted and now + seconds(wanted["min-fresh"]) >= self.expires:
            return False
        return "max-age" not in wanted or now - self.born < seconds(wanted["max-age"])

    def _within(self, allowance: str | None, now: float) -> bool:
        if now >= self.expires + seconds(allowance) or allowance is None or not self.shareable:
            return False
        return _NEVER_STALE.isdisjoint(self._told())

    def _strongly(self, validator: str) -> bool:
        if validator == self.get("etag"):
            return not validator.startswith("W/")
        # Within the second of its Date, a file may have changed again.
        modified, sent = fields.date(validator), fields.date(self.get("date"))
        return validator == self.get("last-modified") and (modified or 0) < (sent or 0)

    def _same_choice(self, offered: str | None, asked: str | None) -> bool:
        """The origin chose this coding from a list, so it would from any part that has it."""
        coding = (self.get("content-encoding") or "").lower()
        if offered is None or asked is None or ";" in offered + asked:
            return False
        fewer = set(asked.split(", "))
        return coding in fewer and fewer <= set(offered.split(", "))
