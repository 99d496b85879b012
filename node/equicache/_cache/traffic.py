"""What a serving node has done for each upstream since it started."""

from collections import Counter
from dataclasses import dataclass, field

from equicache._wire import messages as m


@dataclass(slots=True)
class TrafficCounts:
    """Clients' requests for one upstream."""

    requests: int = 0
    # The bytes that clients were sent, by the ledger's LOCAL, PEER and ORIGIN.
    sent: list[int] = field(default_factory=lambda: [0, 0, 0])
    uncached: Counter[str] = field(default_factory=Counter)  # requests, by reason
    hosts_line: str | None = None  # for the upstreams file, if it lacks a host that was needed

    def report(self) -> m.UpstreamTraffic:
        local, peer, origin = self.sent
        return m.UpstreamTraffic(
            self.requests, (local, peer, origin), dict(self.uncached), self.hosts_line
        )
