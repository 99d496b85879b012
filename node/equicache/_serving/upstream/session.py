"""What the clients for the origin and for peers have in common."""

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from equicache._serving.http.fields import Headers

MAX_CONNECTIONS = 1024  # in each pool
MAX_HEADER_BYTES = 32_768
MAX_HEADERS = 128  # fields in one message
# What an HTTP exchange raises when the network or the other side fails.
FAILURES = (aiohttp.ClientError, TimeoutError, OSError, ValueError)
_ADDED_BY_AIOHTTP = ("Accept", "Accept-Encoding", "Content-Type", "User-Agent")


def new_session(
    timeout: aiohttp.ClientTimeout, connector: aiohttp.TCPConnector
) -> aiohttp.ClientSession:
    """Return a session that adds no headers, keeps no cookies and decodes no bodies."""
    return aiohttp.ClientSession(
        connector=connector,
        timeout=timeout,
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=_ADDED_BY_AIOHTTP,
        max_field_size=MAX_HEADER_BYTES,
        max_headers=MAX_HEADERS,
    )


def outgoing_headers(headers: Headers) -> CIMultiDict[str]:
    """Return a copy with one spelling for each name. Of two, aiohttp would send only the last."""
    spellings: dict[str, str] = {}
    return CIMultiDict(
        [(spellings.setdefault(name.lower(), name), value) for name, value in headers.items()]
    )


def url_of(scheme: str, authority: str, target: str) -> URL:
    """Pass the whole target as an encoded path, so that nothing in it is parsed or normalised."""
    return URL.build(scheme=scheme, authority=authority, path=target, encoded=True)
