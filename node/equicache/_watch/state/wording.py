"""A message in words. Object names appear only in a line's private part, and keys nowhere."""

from typing import assert_never

from equicache._model.arrays import FINGERPRINT_BYTES
from equicache._model.result import StepPhase
from equicache._model.wording import counted, listed
from equicache._reports.summary import number
from equicache._watch.state.course import Course, Sent, Taken
from equicache._watch.state.event import Line
from equicache._wire import messages as m

_MAX_PRIVATE_CHARS = 200
OperatorBody = m.Inject | m.Ack | m.Pause | m.Query | m.Order | m.Report


def of_game(body: m.Epoch | m.GameBody, recipient: str | None, course: Course) -> list[Line]:
    if isinstance(body, m.Ask | m.Answer | m.Need | m.Meet | m.Share):
        return [_of_exchange(body, recipient, course)]
    if recipient is not None:
        return [Line(f"sends {_name(body, course)} straight to {recipient}", _phase(body))]
    match body:
        case m.Epoch():
            names = listed(seat.name for seat in body.seats)
            return [Line(f"announces epoch {body.number:,} for {names}")]
        case m.Opening():
            rate = f" and rate ρ = {number(body.rate)}" if body.rate else " and no rate (ρ = 0)"
            placement = Sent.of(body.placement)
            return [
                Line(f"announces capacity C = {body.capacity:,}{rate}", "DT"),
                Line(f"starts with {_objects(placement)}", "0"),
            ]
        case m.Turn():
            return [_of_turn(body, course)]
        case m.Pledge():
            held = _objects(Sent.of(body.placement))
            return [Line(f"pledges its placement at the equilibrium: {held}", "pact")]
        case m.Vote():
            return [Line(f"votes {'for' if body.accepts else 'against'} the pact", "pact")]
    assert_never(body)


def of_serving(body: m.ServingBody, recipient: str | None) -> list[Line]:
    peer = recipient or "all"
    match body:
        case m.StoreSummary():
            text = f"tells {peer} that it stores {_objects(Sent.of(body.stored))}"
        case m.SummaryDelta():
            if not body.added.count and not body.removed.count:
                return []
            stored = counted(body.added.count, "object")
            text = f"has stored {stored} and dropped {body.removed.count:,}"
        case m.Purge():
            count = counted(len(body.keys) // FINGERPRINT_BYTES, "invalidation")
            text = f"tells {peer} of {count}"
        case m.Resync():
            text = f"asks {peer} for a summary of its store"
        case m.SyncRequest():
            text = f"asks {peer} for invalidations that it has missed"
        case m.SyncReply():
            count = counted(sum(len(run.marks) for run in body.runs), "missed invalidation")
            text = f"sends {peer} {count}"
    return [Line(text)]


def of_operator(body: OperatorBody, recipient: str | None) -> list[Line]:
    """Word a message from or to the operator."""
    private = ""
    match body:
        case m.Inject():
            how = "in place of its own" if body.replace else "on top of its own"
            text = f"gives {recipient} demand for {counted(len(body.rows.names), 'object')}, {how}"
        case m.Ack():
            text = "acknowledges" if body.refusal is None else "refuses"
            text += " the operator's injection or purge"
            private = f": {body.refusal}" if body.refusal else ""
        case m.Pause():
            text = "holds the next epoch back" if body.paused else "lets the next epoch begin"
        case m.Query():
            text = "asks for reports; further polling is not shown"
        case m.Order():
            text = f"has {recipient} purge {counted(len(body.run.marks), 'target')}"
            names = [mark.strip() for mark in body.run.marks if isinstance(mark, str)]
            private = f": {listed(names)}" if names else ""
        case m.Report():
            text = _of_report(body)
    return [Line(text, private=private[:_MAX_PRIVATE_CHARS])]


def sizes(sent: Sent) -> str:
    if not sent.filtered:
        return f"exact list: {counted(sent.size, 'byte')}"
    return f"Bloom filter: {counted(sent.size, 'byte')}; exact list: {sent.exact_size:,}"


def _objects(sent: Sent) -> str:
    return f"{counted(sent.objects, 'object')} ({sizes(sent)})" if sent.objects else "nothing"


def _when(index: int, course: Course) -> str:
    round_ = course.round_of(index)
    return f"in round {round_:,}" if round_ else f"at step {index % m.PACT_INDEX + 1:,}"


def _name(body: m.Epoch | m.Opening | m.Turn | m.Pledge | m.Vote, course: Course) -> str:
    if isinstance(body, m.Epoch):
        return f"epoch {body.number:,}"
    if isinstance(body, m.Turn):
        return f"its turn {_when(body.index, course)}"
    return f"its {type(body).__name__.lower()}"


def _phase(body: m.Epoch | m.Opening | m.Turn | m.Pledge | m.Vote) -> StepPhase | None:
    if isinstance(body, m.Epoch | m.Opening):  # An Opening belongs to both DT and phase 0.
        return None
    return "pact" if body.index >= m.PACT_INDEX else "1"


def _of_turn(turn: m.Turn, course: Course) -> Line:
    taken, when = Taken.of("", turn), _when(turn.index, course)
    text = f"keeps its placement {when}"
    if taken.sent is not None:
        text = (
            f"evicts {taken.evicted:,} and inserts {taken.inserted:,} {when} ({sizes(taken.sent)})"
        )
    return Line(text, _phase(turn))


def _of_exchange(
    body: m.Ask | m.Answer | m.Need | m.Meet | m.Share, recipient: str | None, course: Course
) -> Line:
    peer = recipient or "all"
    phase: StepPhase | None = "1" if course.openings or course.turns else None  # PSEPHOS has none.
    match body:
        case m.Ask():
            count = counted(len(body.low) // body.width, "object")
            return Line(f"asks {peer} to confirm {count} that its filter shows", phase)
        case m.Answer():
            count = counted(int.from_bytes(body.held).bit_count(), "object")
            return Line(f"confirms to {peer} that it holds {count}", phase)
        case m.Need():
            if body.index is None:
                return Line(f"still needs the opening from {peer}")
            if body.index >= m.PACT_INDEX:
                return Line(f"still needs a message of the pact from {peer}", "pact")
            what = f"the turn {_when(body.index, course)}" if phase else "a message"
            return Line(f"still needs {what} from {peer}", phase)
        case m.Meet():
            votes = counted(len(body.reports), "vote report")
            return Line(f"meets {peer} with {votes}, holding {_objects(Sent.of(body.cache))}")
        case m.Share():
            size = counted(len(body.data), "byte")
            return Line(f"sends {peer} a masked share of the sum ({size})", "pact")


def _of_report(report: m.Report) -> str:
    text = f"reports at epoch {report.epoch:,}"
    if outcome := report.outcome:
        text += f" that it holds {counted(len(outcome.placement), 'object')}"
        if (proof := outcome.certificate) and proof.cost_alone:
            text += f", at a cost of {number(proof.cost)} (alone {number(proof.cost_alone)})"
            text += f" and with a regret of {number(proof.regret)}"
    if report.distrusts:
        text += f"; it does not rely on {listed(report.distrusts)}"
    return text
