"""Makes the links in a page, and in a response's headers, lead back to the node.

A page is stored as the upstream sent it, and rewritten each time on its way out. So peers can share
it, and no client's Host gets into the store.
"""

import html
import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from multidict import CIMultiDict

from equicache._serving.routing import urls
from equicache._serving.routing.kinds import Kind
from equicache._serving.routing.upstream import Upstream

MAX_LINK_BYTES = 8192  # A longer link is left as it is.
_MAX_MATCH_BYTES = 2 * MAX_LINK_BYTES + 512  # JSON may escape every character.
_SOME = f"{{0,{MAX_LINK_BYTES}}}+"
_SPACE = r"\s{0,100}+"
_HREF = re.compile(
    rf"""(?P<base><base(?:\s[^<>]{{0,200}}?)?)?\shref{_SPACE}={_SPACE}"""
    rf"""(?P<link>"[^"]{_SOME}"|'[^']{_SOME}'|[^\s"'>]{_SOME}(?=[\s>]))""".encode(),
    re.IGNORECASE,
)
_LINK_IN_HEADER = re.compile(r"<([^<>]*+)>")
# In an attribute, `&copy=1` is no entity, though `html.unescape` would take it for one.
_ENTITY = re.compile(r"&#?\w{1,32};")


class Links:
    """Maps the links of one response to one client."""

    def __init__(
        self,
        upstream: Upstream,
        base: str,
        node_url: str | None,
        on_unlisted: Callable[[str], None],
    ) -> None:
        """`node_url` is None for a client that uses the node as a proxy, and needs whole URLs."""
        self.base = base  # against which relative links are resolved
        self._upstream, self._node_url, self._on_unlisted = upstream, node_url, on_unlisted

    def for_client(self, link: str, *, report: bool = True) -> str:
        url = urls.resolve(self.base, link.strip())
        if url is None or link.startswith("#") or urls.split(url) is None:
            return link
        path = self._upstream.path_to(url)
        if path is None and report:
            self._on_unlisted(url)
        return url if path is None or self._node_url is None else self._node_url + path

    def rewrite_headers(self, headers: CIMultiDict[str]) -> None:
        """`Link` leads to a list's next page. It may also name hosts that no client needs."""

        def link(match: re.Match[str]) -> str:
            return f"<{self.for_client(match[1], report=False)}>"

        if "Location" in headers:
            headers["Location"] = self.for_client(headers["Location"], report=False)
        if "Link" in headers:
            headers["Link"] = _LINK_IN_HEADER.sub(link, ", ".join(headers.getall("Link")))


class PageRewriter:
    """Rewrites a page piece by piece, so that neither memory nor a pause grows with its size."""

    def __init__(self, kind: Kind, links: Links, *, is_html: bool) -> None:
        self._kind, self._links = kind, links
        self._pattern = _HREF if is_html else _json_fields(kind.json_links + kind.json_hidden)
        self._replace = self._in_html if is_html else self._in_json
        self._held = b""  # the end of the text so far, in which a link may have begun

    @classmethod
    def for_type(cls, content_type: str, kind: Kind, links: Links) -> "PageRewriter | None":
        """Return None if the kind has nothing to rewrite in such a page."""
        media_type = content_type.partition(";")[0].strip().lower()
        if media_type.endswith("json"):
            return cls(kind, links, is_html=False)
        if media_type.endswith("html") and kind.html_links:
            return cls(kind, links, is_html=True)
        return None

    def feed(self, piece: bytes, *, is_last: bool = False) -> bytes:
        """Take the next piece, and return as much of the new page as is certain."""
        text = self._held + piece
        certain = len(text) if is_last else max(0, len(text) - _MAX_MATCH_BYTES)
        parts, done = [], 0
        for match in self._pattern.finditer(text):
            if match.start() >= certain:
                break
            with suppress(ValueError):  # A link that cannot be read stays as it is.
                parts += [text[done : match.start("link")], self._replace(match).encode()]
                done = match.end()
        cut = max(done, certain)
        self._held = text[cut:]
        return b"".join([*parts, text[done:cut]])

    def _in_html(self, match: re.Match[bytes]) -> str:
        text = match["link"].decode()
        unquoted = text[1:-1] if text.startswith(('"', "'")) else text
        link = _ENTITY.sub(lambda entity: html.unescape(entity[0]), unquoted)
        rewritten = self._links.for_client(link)
        if match["base"]:
            self._links.base = urls.resolve(self._links.base, link) or self._links.base
        return f'"{html.escape(rewritten)}"'

    def _in_json(self, match: re.Match[bytes]) -> str:
        if match["field"].decode() in self._kind.json_hidden:
            return "null"
        link = json.loads(match["link"])
        if not self._kind.relative_links and urls.split(link) is None:
            return match["link"].decode()  # An npm package may have a script called `tarball`.
        return json.dumps(self._links.for_client(link))


@lru_cache
def _json_fields(names: tuple[str, ...]) -> re.Pattern[bytes]:
    """Within a string each quote has a backslash before it, so this finds only real fields."""
    field = rf'"(?P<field>{"|".join(names)})"{_SPACE}:{_SPACE}'
    return re.compile(rf'{field}(?P<link>"(?:[^"\\]|\\.){_SOME}")'.encode())
