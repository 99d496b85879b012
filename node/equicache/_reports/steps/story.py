"""The negotiation in the terms of Laoutaris et al., Section 6.2: a chapter for each phase."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeVar

from equicache._model.result import Result, Step
from equicache._model.setup import Setup
from equicache._model.wording import counted
from equicache._reports.steps import words
from equicache._reports.summary import number

T = TypeVar("T")
TERMINAL_LINES = 20  # of one chapter; its middle is summarised beyond that
RHO = "\N{GREEK SMALL LETTER RHO}"
_MERITS = {"capacity": "C", "rate": RHO, "hybrid": f"C \N{MULTIPLICATION SIGN} {RHO}"}


class Chapter(NamedTuple):
    """One phase: what its rule is, and what the nodes did."""

    title: str
    rule: str
    lines: list[str]


def tell(result: Result, setup: Setup, limit: int = TERMINAL_LINES) -> list[Chapter]:
    """Return the chapters, each with at most `limit` lines of steps."""
    if not result.steps:
        return []
    phases = {phase: list(steps) for phase, steps in groupby(result.steps, lambda s: s.phase)}
    if result.protocol == "psephos":
        return [_start(phases["0"], setup, limit), *_votes(result, phases.get("1", []), limit)]
    chapters = [
        _order(phases["DT"], setup, limit),
        _start(phases["0"], setup, limit),
        _turns(phases["1"], result, setup, limit),
    ]
    if "pact" in phases:
        chapters.append(_pact(phases["pact"], result, limit))
    return chapters


def _abridged(
    items: Sequence[T], line: Callable[[T], str], rest: Callable[[Sequence[T]], str], limit: int
) -> list[str]:
    """Tell the first and the last items, and sum up those between."""
    if len(items) <= limit:
        return [*map(line, items)]
    last = limit // 4
    first = limit - last - 1
    middle = f"... {rest(items[first:-last])}"
    return [*map(line, items[:first]), middle, *map(line, items[-last:])]


def _more_nodes(nodes: Sequence[object]) -> str:
    return f"{len(nodes):,} more nodes."


def _order(steps: list[Step], setup: Setup, limit: int) -> Chapter:
    turns = setup.rules.tsls.turns
    if setup.rules.protocol == "graph":
        rule = "A node moves after the caches on its paths, unless those form a loop."
    elif isinstance(turns, tuple):
        rule = "The scenario gives the order."
    else:
        rule = f"The greater {_MERITS[turns]} moves later, and ties go by name."
    if setup.rules.protocol == "graph" or turns not in ("rate", "hybrid"):
        rule += f" That does not need {RHO}, so the peers are not told it."
    in_bytes = {entry.name for entry in setup.entries if entry.in_bytes}

    def line(step: Step) -> str:
        unit = " bytes" if step.node in in_bytes else ""
        rate = float(f"{step.rate:.12g}")  # without the rounding errors of its sum
        pair = f"({step.capacity}{unit}, {number(rate)})"
        return f"Turn {step.turn}: {step.node}, with (C, {RHO}) = {pair}."

    return Chapter(
        "Phase DT: the order of turns",
        f"Each node has a capacity C and a total request rate {RHO}. {rule}",
        _abridged(steps, line, _more_nodes, limit),
    )


def _start(steps: list[Step], setup: Setup, limit: int) -> Chapter:
    rules = setup.rules
    rule = "Each node takes what it would store alone, and announces that."
    if rules.protocol == "psephos":
        rule = "Each user takes the objects that it wants most."
    elif rules.protocol == "graph" and rules.graph.method == "add-swap":
        rule = "Under add-swap, a cache with a capacity in objects begins empty."
    if rules.protocol != "psephos" and rules.summary.codec != "exact":
        rule += " A filter can err, so peers ask before they rely on it, which takes further bytes."
    return Chapter(
        "Phase 0: the initial placements",
        rule,
        _abridged(steps, words.sentence, _more_nodes, limit),
    )


def _turn_line(step: Step) -> str:
    when = "Round" if step.merged is None else "From round"
    return f"{when} {step.round:,}: {words.sentence(step)}"


def _turns(steps: list[Step], result: Result, setup: Setup, limit: int) -> Chapter:
    rules = setup.rules
    rule = "In its turn a node makes its best response to what the others hold"
    if rules.protocol == "tsls" and rules.tsls.k is not None:
        rule += f", with at most {counted(rules.tsls.k, 'insertion')}"
    elif rules.protocol == "graph" and rules.graph.method == "add-swap":
        rule += ". It only swaps, until no node wants to; then one node may add an object"
    turns = [step for step in steps if not step.retreat]
    retreats = [step for step in steps if step.retreat]
    lines = _abridged(turns, _turn_line, words.digest, limit)
    if sum(1 for step in turns if step.bytes) > 1:
        lines.append(f"In all: {words.digest(turns)} {words.size(turns)}")
    if result.settled:
        lines.append("No node has a move left.")
    else:
        why = "The placements repeat" if result.ending == "cycle" else "The round limit is reached"
        lines.append(
            f"{why}, so the best responses end. The only move left is a return to the placement "
            "chosen alone, for a node that pays more than alone."
        )
        lines += _abridged(retreats, _turn_line, words.digest, limit)
    return Chapter("Phase 1: the turns", f"{rule}.", lines)


def _pact(steps: list[Step], result: Result, limit: int) -> Chapter:
    assert result.pact is not None
    attempts = result.pact.attempts

    def line(step: Step) -> str:
        if step.attempt is None or attempts == 1:
            return _turn_line(step)
        return f"Attempt {step.attempt}, round {step.round:,}: {words.sentence(step)}"

    moves = [step for step in steps if words.changes(step)]
    if not result.pact.agreed:
        ending = f"Some node refused each of {attempts} attempts, so the equilibrium stays."
    elif attempts > 1:
        ending = f"After {counted(attempts - 1, 'refusal')}, every node voted yes."
    else:
        ending = "Every node voted yes."
    return Chapter(
        "The pact",
        "The nodes add up, masked, what each object is worth to them. They take turns again with "
        "the others' needs in mind, so a move may cost its maker, and then vote. Turns without a "
        "move are left out here.",
        [*_abridged(moves, line, partial(words.digest, noun="move"), limit), ending],
    )


def _votes(result: Result, steps: list[Step], limit: int) -> list[Chapter]:
    counts = {name: node.voting for name, node in result.nodes.items() if node.voting}
    net_changes = {step.node: step for step in steps}

    def reports(name: str) -> str:
        own = counts[name]
        votes = ", ".join(f"{v:.3g} for {words.objects([n])}" for n, v in own.highest_votes.items())
        return (
            f"{name} sent {counted(own.reports_sent, 'report')} and heard "
            f"{own.reports_received:,}, at {counted(own.contacts, 'contact')}. "
            f"Its highest votes at the end: {votes or 'none'}."
        )

    def reshuffles(name: str) -> str:
        text = f"{name} reshuffled {counted(counts[name].reshuffles, 'time')}"
        if changes := result.nodes[name].changes:
            text += f", and {len(changes) - 1:,} of them changed its cache"
        net = net_changes.get(name)
        if net is None or not words.changes(net):
            return f"{text}. It ends as it began."
        lost, gained = words.objects(net.evicted or []), words.objects(net.inserted or [])
        return f"{text}. In the end it has given up {lost}, for {gained}."

    def more(names: Sequence[str]) -> str:
        return f"{len(names):,} more users."

    contacts = sum(own.contacts for own in counts.values()) // 2  # Both sides count a contact.
    sent = sum(own.reports_sent for own in counts.values())
    shuffled = sum(own.reshuffles for own in counts.values())
    return [
        Chapter(
            "The votes",
            "At a contact, each user reports what it would be worth to it if the other held the "
            "objects that it lacks. Those reports, and a user's own requests, are its votes. "
            f"There were {counted(contacts, 'contact')}, with {counted(sent, 'report')}.",
            _abridged(list(counts), reports, more, limit),
        ),
        Chapter(
            "The reshuffles",
            "At some of its visits to the infrastructure, a user stores the objects with the "
            f"highest votes. There were {counted(shuffled, 'such reshuffle')}.",
            _abridged(list(counts), reshuffles, more, limit),
        ),
    ]
