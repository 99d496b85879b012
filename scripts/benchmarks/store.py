"""What a large store costs: the wait at a start, memory and disk."""

import os
import signal
import statistics
import subprocess
import time
import tracemalloc

from benchmarks.busy import STORED, loaded
from benchmarks.measure import peak_bytes
from equicache._cache.policy.ledger import ORIGIN
from equicache._cache.policy.policy import Policy
from equicache._model.rules import Costs, Entry
from support import release
from support.edge import Edge
from support.processes import listening, metrics, settled

SIZE = 200
ANY_STORED = f"""
request = function()
  return wrk.format("GET", "/assets/images/" .. math.random(0, {STORED - 1}) .. ".json")
end
"""


def on_disk(folder):
    return int(subprocess.check_output(["du", "-sB1", folder]).split()[0])


def start(lab):
    edge, capacity = Edge(lab), STORED * SIZE
    folder = lab.folder / "full" / "objects"
    sizes = {f"/assets/images/{number}.json": SIZE for number in range(STORED)}
    release.fill_store(folder, edge.origin.url, sizes)
    os.sync()

    def timed(name):
        started = time.perf_counter()
        node = edge.node(name, capacity=f"{capacity}B", wait=False)
        while not listening(node.port):
            time.sleep(0.005)
        return node, time.perf_counter() - started

    def report(label, node, seconds):
        settled(edge.broker.url, ["full"])
        print(
            f"{label}: {metrics(node)['stored_objects']:,.0f} objects; the port opened after {seconds:.1f} s; "
            f"{peak_bytes(node.popen.pid) / 2**20:.0f} MiB of memory; {on_disk(folder) / capacity:.2f} times the capacity on disk"
        )
        node.stop(signal.SIGTERM)

    node, seconds = timed("full")
    (script := lab.folder / "any.lua").write_text(ANY_STORED)
    with loaded(node, "/", 32, "-s", script):  # so that there is demand to remember
        while metrics(node).get('responses_total{source="local"}', 0) < STORED:
            time.sleep(1)
    report(f"converting a version 1 store, and {STORED:,} hits", node, seconds)
    rounds = []
    for _ in range(5):
        rounds.append([])
        for name in ("empty", "full"):
            node, seconds = timed(name)
            rounds[-1].append(seconds)
            node.stop(signal.SIGTERM)
    ratios = sorted(full / empty for empty, full in rounds)
    print(
        f"a start takes {statistics.median(ratios):.2f} times an empty one ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    )
    node, seconds = timed("full")
    with loaded(node, "/", 32, "-s", script):
        time.sleep(10)
    report("restarted, and 10 s of hits", node, seconds)


def tracking(lab):
    """The policy's memory for objects that a node has heard of, but does not store."""
    for objects in (1_000_000, 4_000_000):
        tracemalloc.start()
        policy = Policy(
            Entry("a", "a", capacity=100_000), Costs(), lambda keys: [False] * len(keys)
        )
        for number in range(objects):
            # As many again are requested only at its peers.
            policy.note_request(2**63 + number, SIZE, ORIGIN)
            policy.peer_stored(2**62 + number)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{objects:,} objects requested here, and as many at peers: "
            f"at most {peak / 2**20:,.0f} MiB, or {peak / (2 * objects):.0f} bytes for each"
        )
