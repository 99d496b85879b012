"""A response's head, and what it may answer: RFC 9111, RFC 5861, and sections 13 and 14 of 9110."""

import re

from msgspec import Struct
from multidict import CIMultiDict

from equicache._serving.http import fields, ranges
from equicache._serving.http.fields import Directives, Headers, seconds
from equicache._serving.http.not_stored import NotStored
from equicache._serving.http.ranges import Span

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_NEVER_STALE = frozenset({"must-revalidate", "proxy-revalidate", "no-cache", "s-maxage"})
_SERVER_ERRORS = (500, 502, 503, 504)


class Head(Struct, frozen=True, omit_defaults=True):
    """A response without its body. Stores of every version hold these fields under these names."""

    status: int
    headers: list[tuple[str, str]]  # end to end, without Content-Length
    length: int | None
    born: float  # the time at which its age was 0
    lifetime: float
    vary: list[tuple[str, str | None]]  # the request's values of the headers that select it
    shareable: bool  # whether a full response with these headers may go to other clients
    reason: str | None = None  # the status line's phrase, if it is not the usual one
    uncacheable: NotStored | None = None  # why it arrived not shareable; None in a store
    # These two are only used under `--upstreams`.
    base_url: str | None = None  # where redirects have led, without the query
    source_url: str | None = None  # that was asked for, if the object is named by its digest

    def get(self, name: str) -> str | None:
        """Return the first value of a header, whose name must be given in lower case."""
        for own_name, value in self.headers:
            if own_name.lower() == name:
                return value
        return None

    @property
    def expires(self) -> float:
        return self.born + self.lifetime

    @property
    def is_whole(self) -> bool:
        """Whether the response carries the whole object."""
        return self.status not in (206, 304)

    @property
    def body_size(self) -> int:
        """The bytes that this response carries, or 0 if that is not known."""
        return 0 if self.status == 304 else self.length or 0

    @property
    def object_size(self) -> int:
        """The size of the whole object, as far as this response shows it."""
        fragment = self.fragment()
        return self.body_size if fragment is None else fragment[1]

    @property
    def is_encoded(self) -> bool:
        return (self.get("content-encoding") or "identity").lower() != "identity"

    @property
    def has_validator(self) -> bool:
        return self.get("etag") is not None or self.get("last-modified") is not None

    @property
    def strong_validator(self) -> str | None:
        """The one for If-Range. A date counts only if there is no ETag (RFC 9110, 13.1.5)."""
        validator = self.get("etag") or self.get("last-modified")
        return validator if validator and self._matches_strongly(validator) else None

    @property
    def is_gone(self) -> bool:
        return self.status in (404, 410)

    @property
    def is_error(self) -> bool:
        """Whether the origin failed or refused, which says nothing about the object."""
        return self.status >= 400 and not self.is_gone

    @property
    def vary_names(self) -> list[str]:
        return [name for name, _ in self.vary]

    # Which requests it may answer

    def matches(self, request: Headers) -> bool:
        """Whether this is the variant for the request (RFC 9111, 4.1)."""
        for name, value in self.vary:
            asked = fields.selecting(request, name)
            if asked == value:
                continue
            if name != "accept-encoding" or not self._same_coding_chosen(value, asked):
                return False
        return True

    def satisfies(self, request: Headers, now: float) -> bool:
        """Whether it may answer this request without validation."""
        wanted = fields.directives(request)
        if not self._young_enough(request, wanted, now) or not self.meets(request):
            return False
        if now < self.expires:
            return True
        if "max-stale" not in wanted:
            return False
        # Without a value, max-stale allows any age.
        return self._stale_within(wanted["max-stale"] or str(fields.MAX_SECONDS), now)

    def may_serve_while_revalidating(self, request: Headers, now: float) -> bool:
        """Whether it may answer this request, though stale, while a fresh one is fetched."""
        wanted = fields.directives(request)
        if "max-age" in wanted or not self._young_enough(request, wanted, now):
            return False  # With max-age and no max-stale, a client wants nothing stale.
        allowance = self._directives().get("stale-while-revalidate")
        return self.meets(request) and self._stale_within(allowance, now)

    def may_replace_error(self, status: int | None, request: Headers, now: float) -> bool:
        """Whether it may stand in for this status from the origin, or with None, for no answer."""
        if status is not None and status not in _SERVER_ERRORS:
            return False
        wanted = fields.directives(request)
        if "stale-if-error" in wanted:
            return "no-cache" not in wanted and self._stale_within(wanted["stale-if-error"], now)
        if not self._young_enough(request, wanted, now):
            return False
        return self._stale_within(self._directives().get("stale-if-error"), now)

    # Conditions and ranges

    def unchanged_for(self, request: Headers) -> bool:
        """Whether the client's own copy is current, so that 304 will do."""
        if self.status not in (200, 203):
            return False
        if "If-None-Match" in request:
            theirs = ",".join(request.getall("If-None-Match")).strip()
            return theirs == "*" or bool(fields.tags(theirs) & fields.tags(self.get("etag")))
        since = fields.date(request.get("If-Modified-Since"))
        if not since:
            return False
        modified = fields.date(self.get("last-modified") or self.get("date"))
        return bool(modified and modified <= since)

    def meets(self, request: Headers) -> bool:
        """Whether it is a version that the request's If-Match allows, if it has one."""
        if "If-Match" not in request:
            return True
        theirs = ",".join(request.getall("If-Match")).strip()
        matches = theirs == "*" or self.get("etag") in fields.strong_tags(theirs)
        return matches and 200 <= self.status < 300

    def spans(self, request: Headers) -> list[Span] | None:
        """Return the ranges to send; none if they are unsatisfiable; None to send the whole."""
        if "Range" not in request or self.status != 200 or not self.length:
            return None
        if "If-Range" in request and not self._matches_strongly(request["If-Range"]):
            return None
        spans = ranges.spans_in(request["Range"], self.length)
        if spans and len(spans) > 1 and self.is_encoded:
            return None  # A client would try to decode the multipart body itself.
        return spans

    def wanted_size(self, request: Headers) -> int | None:
        """Return how many bytes the request's ranges have, or None if it gets the whole."""
        spans = self.spans(request)
        return None if spans is None else ranges.size_of(spans)

    def content_range(self) -> tuple[Span, int] | None:
        """For a 206 with one valid range, return that and how long the whole is."""
        if self.status != 206:
            return None
        match = _CONTENT_RANGE.fullmatch(self.get("content-range") or "")
        if not match:
            return None
        first, last, whole = map(int, match.groups())
        is_valid = first <= last < whole and self.length in (None, last - first + 1)
        return ((first, last + 1), whole) if is_valid else None

    def fragment(self) -> tuple[int, int] | None:
        """For such a 206, return only where it starts and how long the whole is."""
        stated = self.content_range()
        return None if stated is None else (stated[0][0], stated[1])

    # Versions

    def same_version(self, other: Headers) -> bool:
        """Whether a 304 with these headers is about this response (RFC 9111, 4.3.4).

        One without validators is, since we only ever ask about one response at a time.
        """
        tag, own_tag = other.get("ETag"), self.get("etag")
        if tag is not None and own_tag is not None:
            return tag == own_tag or tag == f"W/{own_tag}"
        modified, own_modified = other.get("Last-Modified"), self.get("last-modified")
        if modified is None:
            return tag is None
        if tag is not None and not tag.startswith("W/"):
            # Our copy would gain a strong ETag, so its date must be a strong match.
            return self._matches_strongly(modified)
        if modified == own_modified:
            return True
        time = fields.date(modified)
        return time is not None and time == fields.date(own_modified)

    def same_as(self, other: "Head") -> bool:
        """Whether both are surely the same version, or parts of it."""
        alike = {self.status, other.status} <= {200, 206} or self.status == other.status
        validators = ("etag", "last-modified")
        return alike and self.has_validator and all(self.get(n) == other.get(n) for n in validators)

    def _directives(self) -> Directives:
        headers = CIMultiDict(self.headers)
        targeted = fields.targeted_directives(headers)
        return fields.directives(headers) if targeted is None else targeted

    def _young_enough(self, request: Headers, wanted: Directives, now: float) -> bool:
        """Whether the client's own limits on age are met."""
        if "no-cache" in wanted or (not wanted and "no-cache" in request.get("Pragma", "")):
            return False
        if "min-fresh" in wanted and now + seconds(wanted["min-fresh"]) >= self.expires:
            return False
        return "max-age" not in wanted or now - self.born < seconds(wanted["max-age"])

    def _stale_within(self, allowance: str | None, now: float) -> bool:
        """Whether a directive's seconds of staleness cover it, and the origin has not forbidden."""
        if allowance is None or now >= self.expires + seconds(allowance):
            return False
        return _NEVER_STALE.isdisjoint(self._directives())

    def _matches_strongly(self, validator: str) -> bool:
        """RFC 9110, 8.8: a weak ETag does not count, nor a date within the second of `Date`."""
        if validator == self.get("etag"):
            return not validator.startswith("W/")
        modified, sent = fields.date(validator), fields.date(self.get("date"))
        is_older = modified is not None and modified < (sent or 0)
        return is_older and validator == self.get("last-modified")

    def _same_coding_chosen(self, offered: str | None, asked: str | None) -> bool:
        """The origin chose this coding from a list, so it would from a shorter one that has it."""
        if offered is None or asked is None or ";" in offered + asked:
            return False
        coding = (self.get("content-encoding") or "").lower()
        fewer = set(asked.split(", "))
        return coding in fewer and fewer <= set(offered.split(", "))
