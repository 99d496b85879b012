"""Real clients through nodes with `--upstreams`, beside the same clients without a cache."""

import contextlib
import statistics
import time

import psutil
import pytest

from support.campus import Campus, start_node, started
from support.clients import CLIENTS
from support.processes import COMMAND, free_port

RUNS = 5
SETTLING_S = 5
KINDS = ["apt", "apt", "apt", "pypi", "pypi", "npm", "conda", "oci", "huggingface", "http"]


def downloads(lab):
    print(f"{'client':<18}{'upstream bytes, A then B':>26}{'time of a warm fetch':>23}")
    with contextlib.closing(Campus(lab)) as campus:
        for label, client in CLIENTS.items():
            name = label.replace("_", "-")
            try:
                direct, shared = campus.upstream_bytes(client, name)
            except pytest.skip.Exception as reason:
                print(f"{label:<18}skipped: {reason}")
                continue
            direct_s, warm_s = _times(campus, client, name)
            print(
                f"{label:<18}{shared / direct:>26.3f}{warm_s / direct_s:>23.2f}"
                f"   (direct: {direct / 1e6:.1f} MB, {direct_s:.2f} s)"
            )
    print("Each is over one direct fetch, from a stand-in on loopback.")


def _times(campus, client, name):
    """Return the median seconds of a direct fetch and of one through `a`, which run in turn."""

    def seconds(fetch, url):
        start = time.perf_counter()
        fetch(campus.lab.folder, url, name)
        return time.perf_counter() - start

    standin, cache = campus.standins[client.upstream].url, campus.a.url(client.upstream)
    rounds = [(seconds(client.direct, standin), seconds(client.fetch, cache)) for _ in range(RUNS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def memory(lab):
    """The hosts are never contacted, since no request comes."""
    tables = {}
    for number, kind in enumerate(KINDS):
        scheme = "http" if kind == "apt" else "https"
        tables[f"{kind}-{number}"] = {
            "kind": kind,
            "url": f"{scheme}://source-{number}.example.org",
            "hosts": [f"{scheme}://files-{number}.example.org"],
        }
    many, port = start_node(lab, "many", tables), free_port()
    serving = ["--origin", "https://source.example.org", "--listen", f"127.0.0.1:{port}"]
    store = ["--capacity", "1GiB", "--state", lab.folder / "one"]
    one = lab.spawn(*COMMAND, "node", "one", *serving, *store)
    one.port = port
    nodes = [started(many), started(one)]
    time.sleep(SETTLING_S)
    ours, baseline = (psutil.Process(node.popen.pid).memory_info().rss / 1e6 for node in nodes)
    print(
        f"an idle node with {len(tables)} upstreams: {ours / baseline:.3f} times the memory of one with --origin ({ours:.0f} MB)"
    )
