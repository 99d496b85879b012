"""What verifying and TLS cost, beside a plain hit at a peer."""

import hashlib
import ssl
import statistics
import time

from benchmarks.measure import peak_bytes
from support.certificates import certificate
from support.edge import Edge
from support.processes import settled
from support.web import Reply, body_of, connect

PIECE = body_of("piece", 2**20)


def publish(edge, size):
    pieces, hashed = [PIECE] * (size // len(PIECE)) + [PIECE[: size % len(PIECE)]], hashlib.sha256()
    for piece in pieces:
        hashed.update(piece)

    def send(request):
        request.head(Content_Length=size)
        for piece in pieces * (request.command == "GET"):
            request.wfile.write(piece)

    target = f"/by-hash/SHA256/{hashed.hexdigest()}"
    edge.origin.routes[target] = send
    return target


def fetch(connection, target, source):
    started = time.perf_counter()
    connection.request("GET", target)
    response = connection.getresponse()
    while response.read(len(PIECE)):
        pass
    assert Reply(response.status, response.headers, b"").source == source
    return time.perf_counter() - started


def group(edge, name, holding, asking):
    """Return a holder and an asker in a group of their own."""
    rules = f"group = '{name}'"
    nodes = [
        edge.node(f"{name}-{n}", *options, rules=rules, capacity="4GiB")
        for n, options in enumerate((holding, asking))
    ]
    settled(edge.broker.url, [f"{name}-0", f"{name}-1"], "--group", name)
    return nodes


def strangers(lab):
    edge, (own, key) = Edge(lab), certificate(lab.folder, "holder", host="IP:127.0.0.1")
    tls, wary = ["--tls-cert", own, "--tls-key", key], ["--trust=origin"]
    groups = {
        "plain": group(edge, "plain", [], []),
        "TLS": group(edge, "tls", tls, []),
        "verified": group(edge, "verified", [], wary),
        "both": group(edge, "both", tls, wary),
    }
    context = ssl.create_default_context(cafile=own)
    links = {
        name: (
            connect(holder.port, context if name in ("TLS", "both") else None),
            connect(asker.port),
        )
        for name, (holder, asker) in groups.items()
    }
    for size, count in ((4096, 200), (10 * 2**20, 15)):
        targets, seconds = (
            [publish(edge, size + n) for n in range(count)],
            {name: [] for name in groups},
        )
        for target in targets:
            for holder, _ in links.values():
                fetch(holder, target, "origin")
        time.sleep(2)
        for target in targets:
            for name, (_, asker) in links.items():
                seconds[name].append(fetch(asker, target, "peer"))
        medians = {name: statistics.median(own) for name, own in seconds.items()}
        shares = ", ".join(
            f"{name} {value / medians['plain']:.2f}" for name, value in medians.items()
        )
        print(f"{size:,} bytes from a peer, in {1000 * medians['plain']:.1f} ms plain: {shares}")
    before, target = (
        [peak_bytes(node.popen.pid) for node in groups["verified"]],
        publish(edge, 2**30),
    )
    fetch(links["verified"][0], target, "origin")
    time.sleep(1)
    seconds = fetch(links["verified"][1], target, "peer")
    growth = [
        peak_bytes(node.popen.pid) / peak
        for node, peak in zip(groups["verified"], before, strict=True)
    ]
    print(
        f"1 GiB verified in {seconds:.0f} s: the holder has {growth[0]:.2f} and the asker {growth[1]:.2f} times the peak memory of 10 MiB"
    )
