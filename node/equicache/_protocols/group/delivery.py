"""The operator's script that gives each node its demand, as fast as that node's link takes it.

A broker queues whatever it is given, in front of the node's heartbeats, or drops it. So the rows
go out in bundles, each followed by a Query. Messages on one topic keep their order, so the Report
shows that the bundle has left the link, and a Query that is skipped shows a loss. Nodes of every
release answer Queries and keep the pieces that they have, also over a reconnection.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any

from equicache._model.demand import Demand
from equicache._model.errors import GroupError, InputError
from equicache._model.wording import listed
from equicache._protocols.group.member import UNASKED
from equicache._protocols.group.operator import PATIENCE_S, Operator, Script
from equicache._wire import messages as m
from equicache._wire.endpoint import DEFAULT_MAX_PAYLOAD, split
from equicache._wire.window import Window

BUNDLE_BYTES = 8192  # or one payload, if that is larger
MAX_IN_FLIGHT = 256  # payloads per node; an untuned Mosquitto queues 1,000 messages for a client
USEFUL_PASSES = 3  # Sending everything again counts as progress only this often.
MAX_BUNDLE_S = 600.0  # how long a node may go on saying that one bundle is still arriving
MAX_PAUSE_S = 60.0
ROWS_PER_S = 200_000  # what a node is expected to take in
_TICK_S = 1.0


class _Transfer:
    """Sends one node its Inject, in bundles and under flow control."""

    def __init__(self, operator: Operator[Any], name: str, inject: m.Inject, payload: int) -> None:
        self._operator, self._name = operator, name
        pieces = split(inject, payload)
        count = max(1, BUNDLE_BYTES // payload)  # pieces in a bundle
        self._bundles = [pieces[at : at + count] for at in range(0, len(pieces), count)]
        self._payload = payload
        self._max_in_flight = MAX_IN_FLIGHT // count  # bundles
        self._window = Window(BUNDLE_BYTES)
        self._todo = deque(range(len(self._bundles)))
        self._in_flight: dict[int, int] = {}  # by a Query's nonce, the bundle that it follows
        self._incarnation: int | None = None
        self.passes = 1
        self._confirmed_at = self._asked_at = operator.now
        self._send_more()

    def receive_report(self, incarnation: int, report: m.Report) -> bool:
        """Take in the node's Report, and say whether it shows progress."""
        now = self._operator.now
        if report.nonce == UNASKED:  # The node says that a payload is still arriving.
            return now - self._confirmed_at < MAX_BUNDLE_S
        skipped = self._window.confirm(report.nonce, now)
        self._todo.extendleft(self._in_flight.pop(n) for n in skipped[::-1] if n in self._in_flight)
        arrived = self._in_flight.pop(report.nonce, None) is not None
        if arrived:
            self._confirmed_at = now
        if self._incarnation is not None and incarnation > self._incarnation:
            self._begin_again()  # The node has restarted, and lost the pieces.
        self._incarnation = max(incarnation, self._incarnation or 0)
        self._send_more()
        return arrived and self.passes <= USEFUL_PASSES

    def tick(self) -> None:
        if self._operator.now - max(self._confirmed_at, self._asked_at) < _TICK_S:
            return
        if self._in_flight:
            # The bundles are slow or lost. The answer to a Query tells which, without the cost
            # of sending them again.
            self._ask()
        else:
            self._begin_again()  # Every bundle is confirmed, yet there is no Ack.
            self._send_more()

    def _begin_again(self) -> None:
        self.passes += 1
        self._todo = deque(range(len(self._bundles)))
        self._in_flight.clear()

    def _send_more(self) -> None:
        while self._todo and len(self._in_flight) < self._max_in_flight:
            if self._in_flight and not self._window.open:
                return
            number = self._todo.popleft()
            for piece in self._bundles[number]:
                self._operator.send(self._name, piece)
                self._window.sent(self._payload)
            self._in_flight[self._ask()] = number

    def _ask(self) -> int:
        operator = self._operator
        nonce = operator.nonce()
        self._asked_at = operator.now
        self._window.mark(nonce, operator.now)
        operator.send(self._name, m.Query(nonce, full=False))
        return nonce


def deliver(
    operator: Operator[Any],
    demands: Mapping[str, Demand],
    *,
    replace: bool,
    max_payload: int = DEFAULT_MAX_PAYLOAD,
    patience: float = PATIENCE_S,
) -> Script[None]:
    """Send each node its own rows until it acknowledges them."""
    batch = operator.nonce()
    refusals = []
    waiting = {
        name: _Transfer(operator, name, m.Inject(batch, replace, m.Rows.of(rows)), max_payload)
        for name, rows in demands.items()
    }
    started = progress_at = operator.now
    work_s = sum(map(len, demands.values())) / ROWS_PER_S
    operator.wake_every(_TICK_S)
    while waiting:
        operator.activity = f"injecting demand: {len(demands) - len(waiting)} of {len(demands)}"
        yield
        now = operator.now
        if operator.message is not None and operator.message.sender in waiting:
            name, incarnation, body = operator.message
            if isinstance(body, m.Report) and waiting[name].receive_report(incarnation, body):
                progress_at = now
            elif isinstance(body, m.Ack) and body.batch == batch:
                del waiting[name]
                progress_at = now
                if body.refusal is not None:
                    refusals.append(f"node {name!r} refused its demand: {body.refusal}")
        elif operator.timer.due(now):
            if now - progress_at > patience + work_s:
                done = len(demands) - len(waiting) - len(refusals)
                raise GroupError(
                    f"{listed(waiting)} did not acknowledge the demand; {done} other nodes did"
                )
            # Renew the pause only within limits, so that a dead or slow node delays nobody long.
            if now - progress_at < 2 * (_TICK_S + work_s) and now - started < MAX_PAUSE_S:
                operator.send(None, m.Pause(batch, paused=True))
            for transfer in waiting.values():
                transfer.tick()
    if demands:
        operator.send(None, m.Pause(batch, paused=False))
    if refusals:
        accepted = len(demands) - len(refusals)
        raise InputError(f"{refusals[0]} ({accepted} of {len(demands)} nodes accepted theirs)")
