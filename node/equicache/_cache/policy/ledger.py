"""What a serving node has paid, what it would have paid alone, and the veto that follows.

The balance is their difference. Savings count only up to one refill, which is what it costs to
fetch the whole cache from the origin; debts count in full. Without savings the node keeps just what
it would keep alone. It can then miss at most once for each object that it had given up for the
group, which is one more refill. So over any run of requests it pays at most two refills more than
alone, and since its start at most one.
"""

from msgspec import Struct

from equicache._model.rules import Costs

LOCAL, PEER, ORIGIN = range(3)  # where an object came from


class Bill(Struct, frozen=True):
    """One request or prefetch, as the ledger needs to know it."""

    source: int  # LOCAL, PEER or ORIGIN
    units: int  # how many times the source's price is paid: once, or once for each byte
    cost_alone: float
    prefetch: bool = False


class Ledger:
    """Adds up a node's bills, and says whether being in the group pays."""

    def __init__(self, costs: Costs) -> None:
        self.prices = (costs.local, costs.remote, costs.origin)
        self.sources = [0, 0, 0]  # requests, by source
        self.prefetches = [0, 0, 0]  # fetches without a request, by source
        self.cost = self.cost_alone = self.balance = 0.0
        self._refill = 0.0
        # The bills of fetches under way: how many, and what they would add to the balance.
        self._open_bills, self._open_saving = 0, 0.0

    @property
    def requests(self) -> int:
        return sum(self.sources)

    def set_refill(self, units: int) -> None:
        """Say how much the cache would hold alone: objects, or with costs per byte, bytes."""
        self._refill = units * (self.prices[ORIGIN] - self.prices[LOCAL])

    def charge(self, bill: Bill) -> None:
        counts = self.prefetches if bill.prefetch else self.sources
        counts[bill.source] += 1
        if bill.source == LOCAL and self.prices[LOCAL] == 0 and bill.cost_alone == 0:
            return  # Most requests are free hits, which change no total.
        cost = self._cost(bill)
        self.cost += cost
        self.cost_alone += bill.cost_alone
        self.balance = min(self.balance + bill.cost_alone - cost, self._refill)

    def open(self, bill: Bill) -> None:
        """Take the bill of a fetch under way. The veto counts it at once; `settle` charges it."""
        self._open_bills += 1
        self._open_saving += bill.cost_alone - self._cost(bill)

    def settle(self, bill: Bill) -> None:
        self.cancel(bill)
        self.charge(bill)

    def cancel(self, bill: Bill) -> None:
        self._open_bills -= 1
        self._open_saving -= bill.cost_alone - self._cost(bill)
        if self._open_bills == 0:
            self._open_saving = 0.0  # Rounding must not leave a remainder.

    def vetoes(self) -> bool:
        """Say whether the node must keep only what it would keep alone."""
        if self._open_bills == 0:
            return self.balance <= 0
        return min(self.balance + self._open_saving, self._refill) <= 0

    def _cost(self, bill: Bill) -> float:
        return self.prices[bill.source] * bill.units
