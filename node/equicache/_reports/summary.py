"""Results as tables and sentences. The terminal and the page both show these."""

from dataclasses import dataclass

from equicache._model.result import Result, Verdict
from equicache._model.setup import Setup


@dataclass(frozen=True)
class Grid:
    """A table of text, for the terminal or the page. The first column names the row."""

    title: str
    header: list[str]
    rows: list[list[str]]


FLAG = "! "  # begins a cell whose node is worse off than alone


def flagged(cell: str, worse: bool | None) -> str:
    return FLAG + cell if worse else cell


def number(value: float | None) -> str:
    if value is None:
        return "-"
    if not 0.01 <= abs(value) < 1e15:
        return f"{value:.4g}"
    return f"{value:,.0f}" if abs(value) >= 1000 or value == int(value) else f"{value:.4f}"


def saving(cost: float | None, alone: float | None) -> float:
    return 1 - cost / alone if alone and cost is not None else 0.0


def is_loss(share: float) -> bool:
    """Say whether a saving is negative by more than a rounding error."""
    return share < -1e-9


def less_or_more(share: float) -> str:
    """Word a saving as, for example, "12.5% less than" or "the same as"."""
    if abs(share) < 5e-4:  # It would be printed as 0.0%.
        return "the same as"
    return f"{abs(share):.1%} {'less' if share > 0 else 'more'} than"


def coverage_notes(result: Result, verdict: Verdict) -> list[str]:
    """Say what `verify` replayed, and name the figures that it could not work out again."""
    lists = (("Only bounded", verdict.bounded), ("Not checked", verdict.unchecked))
    notes = [f"{title}: {', '.join(names)}" for title, names in lists if names]
    if result.steps and verdict.holds:
        notes.insert(0, f"Replayed all {len(result.steps):,} steps.")
    return notes


def idle_cautions(setup: Setup) -> list[str]:
    """Without demand every placement is an equilibrium, so the verdict would mislead."""
    if setup.has_demand():
        return []
    return [
        "No node has any demand, so nothing was decided. Give the scenario a [demand] table, "
        "or start long-lived nodes from it and use inject."
    ]


def facts(result: Result) -> list[str]:
    lines = []
    if result.delay_observed is not None:
        lines.append(
            f"Requests saw a mean delay of {number(result.delay_observed)}, "
            f"and so a welfare of {number(result.welfare_observed)}"
        )
    if result.pending:
        lines.append(
            f"{result.pending:,} of {number(result.requests)} requests were still pending "
            "at the end; each counts with the time that it had waited"
        )
    if result.wire is not None:
        rounds = "" if result.rounds is None else f"rounds: {result.rounds:,}; "
        lines.append(
            f"Epoch {result.epoch}; {rounds}messages: {result.wire.messages:,}; "
            f"bytes: {result.wire.bytes_published:,} published, "
            f"{result.wire.bytes_delivered:,} delivered"
        )
    if result.gain is not None:
        bound = ""
        if result.gain_ratio is not None:
            bound = (
                f", which is {result.gain_ratio:.1%} of the upper bound {number(result.gain_bound)}"
            )
        lines.append(f"Gain {number(result.gain)}{bound}")
    for name, value in (result.anarchy_bounds or {}).items():
        lines.append(f"{name.replace('_', ' ').capitalize()} promises {value:.1%} of the optimum")
    lines += [f"Mixed request loop: {' -> '.join([*loop, loop[0]])}" for loop in result.loops or ()]
    if result.welfare is not None:
        lines.append(
            f"The model's welfare F {number(result.welfare)}; at the mean replication "
            f"{number(result.welfare_at_replication)}; "
            f"best known {number(result.welfare_best_known)}"
        )
    for name, node in result.nodes.items():
        if node.serving and node.serving.verified is not None:
            lines.append(
                f"{name} trusts only the origin. Bodies verified from peers: "
                f"{node.serving.verified:,}; listed by a peer, but taken from the origin: "
                f"{node.serving.unverified:,}"
            )
        for accuser, reason in (node.distrusted_by or {}).items():
            lines.append(f"{accuser} no longer relies on {name}: it {reason}")
    lines += [f"{name} is a member, but did not answer" for name in result.unanswered or ()]
    lines += [f"{name} is left out: it {why}" for name, why in (result.left_out or {}).items()]
    lines += [f"{name} holds the epoch up: it {why}" for name, why in (result.stuck or {}).items()]
    return lines
