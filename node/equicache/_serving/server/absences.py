"""Remembers which HEADs an upstream has answered with 404, to repeat that during an outage.

Clients probe for optional files by HEAD. They carry on at once after a 404, but wait or give up
after an error. The answer to a HEAD cannot go into the store, since it has no body.
"""

from collections import OrderedDict

from msgspec.structs import replace

from equicache._serving.http import decision
from equicache._serving.http.head import Head
from equicache._serving.routing.route import Route

MAX_ABSENCES = 4096


class Absences:
    """In memory only. A route's `stale_if_error` says for how long one may stand in."""

    def __init__(self) -> None:
        self._heads: OrderedDict[tuple[str, int], Head] = OrderedDict()

    def note(self, route: Route, head: Head) -> None:
        if head.is_error:
            return
        self._heads.pop(_slot(route), None)
        if head.is_gone:
            headers = [pair for pair in head.headers if pair[0].lower() != "set-cookie"]
            self._heads[_slot(route)] = replace(head, headers=headers)
            if len(self._heads) > MAX_ABSENCES:
                self._heads.popitem(last=False)

    def stand_in(self, route: Route, status: int | None, now: float) -> Head | None:
        """Return the 404 to send in place of this status, or with None, of no answer."""
        head = self._heads.get(_slot(route))
        return head if head and decision.rule_allows_stale(route.rule, head, status, now) else None


def _slot(route: Route) -> tuple[str, int]:
    """The key will not do: another mirror or repository may have what this one lacks."""
    return route.upstream.name, hash(route.label)
