"""What the clients for the origin and for peers have in common."""

import aiohttp
from yarl import URL

MAX_CONNECTIONS = 1024  # in each pool
MAX_HEADER_BYTES = 32_768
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
    )


def url_of(scheme: str, authority: str, target: str) -> URL:
    """Pass the whole target as an encoded path, so that nothing in it is parsed or normalised."""
    return URL.build(scheme=scheme, authority=authority, path=target, encoded=True)
