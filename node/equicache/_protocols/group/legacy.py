"""How to recognise a legacy member, one of the first release, and what the others do about it.

A legacy member's heartbeat has no `activity`, so it never says whether it is playing, what it waits
for, whether it is busy computing, or whom it accuses. Therefore:

- Nobody is quarantined while one is live. It would ignore the accusation, and the group would
  split. A stalled epoch is restarted instead, with twice the timeout each time.
- A legacy leader is asked for a new epoch only when the present one is over, since it would abort
  that one.
- A legacy leader does not say who has missed its Epoch. Whoever has another ballot assumes that
  it has.

It also does not ask ahead in a game, does not report a stuck epoch, and ignores purge orders.
"""

from collections.abc import Iterable

from equicache._wire.messages import Beat, Report


def is_legacy(beat: Beat) -> bool:
    return beat.activity is None


def any_legacy(beats: Iterable[Beat]) -> bool:
    return any(map(is_legacy, beats))


def has_finished(beat: Beat, epoch_number: int) -> bool:
    """Say whether a legacy member has finished an epoch. Only its last commit shows that."""
    return beat.committed >= epoch_number


def may_hold_unpurged_copies(report: Report) -> bool:
    """Say whether a member that reports no `usage` may nevertheless have a store.

    A Report without `left_out` is too old to tell whether its sender serves. One with a `ledger`
    is from a serving node that predates purge orders. Any other sender has no store.
    """
    return report.left_out is None or report.ledger is not None
