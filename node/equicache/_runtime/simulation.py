"""`run --simulate`: a whole group in one process."""

import os
import time
from collections.abc import Callable

from equicache._catalogue import rulebook
from equicache._model.demand import Demand
from equicache._model.errors import GroupError
from equicache._model.setup import Setup
from equicache._protocols.group.member import Member, Memory
from equicache._protocols.group.operator import Operator, Reports
from equicache._protocols.group.run import run_group
from equicache._runtime.network import Host, Network
from equicache._wire.endpoint import Endpoint, Traffic
from equicache._wire.topics import OPERATOR

_STEPS_PER_CHECK = 500  # between two progress reports, and checks of the timeout


def given_demands(setup: Setup) -> dict[str, Demand]:
    """Return the demand that must be sent. A generator's is computed by its node."""
    return {name: source for name, source in setup.sources.items() if isinstance(source, Demand)}


def simulate_group(
    setup: Setup,
    network: Network | None = None,
    progress: Callable[[str], None] = lambda _: None,
    start_after: Callable[[], float] = lambda: 0.0,
    timeout: float | None = None,
    explain: bool = False,
    inject: bool = True,
) -> tuple[Reports, Traffic]:
    """Without `inject` the nodes begin with their demand, so no message has to hold it."""
    network = network or Network()
    operator = Operator[Reports](nonce=1)
    sent = given_demands(setup) if inject else {}
    operator.begin(run_group(operator, (entry.name for entry in setup.entries), sent))
    endpoint = Endpoint(setup.rules.group, OPERATOR, 0)
    network.add(Host(endpoint, operator))
    book = rulebook(setup.rules)
    for entry in setup.entries:
        memory = Memory() if entry.name in sent else Memory(setup.demand(entry.name))
        own = Endpoint(setup.rules.group, entry.name, incarnation=1)
        member = Member(book, entry, own, memory, live=False, pid=os.getpid(), explain=explain)
        network.add(Host(own, member), start_after())
    steps = 0
    started = time.monotonic()

    def done() -> bool:
        nonlocal steps
        steps += 1
        if steps % _STEPS_PER_CHECK == 0:
            progress(f"simulating: {steps:,} steps")
            if timeout is not None and time.monotonic() - started > timeout:
                raise GroupError(f"the run did not end within {timeout:g} s")
        return operator.finished

    network.run(done=done)
    return operator.outcome(), endpoint.traffic
