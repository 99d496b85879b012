"""The watcher's state machine, one scripted story at a time."""

import gc
import random
import tracemalloc
from typing import get_args

import pytest
from msgspec.structs import astuple, replace

from equicache._model.demand import Demand
from equicache._watch.state import course, figures, recent, roster
from equicache._watch.state.schedule import order_of, whose_turn
from equicache._watch.state.watcher import Watcher
from equicache._wire import endpoint
from equicache._wire import messages as m
from equicache._wire.endpoint import frame
from equicache._wire.summaries import listed
from equicache._wire.topics import OPERATOR
from support.watching import (
    BALLOT,
    NOTHING,
    beat,
    bloom,
    busy_group,
    epoch,
    keys,
    opening,
    page_text,
    payloads,
    tell,
    turn,
)

KEY, SECRET, PACT = b"the-key-of-this-node", "/secret-object", m.PACT_INDEX
ROWS = m.Rows.of(Demand([SECRET], keys(1).astype(float)))


def report(nonce=5, committed=BALLOT, *, full=False, members=("a",)):
    outcome = m.Outcome([SECRET], "settled", certificate=m.Certificate(3, 4, 0, 1, False))
    return m.Report(
        nonce, 1, "a", "tsls", 0, members, committed, 0, committed, 1, True, (0, 0, 0, 0), {}, outcome if full else None
    )  # fmt: skip


# The sender, the recipient, the body, and its events after the Epoch of a and b.
LINES = [
    ("a", None, beat(1), [(None, "is a member, at epoch 0")]),
    ("c", None, m.Bye(), [(None, "left")]),
    ("a", None, m.Taken(2), [(None, "tells another process that this name is taken")]),
    ("a", "b", epoch("ab"), [(None, "sends epoch 1 straight to b")]),
    ("a", None, opening(50, 1234.0), [("DT", "announces capacity C = 50 and rate ρ = 1,234"), ("0", "starts with 50 objects (Bloom filter: 62 bytes; exact list: 400)")]),
    ("b", None, opening(0, 0.0), [("DT", "announces capacity C = 0 and no rate (ρ = 0)"), ("0", "starts with nothing")]),
    ("a", None, turn(0), [("1", "keeps its placement in round 1")]),
    ("b", None, m.Turn(BALLOT, 3, 0, False, False, m.Move(bloom(20), bloom(50), listed(keys(1)))), [("1", "evicts 20 and inserts 50 in round 2 (Bloom filter: 96 bytes; exact list: 560)")]),
    ("a", "b", turn(0), [("1", "sends its turn in round 1 straight to b")]),
    ("a", "b", m.Ask(BALLOT, 0, 8, b"", bytes(24)), [("1", "asks b to confirm 3 objects that its filter shows")]),
    ("b", "a", m.Answer(BALLOT, 0, b"\x05", 0), [("1", "confirms to a that it holds 2 objects")]),
    ("b", "a", m.Need(BALLOT, 4), [("1", "still needs the turn in round 3 from a")]),
    ("b", "a", m.Need(BALLOT, None), [(None, "still needs the opening from a")]),
    ("a", None, m.Pledge(BALLOT, PACT, listed(keys(2)), bytes(32)), [("pact", "pledges its placement at the equilibrium: 2 objects (exact list: 16 bytes)")]),
    ("a", "b", m.Share(BALLOT, PACT + 3, bytes(9)), [("pact", "sends b a masked share of the sum (9 bytes)")]),
    ("b", None, turn(PACT + 8), [("pact", "keeps its placement in round 2")]),
    ("a", None, m.Vote(BALLOT, PACT + 9, False), [("pact", "votes against the pact")]),
    ("a", "b", m.Vote(BALLOT, PACT + 9, False), [("pact", "sends its vote straight to b")]),
    ("a", None, turn(PACT + 10), [("pact", "keeps its placement in round 1")]),
    ("a", "b", m.Meet(5, 0, 0, listed(keys(1)), {SECRET: 1.0}), [(None, "meets b with 1 vote report, holding 1 object (exact list: 8 bytes)")]),
    ("a", None, m.StoreSummary(1, "a:80", KEY, bloom(50)), [(None, "tells all that it stores 50 objects (Bloom filter: 62 bytes; exact list: 400)")]),
    ("a", None, m.SummaryDelta(1, NOTHING, NOTHING, 0), []),
    ("a", None, m.SummaryDelta(2, listed(keys(2)), listed(keys(1)), 0), [(None, "has stored 2 objects and dropped 1")]),
    ("a", None, m.Purge(1, bytes(16)), [(None, "tells all of 2 invalidations")]),
    ("b", "a", m.Resync(0), [(None, "asks a for a summary of its store")]),
    ("b", "a", m.SyncRequest([], False), [(None, "asks a for invalidations that it has missed")]),
    ("a", "b", m.SyncReply([m.Run(1, 1, [SECRET], True)]), [(None, "sends b 1 missed invalidation")]),
    (OPERATOR, "a", m.Inject(1, True, ROWS), [(None, "gives a demand for 1 object, in place of its own")]),
    ("a", OPERATOR, m.Ack(1, f"no {SECRET}"), [(None, f"refuses the operator's injection or purge: no {SECRET}")]),
    (OPERATOR, None, m.Pause(1, True), [(None, "holds the next epoch back")]),
    (OPERATOR, "b", m.Order(m.Run(1, 1, [SECRET], True)), [(None, f"has b purge 1 target: {SECRET}")]),
    (OPERATOR, None, m.Query(1, False), [(None, "asks for reports; further polling is not shown")]),
    (OPERATOR, "a", m.Query(2, True), []),
    ("a", OPERATOR, report(1), [(None, "reports at epoch 1")]),
    ("a", OPERATOR, report(2), []),
    ("a", OPERATOR, report(3, full=True), [(None, "reports at epoch 1 that it holds 1 object, at a cost of 3 (alone 4) and with a regret of 0")]),
    ("a", OPERATOR, report(4, full=True), []),
    ("b", OPERATOR, m.ExplainedReport(*astuple(report(5))), [(None, "reports at epoch 1")]),
]  # fmt: skip


@pytest.fixture
def watcher():
    return Watcher("default", 1000)


def said(*arguments, **options):
    return [event.text for event in tell(*arguments, **options)]


def ticks(watcher, count):
    return [f"{e.node} {e.text}" for _ in range(count) for e in watcher.tick(0.0)]


def test_each_body_has_its_lines_and_a_duplicate_has_none(watcher):
    assert {type(body) for _, _, body, _ in LINES} == set(get_args(m.Body)) - {m.Part}
    assert said(watcher, "a", epoch("ab")) == ["announces epoch 1 for a, b"]
    for sender, recipient, body, expected in LINES:
        events = tell(watcher, sender, body, recipient)
        assert [(event.phase, event.full_text) for event in events] == expected
        assert all(event.node == (sender or "operator") for event in events)
        assert tell(watcher, sender, body, recipient) == []
    page = page_text(watcher)
    assert SECRET not in repr(watcher.latest)
    assert "has b purge 1 target" in page and SECRET not in page and KEY.decode() not in page
    assert watcher.unread is None and watcher.queries() == []


def test_heartbeats_show_only_changes(watcher):
    waits = m.Wait(3, "turn", ("b",))
    script = [
        (beat(1, joined=False), 1, ["is joining"]),
        (beat(2, joined=False), 1, []),
        (beat(4), 1, ["joined"]),
        (beat(3, joined=False), 1, []),  # It was overtaken.
        (beat(5, committed=1), 1, ["committed epoch 1"]),
        (beat(1, joined=False), 2, []),  # A namesake, which the group will refuse.
        (m.Bye(), 2, []),
        (beat(6, committed=1, wait=waits), 1, ["waits for the turn from b"]),
        (beat(7, committed=1, wait=waits), 1, []),
        (beat(8, committed=1, accuses={"b": (1, "turn")}), 1, ["accuses b: it does not take its turn"]),
        (beat(9, committed=1), 1, ["no longer accuses b"]),
        (m.Bye(), 1, ["left"]),
        (m.Bye(), 1, []),
        (beat(10, committed=1), 1, []),  # The Bye overtook it.
        (None, 1, []),
        (beat(11, committed=1), 1, ["is back"]),
        (m.Bye(), 1, ["left"]),
        (beat(1, joined=False), 3, ["is joining"]),
    ]  # fmt: skip
    for body, incarnation, expected in script:
        heard = said(watcher, "a", body, incarnation=incarnation) if body else ticks(watcher, 1)
        assert heard == expected, body


def test_silence_is_counted_in_ticks_and_a_warning_extends_it(watcher):
    tell(watcher, "a", beat(1))
    tell(watcher, "b", beat(1, computing=3))
    assert ticks(watcher, 4) == []
    assert ticks(watcher, 3) == ["a fell silent"]
    tell(watcher, "b", turn(0))  # Any message is a sign of life.
    assert ticks(watcher, 7) == []
    assert "a is gone." in page_text(watcher) and "a gone: it fell silent" in page_text(watcher)
    assert ticks(watcher, 1) == ["b fell silent"]
    ticks(watcher, roster.GONE_TICKS)
    assert not watcher.roster.members


def test_the_page_gives_each_members_health(watcher):
    tell(watcher, "a", beat(1, accuses={"b": (1, "answer"), "c": (9, "turn")}))
    for name, body in {"b": beat(1), "c": beat(1, committed=2), "d": beat(1, rules=2)}.items():
        tell(watcher, name, body)
    page = page_text(watcher)
    assert "b left out: it does not answer questions c live, at epoch 2" in page
    assert "d has other group rules (seed)" in page
    assert "live, at" not in page_text(watcher, "lost")


@pytest.mark.parametrize(
    ("pairs", "before", "after"),
    [
        ({"a": (9, 9.0), "b": (1, 1.0), "c": (5, 5.0)}, "bca", "bca"),
        ({"a": (9, 1.0), "b": (1, 2.0), "c": (9, 9.0)}, "??c", "bac"),  # by rate, or by both?
        ({"a": (9, 0.0), "b": (1, 0.0), "c": (5, 0.0)}, "???", "b??"),  # It may be a given order.
    ],
)
def test_only_the_order_that_all_rules_agree_on_is_given(watcher, pairs, before, after):
    def order():
        return "".join(name or "?" for name in order_of(watcher.course))

    tell(watcher, "a", epoch("abc"))
    for name, pair in pairs.items():
        assert order() == "???"
        tell(watcher, name, opening(*pair))
    assert order() == before
    tell(watcher, "b", turn(0))
    assert order() == after


def test_the_page_follows_an_epoch(watcher):
    for name in "ab":
        tell(watcher, name, beat(1, ballot=BALLOT, playing=True))
    script = [
        ("a", None, epoch("ab"), "DT and phase 0: waiting for a, b."),
        ("b", None, opening(20, 1.0), "DT and phase 0: waiting for a."),
        ("a", None, opening(30, 2.0), "Phase 1, round 1: it is the turn of b."),
        ("b", None, turn(0, 20), "Phase 1, round 1: it is the turn of a."),
        ("a", None, turn(1, 20), "do not show whose turn"),  # Without k, the game is over.
        ("a", "b", m.Need(BALLOT, 2), "Phase 1, round 2: it is the turn of b."),
        ("b", None, turn(2, 20), "Phase 1, round 2: it is the turn of a."),
        ("b", None, turn(4), "do not show whose turn"),  # The Turn of a was lost.
        ("a", None, m.Pledge(BALLOT, PACT, NOTHING, bytes(32)), "work out the pact"),
        ("a", None, beat(2, ballot=BALLOT, committed=1), "Waiting for the commit of b."),
        ("b", None, m.Bye(), "Not finished: b cannot be heard."),
    ]
    for sender, recipient, body, expected in script:
        tell(watcher, sender, body, recipient)
        assert expected in page_text(watcher), body


def test_who_adds_next_in_a_graph_is_not_guessed(watcher):
    """The group's seed decides that, and no game message has it."""
    tell(watcher, "a", epoch("ab"))
    for name, watches in (("a", ("b",)), ("b", ())):
        tell(watcher, name, replace(opening(1, 0.0, classic=False), watches=watches))
    for index, name in enumerate("ba"):
        assert whose_turn(watcher.course) == (index, name)
        tell(watcher, name, replace(turn(index), can_add=True))
    assert whose_turn(watcher.course) is None


def test_a_long_epoch_keeps_only_its_latest_turns(watcher):
    for index in range(course.MAX_TURNS + 10):
        tell(watcher, "a", turn(index))
        tell(watcher, "b", m.Need(BALLOT, index), "a")
    assert min(watcher.course.turns) == min(watcher.course.awaited) == 10
    assert f"Phase 1: the latest {course.MAX_TURNS} turns" in page_text(watcher)


def test_a_copy_with_lists_does_not_replace_the_turn_with_filters(watcher):
    sent = turn(0, 50)
    exact = replace(sent, move=replace(sent.move, inserted=listed(keys(50))))
    for body, recipient in ((exact, "b"), (sent, None), (exact, "c")):
        tell(watcher, "a", body, recipient)
    assert watcher.course.turns[0].sent.size == 2 * 62


def test_joining_in_the_middle_claims_no_round_and_no_turn(watcher):
    assert said(watcher, "a", turn(6)) == ["keeps its placement at step 7"]
    assert whose_turn(watcher.course) is None and "Its beginning was not heard" in page_text(
        watcher
    )


def test_a_late_message_of_an_earlier_epoch_does_not_stay_on_the_page(watcher):
    tell(watcher, "a", epoch("a", ballot=5, number=1))
    tell(watcher, "a", epoch("a", number=2))
    tell(watcher, "a", opening(1, 1.0, ballot=5))
    assert watcher.course.number == 2
    tell(watcher, "a", opening(1, 1.0, ballot=4))  # This one is new to the watcher.
    tell(watcher, "a", beat(1, ballot=BALLOT))
    ticks(watcher, 3)
    assert watcher.course.number == 2


def test_pieces_for_two_recipients_make_two_messages(watcher):
    names = [f"/object-{number}" for number in range(200)]
    inject = m.Inject(1, False, m.Rows.of(Demand(names, keys(200).astype(float))))
    pieces = [p for name in "ab" for p in payloads(OPERATOR, inject, name, max_payload=512)]
    random.Random(1).shuffle(pieces)
    events = [event for piece in pieces for event in watcher.receive(*piece, 0.0)]
    assert sorted(event.text[:8] for event in events) == ["gives a ", "gives b "]
    assert said(watcher, "a", m.Part(1, 0, 100_000, bytes(1000))) == [
        "sends about 100 MB, which is too much to decode"
    ]


def test_what_cannot_be_read_is_counted(watcher):
    [(topic, payload)] = payloads("a", beat(1))
    assert watcher.receive(topic, payload[:-1], 0.0) == []
    assert watcher.receive("equicache/default/control", payload, 0.0) == []
    assert tell(watcher, "a", turn(0), "\x1b[2J") == []
    foreign = [watcher.receive(topic, frame(1, b"?", version=2), 0.0) for _ in range(2)]
    assert [[e.text for e in events] for events in foreign] == [
        ["speaks wire version 2, not 1"],
        [],
    ]
    assert watcher.unread == "skipped 3 malformed messages and 2 messages of another wire version"
    assert watcher.unread in page_text(watcher)


def test_no_order_of_well_formed_messages_breaks_it():
    bodies = [(to, body) for _, to, body, _ in LINES if not isinstance(body, m.Meet)]
    bodies += [(None, epoch(names)) for names in ("a", "ab", "aab", "abc")]
    bodies += [(None, turn(index, index % 3, more=index == 4)) for index in range(8)]
    bodies += [(None, replace(opening(3, 0.0), watches=tuple(w))) for w in ("", "b", "acx")]
    for seed in range(40):
        watcher, rng = Watcher("default", 0), random.Random(seed)
        for _ in range(60):
            recipient, body = rng.choice(bodies)
            watcher.look()
            watcher.queries()
            tell(watcher, rng.choice("abc"), body, recipient)
            ticks(watcher, rng.random() < 0.1)
            assert SECRET not in page_text(watcher), seed


def test_a_full_report_is_asked_for_once_an_epoch_and_again_only_if_lost(watcher):
    def second(committed=BALLOT):
        """Pass a second, in which the node answers brief Queries. Return the full ones."""
        watcher.tick(0.0)
        watcher.look()
        tell(watcher, "a", beat(watcher._ticks))
        brief, *full = watcher.queries()
        assert brief == (None, m.Query(brief.body.nonce, False))
        tell(watcher, "a", report(brief.body.nonce, committed), OPERATOR)
        return full + watcher.queries()

    [(recipient, query)] = second()
    assert recipient == "a" and query.full and "Asking the nodes" in page_text(watcher)
    tell(watcher, "a", report(query.nonce, full=True), OPERATOR)
    assert [second() for _ in range(20)] == [[]] * 20
    assert "Nash equilibrium" in page_text(watcher)
    assert watcher.survey().reports["a"].outcome.placement == [""]
    assert sum(len(second(committed=78)) for _ in range(40)) == figures.MAX_TRIES
    assert "Nash equilibrium" not in page_text(watcher)
    ticks(watcher, figures.LOOKING_TICKS + 1)
    assert watcher.queries() == []


def test_memory_stays_flat_with_ever_new_senders(watcher, monkeypatch):
    monkeypatch.setattr(recent, "MAX_RECENT", 200)
    monkeypatch.setattr(roster, "MAX_MEMBERS", 50)
    monkeypatch.setattr(course, "MAX_TURNS", 20)
    monkeypatch.setattr(endpoint, "_MAX_PENDING_BODIES", 50)
    used = []
    tracemalloc.start()
    try:
        for first, count in ((0, 4200), (4200, 4000)):
            for piece in busy_group(first, count):
                watcher.receive(*piece, 0.0)
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[1] - used[0] < 40_000  # Ten bytes for each message.


def test_unfinished_bodies_are_forgotten_beyond_a_limit(watcher):
    for digest in range(100):
        tell(watcher, "a", m.Part(digest, 0, 2, bytes(10**6)))
    assert watcher.tap._pending_bytes <= 2**26


def test_the_page_says_so_if_live_members_never_answer(watcher):
    def poll(times, *, live=True):
        for _ in range(times):
            watcher.tick(0.0)
            watcher.look()
            *_, query = watcher.queries()
            if live:
                tell(watcher, "a", beat(watcher._ticks))
        return query.body.nonce

    poll(20, live=False)
    poll(1)
    assert "Asking the nodes" in page_text(watcher)
    nonce = poll(figures.SILENT_POLLS)
    assert "The nodes do not answer Check that watch has the operator's" in page_text(watcher)
    tell(watcher, "a", report(nonce), OPERATOR)
    assert "Asking the nodes" in page_text(watcher)


def test_the_moves_of_a_long_epoch_are_all_counted_once(watcher):
    tell(watcher, "a", epoch("a"))
    for index in range(course.MAX_TURNS + 10):
        tell(watcher, "a", turn(index, 1))
    for index in (0, course.MAX_TURNS):
        tell(watcher, "a", turn(index, 1), "b")
    assert f"Phase 1 {course.MAX_TURNS + 10} moves" in page_text(watcher)


def test_no_phase_is_claimed_for_an_epoch_that_began_unheard(watcher):
    tell(watcher, "a", beat(1, ballot=BALLOT, playing=True))
    ticks(watcher, 1)
    assert "The members are playing it." in page_text(watcher) and "DT" not in page_text(watcher)
    tell(watcher, "a", m.Need(BALLOT, 5), "b")
    assert "it is the turn of b." in page_text(watcher) and "DT" not in page_text(watcher)


def test_no_phase_is_claimed_for_an_epoch_with_too_many_players(watcher):
    tell(watcher, "a", epoch([f"n{number}" for number in range(course.MAX_PLAYERS + 1)]))
    assert "It has 129 players." in page_text(watcher) and "DT" not in page_text(watcher)


def test_a_psephos_epoch_without_contacts_has_no_phases_of_the_game(watcher):
    tell(watcher, "a", epoch("a"))
    tell(watcher, "a", beat(1, ballot=BALLOT, committed=1))
    assert "Epoch 1 Commit 1 member Committed" in page_text(watcher)


def test_a_group_too_large_for_figures_is_neither_asked_nor_blamed(watcher):
    for number in range(figures.MAX_REPORTS + 1):
        tell(watcher, f"n{number}", beat(1))
    watcher.look()
    assert watcher.queries() == []
    assert "No figures for a group of more than 256 members" in page_text(watcher)
    tell(watcher, "n0", m.Bye())
    assert watcher.queries() and "Asking the nodes" in page_text(watcher)


def test_an_epoch_that_places_nothing_has_no_tables_even_without_figures(watcher):
    tell(watcher, "a", epoch("a"))
    tell(watcher, "a", opening(0, 0.0))
    tell(watcher, "a", turn(0))
    assert "bytes sent" not in page_text(watcher)
    tell(watcher, "a", turn(1, 1))  # Under add-swap, a cache with demand begins empty too.
    assert "Phase 1: the turns" in page_text(watcher)


def ask_briefly(watcher, names):
    """Pass a second, in which these nodes answer the brief Query. Return the full Queries."""
    watcher.tick(0.0)
    watcher.look()
    brief, *full = watcher.queries()
    for name in names:
        tell(watcher, name, beat(watcher._ticks))
        tell(watcher, name, report(brief.body.nonce), OPERATOR)
    return full + watcher.queries()


def test_only_a_few_full_reports_are_on_their_way_at_once(watcher):
    asked = ask_briefly(watcher, [f"n{number}" for number in range(figures.MAX_COLLECTING + 2)])
    assert len(asked) == figures.MAX_COLLECTING
    name, query = asked[0]
    tell(watcher, name, report(query.nonce, full=True), OPERATOR)
    assert len(watcher.queries()) == 1


def test_a_long_report_is_not_asked_for_again_while_its_pieces_arrive(watcher):
    assert ask_briefly(watcher, "a")
    for index in range(2 * figures.FRESH_TICKS):
        tell(watcher, "a", m.Part(1, index, 100, b"piece"), OPERATOR)
        assert ask_briefly(watcher, "a") == []


def test_a_late_report_does_not_replace_a_newer_one(watcher):
    [(_, query)] = ask_briefly(watcher, "a")
    tell(watcher, "a", report(query.nonce, full=True), OPERATOR)
    tell(watcher, "a", report(query.nonce - 1, committed=BALLOT - 1), OPERATOR)
    assert watcher.survey().reports["a"].committed == BALLOT


def test_a_repeat_is_news_again_after_a_silence(watcher):
    for silence, is_news in (
        (0, True),
        (recent.RECENT_TICKS, False),
        (recent.RECENT_TICKS + 1, True),
    ):
        ticks(watcher, silence)
        assert bool(said(watcher, OPERATOR, m.Query(1, False))) == is_news


def test_a_late_heartbeat_of_an_earlier_process_is_ignored(watcher):
    tell(watcher, "a", beat(1), incarnation=2)
    assert said(watcher, "a", beat(9), incarnation=1) == []


def test_the_page_lists_messages_as_text_and_without_confirmations(watcher):
    tell(watcher, "a", epoch(["<i>"]))
    tell(watcher, "a", m.Ask(BALLOT, 0, 8, b"", bytes(24)), "b")
    assert "announces epoch 1 for <i>" in page_text(watcher)
    assert "to confirm" not in page_text(watcher)
