"""What serving nodes have paid on their real traffic, and what they hold."""

from equicache._model.result import Ledger, Result, Serving
from equicache._reports.summary import Grid, number, saving


def grids(result: Result) -> list[Grid]:
    rows = [
        [
            name,
            *map(number, (own.requests, own.cost_alone, own.cost)),
            f"{saving(own.cost, own.cost_alone):.1%}",
        ]
        for name, own in _ledgers(result).items()
    ]
    header = ["node", "requests", "would pay alone", "paid", "saving"]
    stores = [[name, *_usage(node.serving)] for name, node in result.nodes.items() if node.serving]
    columns = ["node", "local", "peer", "origin", "objects", "bytes stored", "capacity"]
    found = [Grid("Ledgers", header, rows), Grid("Hits and stores", columns, stores)]
    return [grid for grid in found if grid.rows]


def verdict(result: Result) -> str | None:
    ledgers = _ledgers(result)
    if worse := [name for name, own in ledgers.items() if own.cost > own.cost_alone * (1 + 1e-9)]:
        return f"Paid more on their traffic than alone: {', '.join(worse)}."
    return "No ledger shows a node paying more than alone." if ledgers else None


def _usage(own: Serving) -> list[str]:
    shares = [f"{share:.1%}" for share in (own.local_share, own.peer_share, own.origin_share)]
    in_bytes = own.capacity_bytes is not None
    capacity = f"{own.capacity_bytes:,} bytes" if in_bytes else f"{own.capacity_objects:,} objects"
    return [*shares, number(own.stored_objects), number(own.stored_bytes), capacity]


def _ledgers(result: Result) -> dict[str, Ledger]:
    return {name: node.ledger for name, node in result.nodes.items() if node.ledger is not None}
