"""What serving nodes have measured of the lines to their peers."""

from equicache._model.result import PeerLine, Result
from equicache._reports.summary import Grid

_COLUMNS = ["node", "peer", "line", "round trip", "pace", "used for"]


def grids(result: Result) -> list[Grid]:
    rows = [
        [name, peer, *_cells(line)]
        for name, node in result.nodes.items()
        for peer, line in sorted((node.peers or {}).items())
    ]
    return [Grid("Peers", _COLUMNS, rows)] if rows else []


def _cells(line: PeerLine) -> list[str]:
    round_trip = "" if line.round_trip_s is None else f"{1000 * line.round_trip_s:,.0f} ms"
    pace = "" if line.bytes_per_s is None else f"{8 * line.bytes_per_s / 1e6:,.1f} Mbit/s"
    if line.condition == "unreachable" or line.largest == 0:
        used_for = "nothing"
    else:
        used_for = "any size" if line.largest is None else f"up to {line.largest / 1e6:,.2f} MB"
    return [line.condition, round_trip, pace, used_for]
