"""What the launcher tells the process that starts the nodes."""

from msgspec import Struct

from equicache._model.demand import Zipf
from equicache._model.rules import Entry, Rules
from equicache._runtime.address import Broker


class NodePlan(Struct, frozen=True):
    """One node to start, and the demand that it generates itself, if any."""

    entry: Entry
    zipf: Zipf | None


class Plan(Struct, frozen=True):
    """All the nodes of a run, and where they meet."""

    broker: Broker
    group: str
    rules: Rules
    nodes: list[NodePlan]
    lag: float  # to the broker, measured before all the nodes compete for the processors
    explain: bool  # whether the nodes report their steps
