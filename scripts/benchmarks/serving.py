"""Serving nodes beside nginx and Squid."""

import re
import signal
import statistics
import subprocess
import threading
import time

import psutil

import equicache
from benchmarks import rivals
from benchmarks.measure import peak_bytes
from support import NASA, public_trace, tool
from support.edge import Edge
from support.processes import metrics, settled
from support.web import Reply, body_of, connect, get

SIZE = 65_000  # With a cache's own header this fills 64 KiB, so capacities in bytes and in objects are equal.
NODES, CAPACITY = 8, 50


def play(origin, nodes, trace, sources=None):
    """Return the share of the second half that reached the origin. Every body is checked."""
    connections, half = [connect(node.port) for node in nodes], len(trace.node) // 2
    started = time.perf_counter()
    for number, (node, wanted) in enumerate(
        zip(trace.node.tolist(), trace.object.tolist(), strict=True)
    ):
        if number == half:
            origin.seen.clear()
        target = trace.names[wanted]
        connections[node].request("GET", target)
        response = connections[node].getresponse()
        assert response.read() == body_of(target, SIZE), target
        if sources is not None:
            sources.append(Reply(response.status, response.headers, b"").source)
    seconds = time.perf_counter() - started
    return len(origin.seen) / (len(trace.node) - half), len(trace.node) / seconds


def replay(lab):
    scenario = equicache.load_scenario(public_trace(NASA), nodes=NODES, capacity=CAPACITY)
    trace, edge = scenario._setup.replay(None), Edge(lab)
    strategies = equicache.compare(scenario).strategies
    predicted = {name: strategy.origin_share for name, strategy in strategies.items()}
    for name in trace.names:
        edge.origin.routes[name] = lambda request: request.reply(
            body_of(request.target, SIZE), Cache_Control="max-age=86400"
        )

    def report(name, model, outcome):
        print(
            f"{name}: {outcome[0]:.1%} reached the origin, at {outcome[1]:.0f} requests/s; compare predicts {predicted[model]:.1%}"
        )

    nodes = edge.group([f"node-{n}" for n in range(1, NODES + 1)], capacity=CAPACITY)
    sources = []
    report("equicache", "equicache", play(edge.origin, nodes, trace, sources))
    costs = [{"local": 0, "peer": 1, "origin": 10}[source] for source in sources]
    share = sum(costs[len(costs) // 2 :]) / strategies["equicache"].cost
    ledgers = sum(metrics(node)["ledger_cost_total"] for node in nodes)
    print(
        f"  cost: {share:.3f} of the prediction; the clients counted {sum(costs)}, the ledgers {ledgers:.0f}"
    )
    for event in ("false_hits", "peer_failures"):
        print(f"  {event}: {sum(metrics(node)[f'{event}_total'] for node in nodes):.0f}")
    print(f"  accusations: {sum(node.log.count('no longer relying') for node in nodes)}")
    for node in nodes:
        node.stop()
    report(
        "Squid siblings",
        "digest-lru",
        play(
            edge.origin, rivals.squid(lab, edge.origin.server_port, NODES, CAPACITY * 2**16), trace
        ),
    )
    process, home, ports = rivals.nginx(lab, edge.origin.url, NODES, CAPACITY * 2**16)
    watch = Occupancy(home)
    try:
        report("nginx, consistent hashing", "hash-lru", play(edge.origin, ports, trace))
        print(
            f"nginx evicts late: it held {watch.mean():.0f} objects on average, with a capacity of {NODES * CAPACITY}"
        )
    finally:
        process.stop(signal.SIGTERM)


class Occupancy:
    def __init__(self, home):
        self._counts, self._done = [], threading.Event()
        threading.Thread(target=self._sample, args=(home,), daemon=True).start()

    def _sample(self, home):
        while not self._done.wait(0.5):
            self._counts.append(sum(1 for _ in home.glob("[0-9]*/*")))

    def mean(self):
        self._done.set()
        return statistics.mean(self._counts[len(self._counts) // 2 :])


def hits(lab):
    edge = Edge(lab)
    edge.origin.routes["/4k"] = lambda request: request.reply(bytes(4096))
    node = edge.node("a")
    settled(edge.broker.url, "a")
    psutil.Process(node.popen.pid).cpu_affinity([0])
    process, _, [rival] = rivals.nginx(
        lab, edge.origin.url, 1, 2**20, routed=False, prefix=("taskset", "-c", 0)
    )

    def rate(server):
        get(server, "/4k")
        load = [
            "taskset",
            "-c",
            "1",
            tool("wrk"),
            "-t1",
            "-c32",
            "-d2s",
            f"http://127.0.0.1:{server.port}/4k",
        ]
        text = subprocess.check_output(load, text=True)
        assert "Non-2xx" not in text and "Socket errors" not in text, text
        return float(re.search(r"Requests/sec:\s+([\d.]+)", text)[1])

    try:
        rounds = [(rate(node), rate(rival)) for _ in range(9)]
    finally:
        process.stop(signal.SIGTERM)
    print(f"equicache: {statistics.median(ours for ours, _ in rounds):,.0f} hits/s")
    shares = sorted(ours / theirs for ours, theirs in rounds)
    print(f"{statistics.median(shares):.2f} of nginx ({shares[0]:.2f} to {shares[-1]:.2f})")


def stream(lab):
    edge, piece, peaks = Edge(lab), bytes(2**20), []
    node = edge.node("a", capacity="4GiB")

    def send(request):
        request.head(Content_Length=int(request.target[1:]) * len(piece))
        for _ in range(int(request.target[1:])):
            request.wfile.write(piece)

    for target in ("/10", "/1024"):
        edge.origin.routes[target] = send
        for _ in range(2):
            connection = connect(node.port)
            connection.request("GET", target)
            response = connection.getresponse()
            while response.read(len(piece)):
                pass
        peaks.append(peak_bytes(node.popen.pid) / 1e6)
    print(
        f"a 1 GiB object, fetched and then served: {peaks[1] / peaks[0]:.2f} times the peak memory of a 10 MiB one ({peaks[1]:.0f} MB)"
    )
