"""What serving nodes have sent for each upstream, and why some of it was not cached."""

from collections.abc import Mapping

from equicache._model.result import Result, UpstreamTraffic
from equicache._reports.summary import Grid

ByNode = Mapping[str, Mapping[str, UpstreamTraffic]]


def by_node(result: Result) -> ByNode:
    return {name: node.traffic for name, node in result.nodes.items() if node.traffic}


def grids(nodes: ByNode) -> list[Grid]:
    sent, uncached = [], []
    for node, upstreams in nodes.items():
        for name, own in upstreams.items():
            sent.append(
                [node, name, *(f"{n:,}" for n in (own.requests, own.local, own.peer, own.origin))]
            )
            uncached += [[node, name, why, f"{n:,}"] for why, n in sorted(own.uncached.items())]
    columns = ["node", "upstream", "requests", "bytes local", "from peers", "from the upstream"]
    found = [
        Grid("Traffic", columns, sent),
        Grid("Not cached", ["node", "upstream", "not cached", "requests"], uncached),
    ]
    return [grid for grid in found if grid.rows]


def advice(nodes: ByNode) -> list[str]:
    return [
        f"{node}: {name} leads to a host that is not listed. To cache what is there, "
        f"put this line under [{name}] and restart: {own.hosts_line}"
        for node, upstreams in nodes.items()
        for name, own in upstreams.items()
        if own.hosts_line
    ]
