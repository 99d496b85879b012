"""What a client has been sent, for the metrics and the log."""

from msgspec import Struct

from equicache._cache.policy.ledger import ORIGIN
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.not_stored import NotStored
from equicache._serving.server.writer import Sent, error_response


class Answer(Struct, frozen=True):
    """The proxy's answer to one request."""

    sent: Sent
    source: str  # one of `metrics.SOURCES`
    came_from: int  # whose bytes they are: the ledger's LOCAL, PEER or ORIGIN
    uncached: NotStored | None = None
    error: BaseException | None = None  # for which the response is a 502 or a 504, still unsent
    mixed: dict[int, int] | None = None  # if it is given, the bytes from each of those three

    @property
    def bytes_by_source(self) -> list[tuple[int, int]]:
        return [*self.mixed.items()] if self.mixed else [(self.came_from, self.sent.size)]


def failure(cache_status: CacheStatus, error: BaseException) -> Answer:
    """Return the answer for one of FAILURES."""
    if isinstance(error, TimeoutError):
        code, text = 504, "The origin did not answer in time."
    else:
        code, text = 502, "The origin could not be reached, or its answer was broken."
    status = cache_status.from_origin(Forward.MISS, NotStored.ERROR)
    return Answer(error_response(code, text, status), "error", ORIGIN, NotStored.ERROR, error)
