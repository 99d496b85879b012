"""A fetch's requests to the origin: for a body, or to validate a copy."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from equicache._serving.fill import opening
from equicache._serving.fill.fetch import Fetch
from equicache._serving.fill.marks import Marks
from equicache._serving.http import decision, requests, slices
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.routing.route import Route
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.response import Source, UpstreamResponse
from equicache._serving.upstream.session import FAILURES


class OriginSource:
    """`cleanup` closes whatever it has opened. Each method raises one of FAILURES."""

    def __init__(self, origin: OriginClient, marks: Marks) -> None:
        self._origin, self._marks = origin, marks

    async def validate_lent(
        self, fetch: Fetch, lent: UpstreamResponse, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        """Return a peer's stale copy if the origin confirms it, or fails and a rule allows that."""

        def stands_in(status: int | None) -> bool:
            rule, now = fetch.route.rule, lent.arrival.now
            allowed = decision.rule_allows_stale(rule, lent.head, status, now)
            return allowed and lent.head.meets(fetch.headers)

        try:
            answer = await self.validate(fetch, lent.head, None, cleanup)
        except FAILURES:
            if stands_in(None):
                return lent
            raise
        if isinstance(answer, Head):
            return replace(lent, head=answer, source=Source.PEER_VALIDATED)
        if stands_in(answer.head.status):
            return lent
        await lent.close()
        return answer

    async def validate(
        self, fetch: Fetch, old: Head, wanted: str | None, cleanup: AsyncExitStack
    ) -> Head | UpstreamResponse:
        """Return the new head of an old copy if the origin confirms it, or else its response."""
        conditional = partial(requests.conditional, stored=old)
        response = await self.obtain(fetch, conditional, wanted, cleanup)
        # Some origins ignore the conditions of a request with a range.
        is_same = response.shows_outline and slices.same_bytes(
            old, response.head, fetch.route.digest
        )
        if response.head.status != 304 and not is_same:
            return response
        await response.close()
        if head := self._origin.confirmed(fetch.route, old, response, fetch.headers):
            return head
        # The 304 is about another version, whose body we do not have.
        return await self.obtain(fetch, requests.unconditional, wanted, cleanup)

    async def obtain(
        self,
        fetch: Fetch,
        edit: Callable[[Headers], Headers] | None,
        wanted: str | None,
        cleanup: AsyncExitStack,
    ) -> UpstreamResponse:
        """`edit` sets the request's conditions, and `wanted` is a range to try first."""

        async def ask(headers: Headers) -> UpstreamResponse:
            return await self.send(fetch.route, edit(headers) if edit else headers, cleanup)

        give_up = partial(self._marks.note_unsliceable, fetch.key)
        response = await opening.ask_for(wanted, fetch, ask, give_up)
        assert response is not None
        return response

    async def send(
        self, route: Route, headers: Headers, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        response = await self._origin.fetch(route, headers)
        cleanup.push_async_callback(response.close)
        return response
