"""When a node skips a peer for a while (backoff), and when it stops relying on it (distrust)."""

import pytest

from equicache._cache.peers.trust import CONFIRM_S, Trust

FAILING = "keeps failing to serve what it lists"


def with_strikes(count):
    trust = Trust()
    for _ in range(count):
        trust.denied(0)
    trust.confirm(CONFIRM_S)
    return trust


def denials_until_distrust(trust, now=0):
    for count in range(1, 100):
        trust.denied(now)
        trust.confirm(now + CONFIRM_S)
        if trust.distrust(now):
            return count
    return None


def usable_again_at(trust, moment):
    return not trust.usable(moment - 0.01) and trust.usable(moment)


def test_a_new_peer_is_usable_and_trusted():
    assert Trust().usable(0) and Trust().distrust(0) is None


def test_denials_cause_no_backoff_and_the_eighth_causes_distrust():
    trust = with_strikes(7)
    assert trust.usable(0) and trust.distrust(0) is None
    trust.denied(0)
    assert not trust.usable(0)
    trust.confirm(1.9)
    assert trust.distrust(1.9) is None
    trust.confirm(2)
    assert trust.distrust(2) == FAILING


def test_a_suspected_peer_is_excused_if_its_news_was_held_up_and_else_tried_again():
    excused, unheard = with_strikes(7), with_strikes(7)
    for trust in (excused, unheard):
        trust.denied(0)
    excused.excuse()
    assert excused.usable(1) and denials_until_distrust(excused) == 8
    assert usable_again_at(unheard, 10) and unheard.distrust(10) is None


def test_outages_are_no_strikes():
    trust = Trust()
    for number in range(20):
        trust.failed(100 * number)
    assert denials_until_distrust(trust, 2000) == 8


@pytest.mark.parametrize(("answers", "denials"), [(1, 5), (2, 2)])
def test_a_wrong_answer_is_three_strikes(answers, denials):
    trust = Trust()
    for number in range(answers):
        trust.answered_wrongly(100 * number)
    assert denials_until_distrust(trust, 200) == denials


def test_failures_during_a_backoff_are_one_outage():
    trust = Trust()
    for now in (0, 0, 1, 4.9):
        trust.failed(now)
    assert usable_again_at(trust, 5)


@pytest.mark.parametrize(("successes", "denials"), [(0, 2), (1, 5), (2, 7), (3, 8)])
def test_each_success_halves_the_strikes(successes, denials):
    trust = with_strikes(6)
    for _ in range(successes):
        trust.served()
    assert denials_until_distrust(trust) == denials


def test_a_lookup_excuses_twice_the_filters_false_positive_rate():
    trust = with_strikes(6)
    trust.looked_up(0.5)
    trust.looked_up(0.5)
    assert denials_until_distrust(trust) == 4


def test_lookups_earn_no_credit_for_later_denials():
    trust = Trust()
    for _ in range(100):
        trust.looked_up(0.5)
    assert denials_until_distrust(trust) == 8


def test_the_backoff_doubles_from_five_seconds_to_thirty():
    trust, now = Trust(), 0
    for seconds in (5, 10, 20, 30, 30):
        trust.back_off(now)
        now += seconds
        assert usable_again_at(trust, now)
    assert denials_until_distrust(trust, now) == 8  # A backoff alone is no strike.


def test_a_second_outage_doubles_the_backoff():
    trust = Trust()
    trust.failed(0)
    trust.failed(5)
    assert usable_again_at(trust, 15)


def test_a_success_resets_the_length_of_the_backoff():
    trust = Trust()
    trust.failed(0)
    trust.served()
    trust.failed(100)
    assert usable_again_at(trust, 105)


def test_a_busy_peer_is_skipped_for_a_second_and_never_accused():
    trust = Trust()
    for now in range(20):
        trust.busy(now)
        assert usable_again_at(trust, now + 1)
    assert denials_until_distrust(trust, 20) == 8


def test_being_busy_does_not_shorten_a_backoff():
    trust = Trust()
    trust.failed(0)
    trust.busy(1)
    assert usable_again_at(trust, 5)


def test_a_restart_ends_the_backoff_and_resets_its_length():
    trust = Trust()
    trust.failed(0)
    trust.restarted()
    assert trust.usable(1)
    trust.failed(1)
    assert usable_again_at(trust, 6)


def test_a_restart_keeps_the_strikes():
    trust = with_strikes(6)
    trust.restarted()
    assert denials_until_distrust(trust) == 2


def test_distrust_lasts_ten_minutes_whatever_the_peer_does():
    trust = with_strikes(8)
    trust.served()
    trust.restarted()
    assert usable_again_at(trust, 602)
    assert trust.distrust(601.9) == FAILING and trust.distrust(602) is None


def test_after_distrust_a_peer_starts_without_strikes():
    assert denials_until_distrust(with_strikes(8), 602) == 8


@pytest.mark.parametrize(
    ("capacities", "distrusted"),
    [
        ([29, 29, 29], True),
        ([28, 28, 28], False),
        ([29, 29], False),
        ([29, 29, 28, 29, 29], False),
    ],
)
def test_announcing_over_twice_the_listed_objects_plus_eight_three_times_in_a_row_causes_distrust(
    capacities, distrusted
):
    trust = Trust()
    for capacity in capacities:
        trust.announced(capacity, listed=10, now=0)
    assert (trust.distrust(0) is not None) == distrusted
    assert trust.usable(600)
