"""A few requests, and the demand that any log of them must give."""

import zlib

from equicache._inputs.source import Source
from equicache._inputs.traces.batch import ReadOptions
from equicache._inputs.traces.reader import read_demand

# client, method, target, status, size
REQUESTS = [
    ("192.0.2.1", "GET", "/a.css?v=1", 200, 500),
    ("192.0.2.4", "GET", "/a.css?v=1", 200, 500),
    ("192.0.2.1", "GET", "/a.css?v=2", 200, 700),
    ("2001:db8::7", "GET", "/b.png", 200, 9000),
    ("192.0.2.4", "GET", "/b.png", 304, 0),
    ("192.0.2.1", "GET", "/gone", 404, 150),
    ("192.0.2.9", "POST", "/login", 200, 20),
    ("192.0.2.4", "GET", "/b.png", 200, 9000),
]
NODES = "xyz"
SIZES = {"/a.css?v=1": 500, "/a.css?v=2": 700, "/b.png": 9000}
STAMP = "05/Mar/2026:10:00:07 +0000"


def combined(client, method, target, status, size):
    return f'{client} - - [{STAMP}] "{method} {target} HTTP/1.1" {status} {size} "-" "Agent/1.0 (a, b)"'


def expected():
    demand = {}
    for client, method, target, status, _ in REQUESTS:
        if method == "GET" and status != 404:
            key = NODES[zlib.crc32(client.encode()) % len(NODES)], target
            demand[key] = (demand.get(key, (0,))[0] + 1, SIZES[target])
    return demand


def rows(path, nodes=("node-1",), columns=None, **options):
    """Return (node, object) -> (rate, size)."""
    given = ReadOptions(**options).over(columns or {})
    return {
        (node, name): (rate, size)
        for node, d in read_demand(Source.of(path), nodes, given).demands.items()
        for name, rate, size in zip(d.names, d.rate.tolist(), d.sizes().tolist(), strict=True)
    }
