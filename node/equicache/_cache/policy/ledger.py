"""What a serving node has paid, what it would have paid alone, and the veto that follows.

The balance is their difference. Savings count only up to one refill, which is what it costs to
fetch the whole cache from the origin; debts count in full. Without savings the node keeps just what
it would keep alone. It can then miss at most once for each object that it had given up for the
group, which is one more refill. So over any run of requests it pays at most two refills more than
alone, and since its start at most one.
"""

from equicache._model.rules import Costs

LOCAL, PEER, ORIGIN = range(3)  # where an object came from


class Ledger:
    def __init__(self, costs: Costs) -> None:
        self.prices = (costs.local, costs.remote, costs.origin)
        self.sources = [0, 0, 0]  # requests, by source
        self.moves = [0, 0, 0]  # fetches without a request, by source
        self.cost = self.cost_alone = self.balance = 0.0
        self._refill = 0.0

    @property
    def requests(self) -> int:
        return sum(self.sources)

    def holding(self, units: int) -> None:
        """Say how much the cache would hold alone: objects, or with costs per byte, bytes."""
        self._refill = units * (self.prices[ORIGIN] - self.prices[LOCAL])

    def charge(self, paid: float, alone: float) -> None:
        self.cost += paid
        self.cost_alone += alone
        self.balance = min(self.balance + alone - paid, self._refill)
