"""The order of an epoch's turns, and whose turn it is, as far as its messages show.

A watcher does not have the scenario. It knows neither the rule for the order nor the limit k, so
it gives only what holds under every rule that fits the messages.
"""

from typing import get_args

from equicache._games.graph.order import by_level
from equicache._games.replication.order import by_merit
from equicache._model.rules import Merit
from equicache._protocols.negotiation.turns import Turns
from equicache._watch.state.course import Course
from equicache._wire import messages as m
from equicache._wire.summaries import Summary

_NOTHING = Summary("exact", 0, b"")
_SOME_MOVE = m.Move(_NOTHING, _NOTHING, _NOTHING)  # The schedule only asks whether there was one.


def order_of(course: Course) -> list[str | None]:
    """Return the players by position, with None where it is not known who stands there."""
    size = len(course.seats)
    if not size or course.meets:
        return []
    owners = course.awaited | {index: turn.node for index, turn in course.turns.items()}
    seen = {index % size: name for index, name in owners.items()}
    fitting = [
        order for order in _candidates(course) if all(order[p] == name for p, name in seen.items())
    ]
    for position in range(size):
        if len(names := {order[position] for order in fitting}) == 1:
            seen[position] = names.pop()
    unplaced = course.seats.keys() - seen.values()
    last = unplaced.pop() if len(unplaced) == 1 == size - len(seen) else None
    return [seen.get(position, last) for position in range(size)]


def whose_turn(course: Course) -> tuple[int, str] | None:
    """Return the index of the game's next Turn and its player, if they can be known."""
    if course.meets or course.over:
        return None
    latest = max(course.turns, default=-1)
    # The earliest counts: a member whose own Turn does not get out already asks for the next.
    if asked := [(index, name) for index, name in course.awaited.items() if index > latest]:
        return min(asked)
    if course.in_pact or course.committed or not _all_opened(course):
        return None
    order, index = order_of(course), _next_index(course)
    player = None if index is None else order[index % len(order)]
    return None if index is None or player is None else (index, player)


def _all_opened(course: Course) -> bool:
    return bool(course.seats) and course.openings.keys() == course.seats.keys()


def _watches(course: Course) -> dict[str, set[str]] | None:
    """Return whose placements matter to each player in a graph, and None under `tsls`."""
    openings = course.openings
    if all(opening.watches is None for opening in openings.values()):
        return None
    return {n: (openings.keys() & set(own.watches or ())) - {n} for n, own in openings.items()}


def _candidates(course: Course) -> list[list[str]]:
    """Return all the orders that the openings allow, or none if they allow any."""
    if not _all_opened(course):
        return []
    if (watches := _watches(course)) is not None:
        return [by_level(watches)]
    pairs = {name: (own.capacity, own.rate) for name, own in course.openings.items()}
    if not any(rate for _, rate in pairs.values()):
        return []  # Without rates the order may be a given one, which no message has.
    return [by_merit(pairs, rule) for rule in get_args(Merit) if rule != "capacity"]


def _next_index(course: Course) -> int | None:
    """Replay the turns through the members' own schedule, until it needs a rule that is unknown."""
    watches = _watches(course)
    turns = Turns(list(course.seats) if watches is None else by_level(watches), watches)
    applied = 0
    while (taken := course.turns.get(turns.index)) and not turns.over:
        move = None if taken.sent is None else _SOME_MOVE
        turns.apply(m.Turn(0, turns.index, taken.digest, taken.more, taken.can_add, move))
        applied += 1
        if turns.adder or turns.ending == "limit":
            return None  # The seed decides who adds, and k moves the round limit.
    # In a graph the turns of one stage come in any order. Under `tsls` a gap is a lost Turn.
    size = len(course.seats)
    ahead = [i for i in course.turns if watches and turns.index < i < turns.index + size]
    if turns.over or applied + len(ahead) < len(course.turns):
        return None
    # After one round from the greedy start the game is over, unless k is set.
    if turns.index >= size and all(own.classic for own in course.openings.values()):
        if not any(index >= size or taken.more for index, taken in course.turns.items()):
            return None
    return turns.index
