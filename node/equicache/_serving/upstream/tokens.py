"""Gets the tokens that a container registry demands, even for public images."""

import time
from collections import OrderedDict
from urllib.parse import urlencode

import msgspec
from msgspec import Struct
from multidict import CIMultiDict

from equicache._serving.http.decision import is_outage
from equicache._serving.http.fields import Headers
from equicache._serving.routing import registry, urls
from equicache._serving.routing.route import Route
from equicache._serving.routing.upstream import Upstream
from equicache._serving.upstream.redirects import OnUnlisted, RedirectFollower, Reply

MAX_TOKENS = 1024  # that are remembered
MAX_TOKEN_BYTES = 2**16  # of a token service's answer


class _Grant(Struct):
    """A token service's answer. It may use either name."""

    token: str | None = None
    access_token: str | None = None
    expires_in: float | None = None  # seconds; 60 if it is not given


class RegistryClient:
    """Asks a registry as its own clients do. Only anonymous tokens are remembered."""

    def __init__(self, follower: RedirectFollower, on_unlisted: OnUnlisted) -> None:
        self._follower, self._on_unlisted = follower, on_unlisted
        # By upstream and repository: an Authorization, and until when it holds.
        self._tokens: OrderedDict[tuple[str, str | None], tuple[str, float]] = OrderedDict()

    async def send(self, route: Route, method: str, headers: Headers) -> Reply:
        upstream, given = route.upstream, headers.get("Authorization")
        password = registry.unwrapped(given) if given else None
        if given and not password:  # The client sees to its own tokens.
            return await self._ask(route, method, headers, given)

        slot = upstream.name, registry.repository(route.target)
        remembered, until = self._tokens.get(slot, (None, 0.0))
        first_try = password or (remembered if time.monotonic() < until else None)
        refusal = await self._ask(route, method, headers, first_try)
        demands_token = refusal.status == 401 and refusal.place[0] is upstream.origin
        challenge = registry.challenge_in(refusal.headers) if demands_token else None
        if challenge is None:
            return refusal
        try:
            answer = await self._ask_token_service(upstream, challenge, password)
        except BaseException:
            refusal.raw.release()
            raise
        if answer is None:
            return refusal
        refusal.raw.release()
        if answer.status != 200:
            return answer

        authorization, seconds = await _read_grant(answer)
        if password is None:
            self._tokens[slot] = authorization, time.monotonic() + seconds
            self._tokens.move_to_end(slot)
            if len(self._tokens) > MAX_TOKENS:
                self._tokens.popitem(last=False)
        return await self._ask(route, method, headers, authorization)

    async def _ask(
        self, route: Route, method: str, headers: Headers, authorization: str | None
    ) -> Reply:
        request = CIMultiDict(headers)
        if authorization is not None:
            request["Authorization"] = authorization
        upstream, place = route.upstream, (route.origin, route.target)
        return await self._follower.send(upstream, place, method, request, upstream.origin)

    async def _ask_token_service(
        self, upstream: Upstream, challenge: registry.Challenge, password: str | None
    ) -> Reply | None:
        """Return a grant or an outage. None if the service refuses, or its host is not listed."""
        separator = "&" if "?" in challenge.realm else "?"
        query = urlencode(challenge.parameters, errors="surrogateescape")
        url = urls.sendable(challenge.realm) + separator + query
        if (place := upstream.locate(url)) is None:
            self._on_unlisted(upstream, "its token service", url)
            return None
        headers = CIMultiDict({"User-Agent": "equicache"})
        if password is not None:
            headers["Authorization"] = password
        answer = await self._follower.send(upstream, place, "GET", headers, trusted=place[0])
        if answer.status == 200 or is_outage(answer.status):
            return answer
        answer.raw.release()
        return None


async def _read_grant(answer: Reply) -> tuple[str, float]:
    """Return an Authorization, and for how long it holds. Raises one of FAILURES."""
    text = b""
    try:
        while len(text) <= MAX_TOKEN_BYTES and (chunk := await answer.raw.content.readany()):
            text += chunk
        grant = msgspec.json.decode(text[:MAX_TOKEN_BYTES], type=_Grant)
    except (msgspec.DecodeError, RecursionError):
        grant = _Grant()
    finally:
        answer.raw.release()
    token = grant.token or grant.access_token
    if not token or not token.isascii() or not token.isprintable():
        raise ConnectionError("its token service gave no token")
    return f"Bearer {token}", grant.expires_in or 60.0
