"""Rules by which an owner, or a kind of upstream, overrides what HTTP would say of a path."""

import re
from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import asdict

from equicache._serving.http.fields import MAX_SECONDS

FOR_EVER = 2.0 * MAX_SECONDS  # the lifetime of an immutable response, which no max-age can give


class Rule(Struct, frozen=True, kw_only=True):
    """docs/upstreams.md explains each key. With None, a later rule decides that key."""

    match: re.Pattern[str] | None = None
    ttl: float | None = None
    immutable: bool | None = None
    stale_if_error: float | None = None
    ignore_query: tuple[str, ...] | None = None
    ignore_set_cookie: bool | None = None
    anonymous: bool | None = None

    @property
    def lifetime(self) -> float | None:
        """For how long a 200 is fresh, or None if its own headers decide that."""
        return FOR_EVER if self.immutable else self.ttl

    def allows_lifetime(self, lifetime: float) -> bool:
        """Whether a 200 could have got this lifetime here. If not, the rules have changed since."""
        return lifetime != FOR_EVER if self.lifetime is None else lifetime <= self.lifetime


NO_RULE = Rule()


def rule_for(rules: Iterable[Rule], path: str) -> Rule:
    """Merge the rules that match a path. For each key, the first one that has it decides."""
    decided = {}
    for rule in rules:
        if rule.match is None or rule.match.search(path):
            for key, value in asdict(rule).items():
                if value is not None and key != "match" and key not in decided:
                    decided[key] = value
    return Rule(**decided)
