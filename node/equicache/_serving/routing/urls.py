"""Takes URLs apart strictly, and spells them in one way."""

import re
from functools import lru_cache
from urllib.parse import quote, unquote, urljoin

from equicache._serving.http.origin import DEFAULT_PORTS

_URL = re.compile(r"(https?://[^/?#]{1,300})([/?#].*)?", re.IGNORECASE | re.DOTALL)
_SITE = re.compile(r"(https?)://([a-z0-9_.-]{1,253}|\[[0-9a-f:.]{2,45}\])(?::([0-9]{1,5}))?")
_ESCAPE = re.compile(r"%[0-9a-fA-F]{2}")
_UNRESERVED = re.compile(r"[A-Za-z0-9._~-]")
_ALLOWED_IN_A_URL = "%/:?#[]@!$&'()*+,;="


def split(url: str) -> tuple[str, str] | None:
    """Return a URL's site and the rest, which starts with a slash.

    A site is `scheme://host[:port]`, in lower case and without a default port. The result is None
    for anything but a plain HTTP or HTTPS URL, such as one with a password.
    """
    match = _URL.fullmatch(url)
    if match is None or (site := _site(match[1])) is None:
        return None
    rest = match[2] or ""
    return site, rest if rest.startswith("/") else f"/{rest}"


def resolve(base: str, reference: str) -> str | None:
    """Return the whole URL that a link or a Location stands for, or None if it is malformed."""
    try:
        return reference if _URL.match(reference) else urljoin(base, reference)
    except ValueError:
        return None


def sendable(url: str) -> str:
    """Escape what cannot stand in a request line, and cut off the fragment."""
    return quote(url.partition("#")[0], safe=_ALLOWED_IN_A_URL, errors="surrogateescape")


def normal_path(path: str) -> str:
    """Spell the escapes as RFC 3986, 6.2.2 says. Clients differ in them: apt escapes `~`."""
    return _ESCAPE.sub(_normal_escape, path)


def without_parameters(query: str, names: tuple[str, ...]) -> str:
    return "&".join(p for p in query.split("&") if unquote(p.partition("=")[0]) not in names)


@lru_cache(maxsize=256)  # The links of one page have few sites.
def _site(text: str) -> str | None:
    match = _SITE.fullmatch(text.lower()) if text.isascii() else None
    if match is None:
        return None
    scheme, host, digits = match.groups()
    port = int(digits) if digits else DEFAULT_PORTS[scheme]
    if not 0 < port < 2**16:
        return None
    return f"{scheme}://{host}" if port == DEFAULT_PORTS[scheme] else f"{scheme}://{host}:{port}"


def _normal_escape(match: re.Match[str]) -> str:
    character = chr(int(match[0][1:], 16))
    return character if _UNRESERVED.fullmatch(character) else match[0].upper()
