"""What a client has been sent, for the metrics and the log."""

from msgspec import Struct

from equicache._serving.http.not_stored import NotStored
from equicache._serving.server.writer import Sent


class Answer(Struct, frozen=True):
    """The proxy's answer to one request."""

    sent: Sent
    source: str  # one of `metrics.SOURCES`
    came_from: int  # whose bytes they are: the ledger's LOCAL, PEER or ORIGIN
    uncached: NotStored | None = None
    error: BaseException | None = None  # for which the response is a 502 or a 504, still unsent
    mixed: list[int] | None = None  # in place of `came_from`: the bytes from each of the three

    @property
    def bytes_by_source(self) -> list[tuple[int, int]]:
        return [*enumerate(self.mixed)] if self.mixed else [(self.came_from, self.sent.size)]
