"""A peer behind a slow or a long line: what clients wait, beside a node that is alone."""

import contextlib
import signal
import ssl
import time
from dataclasses import dataclass

from support.certificates import certificate
from support.edge import Edge
from support.large import Large
from support.line import Line, node_behind_line
from support.processes import COMMAND, eventually, free_port, listening, metrics
from support.web import get

REMOTE, ORIGIN = 1, 10
RULES = f"[costs]\nlocal = 0\nremote = {REMOTE}\norigin = {ORIGIN}\nper = 'byte'"
CAPACITY = "1GiB"  # Nothing is evicted.
SIZES = [10_000, 100_000, 10**6, 5 * 10**6, 300_000, 10**6, 10_000]
# Distrust takes several failures with a backoff between them, so the worst lines get a longer run.
LATER_SIZES, LATER_PAUSE_S = [10**6] * 12, 1.5
BOUND_FACTOR, BOUND_EXTRA_S = 3, 2
NEWS_S = 1  # for a peer to hear what has been stored
QUIET_S = 0.7  # more than a round trip on any line that answers


@dataclass(frozen=True)
class Link:
    """The settings of a line. The delay is for each way."""

    mbit_per_s: int | None = None
    delay_ms: int = 0

    def apply_to(self, line):
        line.rate = self.mbit_per_s * 125_000 if self.mbit_per_s else None
        line.delay = self.delay_ms / 1000

    def __str__(self):
        if self == UNREACHABLE:
            return "unreachable"
        rate = f"{self.mbit_per_s} Mbit/s" if self.mbit_per_s else "loopback"
        return f"{rate}, {self.delay_ms} ms"


LOOPBACK = Link()
UNREACHABLE = Link(delay_ms=3_600_000)  # Nothing ever answers, as behind NAT.


@dataclass(frozen=True)
class Row:
    peer: Link
    origin: Link = LOOPBACK
    tls: bool = False
    longer: bool = False


ROWS = [
    *(Row(Link(1, delay), longer=True) for delay in (0, 150)),
    *(Row(Link(rate, delay)) for rate in (10, 100, None) for delay in (0, 150)),
    Row(UNREACHABLE, longer=True),
    # From here on the peer is faster than the origin, so it should be used.
    Row(Link(100, 150), origin=Link(10, 150), tls=True),
    Row(Link(100), origin=Link(10, 150)),
    Row(Link(10, 150), origin=Link(5, 150)),
]


def lines(lab):
    with (
        contextlib.closing(Edge(lab)) as edge,
        contextlib.closing(Line(edge.origin.server_port)) as to_origin,
    ):
        lone = _lone_node(lab, to_origin)
        print(
            f"{'line to the peer':<25}{'line to the origin':<19}"
            f"{'worst time':>11}{'from peer':>11}{'distrust':>10}{'ledger':>8}"
        )
        for number, row in enumerate(ROWS):
            with _pair(edge, to_origin, row, number) as (a, b):
                worst, share, ledger = _measure(edge, to_origin, row, a, b, lone)
                distrust = any("no longer relying on" in node.log for node in (a, b))
            label = f"{row.peer}, TLS" if row.tls else str(row.peer)
            print(
                f"{label:<25}{row.origin!s:<19}"
                f"{worst:>11.2f}{share:>11.0%}{'yes' if distrust else 'no':>10}{ledger:>8.3f}",
                flush=True,
            )
    print(
        f"Node a has objects of {min(SIZES) / 1e3:.0f} kB to {max(SIZES) / 1e6:.0f} MB, which are then asked of node b. Delays are each way."
        f" The worst time is over its bound: {BOUND_FACTOR} times that request's time at a lone node, plus {BOUND_EXTRA_S} s."
        f" The ledger is b's, over the cost of all bytes that the two lines brought it, with their headers: {REMOTE} from the peer and {ORIGIN} from the origin."
    )


def _lone_node(lab, to_origin):
    port = free_port()
    serving = ["--origin", f"http://{to_origin.address}", "--listen", f"127.0.0.1:{port}"]
    store = ["--capacity", CAPACITY, "--state", lab.folder / "lone"]
    node = lab.spawn(*COMMAND, "node", "lone", *serving, *store)
    node.port = port
    eventually(lambda: listening(port), "the lone node's start")
    return node


@contextlib.contextmanager
def _pair(edge, to_origin, row, number):
    """Yield two new nodes, which have yet to measure each other or the origin."""
    options = {"capacity": CAPACITY, "rules": RULES, "origin": f"http://{to_origin.address}"}
    arguments, tls = [], None
    if row.tls:
        own, key = certificate(edge.lab.folder, "a", host="IP:127.0.0.1")
        arguments = ["--tls-cert", own, "--tls-key", key]
        tls = ssl.create_default_context(cafile=own)
    b = edge.node(f"b{number}", wait=False, **options)
    a = node_behind_line(edge, f"a{number}", *arguments, **options)
    a.tls = tls
    with contextlib.closing(a.line):
        row.peer.apply_to(a.line)
        eventually(lambda: all(metrics(node).get("members") == 2 for node in (a, b)), "a group")
        yield a, b
        for node in (a, b):
            node.stop(signal.SIGTERM)


def _measure(edge, to_origin, row, a, b, lone):
    """Return the worst time over its bound, the peer's share of bytes, and ledger over count."""
    later = LATER_SIZES if row.longer else []
    items = [Large(edge.origin, size) for size in SIZES + later]
    LOOPBACK.apply_to(to_origin)
    for item in items:
        _seconds(a, item)
    time.sleep(NEWS_S)
    row.origin.apply_to(to_origin)
    bounds = [BOUND_FACTOR * _seconds(lone, item) + BOUND_EXTRA_S for item in items]

    before, times = to_origin.carried, []
    for number, item in enumerate(items):
        if number >= len(SIZES):
            time.sleep(LATER_PAUSE_S)
        times.append(_seconds(b, item))
    _wait_until_quiet(a.line, to_origin)
    from_peer, from_origin = a.line.carried, to_origin.carried - before
    return (
        max(seconds / bound for seconds, bound in zip(times, bounds, strict=True)),
        from_peer / (from_peer + from_origin),
        metrics(b)["ledger_cost_total"] / (REMOTE * from_peer + ORIGIN * from_origin),
    )


def _seconds(node, item):
    started = time.perf_counter()
    reply = get(node, item.target)
    seconds = time.perf_counter() - started
    assert reply.status == 200 and reply.body == item.body, item.target
    return seconds


def _wait_until_quiet(*watched):
    """A node may go on fetching after its last client has been answered."""

    def is_quiet():
        before = [line.carried for line in watched]
        time.sleep(QUIET_S)
        return before == [line.carried for line in watched]

    eventually(is_quiet, "the end of the traffic")
