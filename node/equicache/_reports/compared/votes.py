"""A comparison for mobile users. The cost of a request is the time that it waited."""

from equicache._model.result import Comparison
from equicache._reports import sections
from equicache._reports.compared import intervals, roles
from equicache._reports.compared.tables import by_node
from equicache._reports.layout import table
from equicache._reports.summary import Grid, is_loss, less_or_more, number, saving
from equicache._reports.view import ComparedView

_ALONE = "greedy-local"


def _delays(comparison: Comparison) -> dict[str, float]:
    return {name: strategy.cost_per_request for name, strategy in comparison.strategies.items()}


def _against_the_rival(comparison: Comparison, votes: str) -> str:
    delays = _delays(comparison)
    rival = comparison.best_rival or _ALONE
    verdict = less_or_more(saving(delays[votes], delays[rival]))
    return f"With {votes} votes, requests wait {verdict} with {rival}, the better of two baselines"


def _headline(comparison: Comparison) -> str:
    votes = min(roles.VOTES, key=_delays(comparison).__getitem__)
    return _against_the_rival(comparison, votes) + intervals.of_saving(comparison, votes)


def _facts(comparison: Comparison) -> list[str]:
    lines = []
    for votes in roles.VOTES:
        strategy = comparison.strategies[votes]
        lines.append(
            f"{_against_the_rival(comparison, votes)}{intervals.of_saving(comparison, votes)}; "
            f"{len(strategy.mistreated):,} of "
            f"{len(strategy.nodes):,} users wait longer than under {_ALONE}."
        )
    return lines


def _grids(comparison: Comparison) -> list[Grid]:
    delays = _delays(comparison)
    rows = [
        [
            name,
            number(delays[name]),
            f"{saving(delays[name], delays[_ALONE]):.1%}",
            *(f"{share:.1%}" for share in (own.local_share, own.peer_share, own.origin_share)),
            number(own.pending),
        ]
        for name, own in comparison.strategies.items()
    ]
    header = ["strategy", "mean delay", "saving", "local", "peer", "origin", "still pending"]
    return [Grid(f"What requests saw (the saving is against {_ALONE})", header, rows)]


def _sections(comparison: Comparison) -> list[str]:
    strategies = comparison.strategies
    delays = _delays(comparison)
    worse = [name for name, delay in delays.items() if is_loss(saving(delay, delays[_ALONE]))]
    users = by_node(strategies, lambda own: number(own.cost_per_request))
    title = f"Each user's mean delay (! is worse than {_ALONE})"
    return [
        sections.strategy_bars(
            "Mean delay by strategy", delays, roles.VOTES, worse, intervals.spans(comparison)
        ),
        *map(table, [*_grids(comparison), Grid(title, ["user", *strategies], users)]),
    ]


VOTES = ComparedView(
    mode=lambda _: "the same requests and contacts for each strategy; the second half counts",
    headline=_headline,
    facts=_facts,
    grids=_grids,
    sections=_sections,
    measure="Mean delay",
    curves=lambda _: [*roles.VOTES, "proportional", _ALONE],
)
