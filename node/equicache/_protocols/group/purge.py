"""The operator's script that purges objects across a serving group."""

from collections.abc import Sequence
from typing import Any

from equicache._model.arrays import fingerprint
from equicache._model.demand import MAX_OBJECT_CHARS
from equicache._model.errors import GroupError, InputError
from equicache._model.targets import is_plain_text
from equicache._protocols.group import legacy
from equicache._protocols.group.operator import Operator, Script
from equicache._protocols.group.survey import Poller, describe_failure
from equicache._wire import messages as m

ACKNOWLEDGE_S = 10.0  # how long to wait for the Acks, beyond the time of a roll call
_REPEAT_S = 1.0
_SCHEMES = ("http://", "https://")


def order_for(targets: Sequence[str], stream: int, *, prefix: bool) -> m.Order:
    for target in targets:
        if not target.startswith(("/", *_SCHEMES)) or not is_plain_text(target) or " " in target:
            raise InputError(
                f"{target[:100]!r} is no target: give it as clients ask for it, such as /a%20b?c, "
                "or for nodes with --upstreams, as its URL at the upstream"
            )
        longest = MAX_OBJECT_CHARS - len(m.WHOLE_URL) if _is_url(target) else MAX_OBJECT_CHARS
        if len(target) > longest:
            raise InputError(f"a target is longer than {longest:,} characters")
    marks = [target if prefix else _exactly(target) for target in dict.fromkeys(targets)]
    if sum(map(m.weight, marks)) > m.MAX_MARKS:
        raise InputError(
            f"one purge takes {m.MAX_MARKS:,} targets; "
            "a prefix or a URL counts one more for each 8 bytes"
        )
    return m.Order(m.Run(stream, len(marks), marks, by_operator=True))


def deliver_purge(operator: Operator[Any], order: m.Order) -> Script[list[str]]:
    """Return the serving members, once all have applied the order and saved it to pass on."""
    poller, started = Poller(operator), operator.now
    acks: dict[str, m.Ack] = {}
    members: dict[str, m.Report | None] = {}  # all who were live at some time; None if silent
    sent_at: dict[str, float] = {}
    while True:
        # This is `found = yield from poller.poll()`, written out to catch the Acks on the way.
        polling = poller.poll()
        try:
            while True:
                next(polling)
                yield
                if operator.message is not None:
                    sender, _, body = operator.message
                    if isinstance(body, m.Ack) and body.batch == order.run.stream:
                        acks[sender] = body
        except StopIteration as stop:
            found = stop.value
        now = operator.now
        members = dict.fromkeys([*found.unanswered, *found.left_out]) | members
        members |= found.reports | found.left_out_reports
        if not members and now - started >= poller.patience:
            raise GroupError(describe_failure(operator, found, None))
        serving = [name for name, report in members.items() if report and report.usage]
        for name in serving:
            _check_form(order, name, members[name])
            if name not in acks and now - sent_at.get(name, -_REPEAT_S) >= _REPEAT_S:
                sent_at[name] = now
                operator.send(name, order)
        awaited = [
            n for n, report in members.items() if n not in acks and (not report or report.usage)
        ]
        operator.activity = f"purging: {len(acks)} of {len(acks) + len(awaited)} members"
        if members and (not awaited or now - started > poller.patience + ACKNOWLEDGE_S):
            return _conclude(members, acks)


def _exactly(target: str) -> int | str:
    if _is_url(target):  # A link that is copied from an index page has a fragment.
        return target.partition("#")[0] + m.WHOLE_URL
    return fingerprint(target)


def _is_url(mark: int | str) -> bool:
    return isinstance(mark, str) and mark.startswith(_SCHEMES)


def _check_form(order: m.Order, name: str, report: m.Report | None) -> None:
    """A node would acknowledge targets of the wrong form, and drop nothing."""
    by_url = bool(report and report.usage and report.usage.by_url)
    if any(_is_url(mark) != by_url for mark in order.run.marks):
        if by_url:
            raise InputError(f"{name} has --upstreams: give each object's URL at its upstream")
        raise InputError(
            f"a URL is no target for {name}: give it as clients ask for it, such as /a"
        )


def _conclude(members: dict[str, m.Report | None], acks: dict[str, m.Ack]) -> list[str]:
    done = sorted(name for name, ack in acks.items() if ack.refusal is None)
    failed = []
    for name, report in sorted(members.items()):
        if name in acks:
            if refusal := acks[name].refusal:
                failed.append(f"{name} ({refusal})")
        elif report is None or report.usage is not None:
            failed.append(f"{name} (no answer)")
        elif legacy.may_hold_unpurged_copies(report):
            failed.append(f"{name} (an older release)")
    if failed:
        rest = f"; {', '.join(done)} did, and will take no old copy from them" if done else ""
        raise GroupError(f"these members did not acknowledge the purge: {', '.join(failed)}{rest}")
    if not done:
        raise GroupError("nothing was purged: no live member of this group serves traffic")
    return done
