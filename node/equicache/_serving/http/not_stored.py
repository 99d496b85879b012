"""Why a response does not go into the store."""

from enum import StrEnum


class NotStored(StrEnum):
    """The reasons that `status`, the metrics and Cache-Status show.

    The groups come from the response's headers, the fetch, the request, and the route.
    """

    STATUS = "status"
    PRIVATE = "private"
    NO_STORE = "no-store"
    NO_LIFETIME = "no-lifetime"  # It could neither be served as it is, nor be validated.
    VARY_STAR = "vary-star"
    SET_COOKIE = "set-cookie"
    NO_LENGTH = "no-length"  # Only a close marks its end, so a broken body would look whole.

    PARTIAL = "partial"  # a 206 or a 304
    COOKIE = "cookie"  # The origin saw a client's cookie.
    ERROR = "error"  # It would take the place of a good copy, or no response has come at all.
    INVALIDATED = "invalidated"  # since the request was sent
    NOT_ADMITTED = "not-admitted"  # The policy values it below what it would evict.

    METHOD = "method"  # It is neither GET nor HEAD.
    CREDENTIALS = "credentials"
    REQUEST = "request"  # It has no-store, a body, or a condition that only the origin can judge.

    UNLISTED_HOST = "unlisted-host"  # It is a redirect that the node may not follow.
    LOGIN = "login"  # A redirect has led to what seems to be a login page.
    WRONG_DIGEST = "wrong-digest"
    ENCODED = "encoded"  # It has a content coding, so its digest cannot be checked.
