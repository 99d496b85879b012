"""The latest epoch: its phase, whose turn it is, and its course so far."""

import time
from html import escape

from equicache._model.wording import counted, listed
from equicache._reports.layout import paragraphs, section, table
from equicache._reports.summary import Grid, number
from equicache._watch.state.course import MAX_PLAYERS, MAX_TURNS, Course, Opened, Sent, Taken
from equicache._watch.state.roster import Member
from equicache._watch.state.schedule import order_of, whose_turn

_SIZES = ["bytes sent", "as a list"]


def clock(seconds: float) -> str:
    return time.strftime("%H:%M:%S", time.gmtime(seconds))


def state_section(course: Course | None, live: dict[str, Member]) -> str:
    if course is None:
        return section("Epoch", paragraphs(["No epoch has been heard yet."]))
    playing = any(own.playing and own.ballot == course.ballot for own in live.values())
    if course.number is None:
        return _unannounced_section(course, live, playing=playing)
    title = f"Epoch {course.number:,}"
    if course.size > MAX_PLAYERS:
        text = f"It has {course.size:,} players. Watch follows the phase of up to {MAX_PLAYERS}."
        return section(title, paragraphs([text]))
    notes = [f"First heard at {clock(course.began)} UTC."]
    if any(order := order_of(course)):
        notes.insert(0, f"Order of turns: {' → '.join(name or '?' for name in order)}")
    state = paragraphs([_state(course, live)], "verdict")
    return section(title, _phases(course) + state + paragraphs(notes, "aside"))


def _unannounced_section(course: Course, live: dict[str, Member], *, playing: bool) -> str:
    """Show an epoch whose announcement was missed. Counts of its messages would be too low."""
    heard = course.openings or course.turns or course.awaited or course.meets or course.in_pact
    text = "Its beginning was not heard, so its course is not complete."
    if playing:
        state = _state(course, live) if heard else "The members are playing it."
        return section("This epoch", paragraphs([state], "verdict") + paragraphs([text], "aside"))
    if not heard:
        text = "It was played while watch was not listening. New demand or a new member starts one."
    return section("The latest epoch", paragraphs([text]))


def course_sections(course: Course | None) -> list[str]:
    if course is None or course.places_nothing:
        return []
    position = {name: place for place, name in enumerate(order_of(course), 1)}
    names = sorted(course.openings, key=lambda name: (position.get(name, len(position) + 1), name))
    openings = [
        [name, str(position.get(name, "?")), *_opening(course.openings[name])] for name in names
    ]
    first = ["node", "turn", "C", "ρ", "objects", *_SIZES]
    changes = ["evicted", "inserted", *_SIZES]
    turns = [
        [taken.node, str(course.round_of(index) or "?"), *_move(taken)]
        for index, taken in sorted(course.turns.items())
    ]
    moves = [[taken.node, *_move(taken)] for _, taken in sorted(course.pact_moves.items())]
    grids = [
        Grid("DT and phase 0: capacity C, rate ρ and first placement", first, openings),
        Grid(f"Phase 1: {_latest(turns)}turns", ["node", "round", *changes], turns),
        Grid(f"The pact: {_latest(moves)}moves", ["node", *changes], moves),
    ]
    return [table(grid) for grid in grids if grid.rows]


def _latest(rows: list[list[str]]) -> str:
    return f"the latest {MAX_TURNS} " if len(rows) >= MAX_TURNS else "the "


def _sizes(sent: Sent) -> list[str]:
    return [f"{sent.size:,}", f"{sent.exact_size:,}"]


def _opening(own: Opened) -> list[str]:
    pair = [f"{own.capacity:,}", number(own.rate or None)]
    return [*pair, f"{own.placement.objects:,}", *_sizes(own.placement)]


def _move(taken: Taken) -> list[str]:
    sizes = _sizes(taken.sent) if taken.sent else ["", ""]
    return [f"{taken.evicted:,}", f"{taken.inserted:,}", *sizes]


def _opening_is_over(course: Course) -> bool:
    return bool(course.turns or course.in_pact) or len(course.openings) >= course.size > 0


def _phases(course: Course) -> str:
    """Draw the phases in a row. Each has its name, what it has brought, and whether it is over."""
    if course.meets:
        phases = [("Contacts", counted(course.meets, "message"), course.over)]
    elif course.over and not (course.openings or course.turns):
        phases = []  # PSEPHOS has no openings, and a user may meet nobody.
    else:
        opened = _opening_is_over(course)
        phases = [
            ("DT", counted(len(course.openings), "(C, ρ) pair"), opened),
            ("Phase 0", counted(len(course.openings), "placement"), opened),
            ("Phase 1", counted(course.moves, "move"), course.over or course.in_pact),
        ]
    if course.in_pact:
        votes = f"{sum(course.votes.values())} of {counted(len(course.votes), 'vote')} for it"
        phases.append(("Pact", votes if course.votes else "no votes", course.over))
    phases.append(("Commit", counted(len(course.committed), "member"), course.over))
    present = next((name for name, _, over in phases if not over), None)
    items = []
    for name, brought, over in phases:
        kind = "done" if over or course.over else "now" if name == present else ""
        items.append(f'<li class="{kind}"><strong>{name}</strong> {escape(brought)}</li>')
    return f'<ol class="phases">{"".join(items)}</ol>'


def _state(course: Course, live: dict[str, Member]) -> str:
    if course.over:
        return f"Committed by {counted(course.size, 'member')}."
    open_seats = {name: seat for name, seat in course.seats.items() if name not in course.committed}
    gone = [n for n, seat in open_seats.items() if n not in live or live[n].incarnation != seat]
    if gone:
        return f"Not finished: {listed(gone)} cannot be heard."
    if turn := whose_turn(course):
        index, player = turn
        when = f", round {round_:,}" if (round_ := course.round_of(index)) else ""
        return f"Phase 1{when}: it is the turn of {player}."
    if course.committed:
        return f"Waiting for the commit of {listed(open_seats)}."
    if course.meets:
        return "The users meet and vote."
    if course.in_pact:
        return "The members work out the pact."
    if _opening_is_over(course):
        return "Phase 1: the messages do not show whose turn it is."
    silent = course.seats.keys() - course.openings.keys()
    return f"DT and phase 0: waiting for {listed(silent) or 'the openings'}."
