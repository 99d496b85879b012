"""The watcher's state machine. It overhears a group, and says what is new."""

from collections import OrderedDict, deque
from collections.abc import Hashable

import msgspec
import xxhash

from equicache._model.wording import counted
from equicache._protocols.group.survey import Survey
from equicache._watch.state import wording
from equicache._watch.state.course import Course
from equicache._watch.state.event import Event, Line
from equicache._watch.state.figures import MAX_REPORTS, Figures
from equicache._watch.state.recent import Recent
from equicache._watch.state.roster import Roster
from equicache._wire import messages as m
from equicache._wire.endpoint import WIRE_VERSION, Arriving, Foreign, Send
from equicache._wire.tap import MAX_TAPPED_BYTES, Overheard, Tap
from equicache._wire.topics import OPERATOR

MAX_LATEST = 100  # events, for the page
MAX_COURSES = 4  # A late message of an earlier epoch must not pass for a new epoch.
MAX_ACCUSERS = 64
QUIET_TICKS = 2  # for which an epoch stays on the page although no heartbeat names it
OPERATOR_NAME = "operator"  # as its account is called


class Watcher:
    """Turns payloads into events, and keeps what the page shows.

    The shell calls `tick` once a second, but only while the broker answers.
    """

    def __init__(self, group: str, incarnation: int) -> None:
        """`incarnation` is random. The nonces of the watcher's Queries count on from it."""
        self.tap = Tap(group, incarnation)
        self.roster = Roster()
        self.course: Course | None = None  # of the latest epoch
        self.latest: deque[Event] = deque(maxlen=MAX_LATEST)
        self.malformed = self.foreign = 0  # payloads
        self._ticks = 0
        self._figures = Figures(incarnation)
        self._recent = Recent()
        self._courses: OrderedDict[int, Course] = OrderedDict()
        # An accuser tests a member with blank messages, whose ballot is its own incarnation.
        self._accusers: deque[int] = deque(maxlen=MAX_ACCUSERS)

    @property
    def unread(self) -> str | None:
        """Say how many payloads could not be read, if any."""
        counts = []
        if self.malformed:
            counts.append(counted(self.malformed, "malformed message"))
        if self.foreign:
            counts.append(f"{counted(self.foreign, 'message')} of another wire version")
        return f"skipped {' and '.join(counts)}" if counts else None

    @property
    def ignored(self) -> bool:
        """Say whether its Queries go unanswered, although members are live."""
        return self._figures.ignored

    @property
    def too_large(self) -> bool:
        """Say whether the group has more members than the watcher keeps figures of."""
        return len(self.roster.live()) > MAX_REPORTS

    def receive(self, topic: str, payload: bytes, now: float) -> list[Event]:
        message = self.tap.overhear(topic, payload)
        if message is None:
            self.malformed += 1
            return []
        self.roster.heard(message.sender, message.incarnation, self._ticks)
        node = OPERATOR_NAME if message.sender == OPERATOR else message.sender
        events = [Event(now, node, *line) for line in self._lines(message, now)]
        # Each member confirms with every other, which would fill the page's short list.
        return events if isinstance(message.body, m.Ask | m.Answer) else self._keep(events)

    def tick(self, now: float) -> list[Event]:
        self._ticks += 1
        silent = self.roster.tick(self._ticks)
        live = self.roster.live()
        self._figures.keep_only(live)
        # Heartbeats name each member's epoch. If none is in the one that is shown, the watcher has
        # missed an epoch, or has taken a late message of an old one for a new one.
        ballots = {member.ballot for member in live.values()} - {0}
        if ballots and (self.course is None or self.course.ballot not in ballots):
            if self.course is None or self._ticks - self.course.heard > QUIET_TICKS:
                self.course = self._course(max(ballots), now)
        return self._keep([Event(now, name, "fell silent") for name in silent])

    def look(self) -> None:
        """Someone looks at the page, so the figures are wanted for the next few ticks."""
        self._figures.look(self._ticks)

    def queries(self) -> list[Send]:
        """Return what to publish now. That is nothing, unless someone has looked."""
        return [] if self.too_large else self._figures.queries(self._ticks)

    def survey(self) -> Survey | None:
        return self._figures.survey(self.roster.live(), self._ticks)

    def _keep(self, events: list[Event]) -> list[Event]:
        self.latest.extend(event._replace(private="") for event in events)
        return events

    def _lines(self, message: Overheard, now: float) -> list[Line]:
        sender, incarnation, recipient, body = message
        if isinstance(body, m.Beat):
            return self._beat(sender, incarnation, body)
        if isinstance(body, Arriving):
            return self._arriving(message, body)
        if isinstance(body, Foreign):
            self.foreign += 1
        elif isinstance(body, m.Query | m.Report) and self._figures.is_ours(body.nonce):
            if isinstance(body, m.Report):
                self._figures.report(sender, incarnation, body, self._ticks)
            return []
        if isinstance(body, m.Bye):
            # A node that reconnects leaves again with the same Bye, so the roster judges repeats.
            if sender in self.roster.members or self._is_new(message):
                return [*map(Line, self.roster.bye(sender, incarnation, self._ticks))]
            return []
        if not self._is_new(message):
            return []
        if isinstance(body, Foreign):
            return [Line(f"speaks wire version {body.version}, not {WIRE_VERSION}")]
        if isinstance(body, m.Taken):
            return [Line("tells another process that this name is taken")]
        if isinstance(body, m.Epoch | m.GameBody):
            return self._play(sender, recipient, body, now)
        if isinstance(body, m.ServingBody):
            return wording.of_serving(body, recipient)
        assert not isinstance(body, m.Part)  # The tap has put the pieces together.
        return wording.of_operator(body, recipient)

    def _is_new(self, message: Overheard) -> bool:
        return self._recent.is_new(_identity(message), self._ticks)

    def _beat(self, sender: str, incarnation: int, beat: m.Beat) -> list[Line]:
        changes = self.roster.beat(sender, incarnation, beat, self._ticks)
        activity = beat.activity
        if activity and activity.accuses and incarnation not in self._accusers:
            self._accusers.append(incarnation)
        if course := self._courses.get(beat.ballot):
            course.note_commit(sender, beat.committed)
        return [*map(Line, changes)]

    def _arriving(self, message: Overheard, piece: Arriving) -> list[Line]:
        if message.recipient == OPERATOR:
            self._figures.arriving(message.sender, self._ticks)
        if piece.size > MAX_TAPPED_BYTES and self._is_new(message):
            return [Line(f"sends about {piece.size / 1e6:,.0f} MB, which is too much to decode")]
        return []

    def _play(
        self, sender: str, recipient: str | None, body: m.Epoch | m.GameBody, now: float
    ) -> list[Line]:
        if body.ballot in self._accusers:
            kind = type(body).__name__
            return [Line(f"sends {recipient or 'all'} a blank {kind}, to test a member's link")]
        is_new = body.ballot not in self._courses
        course = self._course(body.ballot, now)
        if is_new:
            self.course = course
        course.heard = self._ticks
        course.add(sender, recipient, body)
        return wording.of_game(body, recipient, course)

    def _course(self, ballot: int, now: float) -> Course:
        if ballot not in self._courses:
            self._courses[ballot] = Course(ballot, now, self._ticks)
            if len(self._courses) > MAX_COURSES:
                self._courses.popitem(last=False)
        return self._courses[ballot]


def _identity(message: Overheard) -> Hashable:
    """Return what two messages have in common if the second says nothing new."""
    sender, incarnation, recipient, body = message
    if isinstance(body, m.Query):  # Each call of `status` is another process.
        return m.Query
    content: Hashable
    if isinstance(body, m.Report):
        content = (body.outcome is not None and body.committed, *body.distrusts)
    elif isinstance(body, Foreign):
        return sender, body.version
    elif isinstance(body, Arriving):
        content = None
    else:
        content = xxhash.xxh3_64_intdigest(msgspec.msgpack.encode(body))
    return sender, incarnation, recipient, type(body).__name__, content
