"""Traffic must not starve the protocol, nor the protocol hold up traffic."""

import contextlib
import os
import signal
import statistics
import subprocess
import threading
import time

from support import release, tool
from support.edge import Edge
from support.processes import cli, cli_json, eventually, listening, metrics, settled
from support.web import connect, get

STORED = 300_000
MISSES = """
counter = 0
request = function()
  counter = counter + 1
  return wrk.format("GET", wrk.path .. counter)
end
"""


@contextlib.contextmanager
def loaded(node, target, connections, *options):
    url = f"http://127.0.0.1:{node.port}{target}"
    command = [tool("wrk"), "-t1", f"-c{connections}", "-d10m", *options, url]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()


def load(lab):
    edge = Edge(lab)
    a, b, c = nodes = edge.group("abc")
    delays = []
    with loaded(a, "/hot", 500):
        get(a, "/hot")  # By now the other 500 have been accepted.
        time.sleep(3)
        for version in (b"%d" % number for number in range(10)):
            get(a, "/changing")
            time.sleep(1)
            edge.origin.routes["/changing"] = lambda request, body=version: request.reply(body)
            started = time.perf_counter()
            get(b, "/changing", "PUT", version)
            eventually(lambda body=version: get(a, "/changing").body == body)
            delays.append(time.perf_counter() - started)
    print(
        f"500 busy connections: an invalidation took {statistics.median(delays):.2f} s, "
        f"at most {max(delays):.2f} s; the broker was lost {a.log.count('lost the broker')} times"
    )
    (script := lab.folder / "misses.lua").write_text(MISSES)
    with contextlib.ExitStack() as stack:
        for node in nodes:
            stack.enter_context(loaded(node, f"/{node.port}/", 64, "-s", script))
        time.sleep(3)
        listed = [len(cli_json("status", "--broker", edge.broker.url)["nodes"]) for _ in range(5)]
    misses = metrics(c)['responses_total{source="origin"}']
    print(
        f"64 connections of misses on each of 3 nodes ({misses:,.0f} on one): status listed {listed}"
    )


def stall(lab):
    """Time each hit while a member joins and leaves, demand is injected and `status` is asked."""
    edge = Edge(lab)
    release.fill_store(
        lab.folder / "a" / "objects", edge.origin.url, {f"/{n}": 10 for n in range(STORED)}
    )
    os.sync()
    node = edge.node("a", capacity=STORED, wait=False)
    while not listening(node.port):  # It converts the store first.
        time.sleep(0.5)
    settled(edge.broker.url, "a")
    waits, done = [], threading.Event()

    def hit():
        connection = connect(node.port)
        while not done.wait(0.002):
            started = time.perf_counter()
            connection.request("GET", f"/{len(waits) % 100}")
            connection.getresponse().read()
            waits.append(time.perf_counter() - started)

    client = threading.Thread(target=hit)
    client.start()
    first = metrics(node)["epoch"]
    for _ in range(3):
        peer = edge.node("b")
        time.sleep(4)
        cli("inject", "-", "--node", "a", "--broker", edge.broker.url, input="/1\n", check=None)
        time.sleep(2)
        peer.stop(signal.SIGTERM)
    epochs = metrics(node)["epoch"] - first
    during = max(waits)
    cli("status", "--broker", edge.broker.url, check=None)
    done.set()
    client.join()
    print(
        f"{STORED:,} objects, {epochs:.0f} epochs: the slowest of {len(waits):,} hits "
        f"took {during:.3f} s; with a status, {max(waits):.3f} s"
    )
