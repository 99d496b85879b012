"""Topics. The last level of whatever a node publishes is its name, which a broker can enforce."""

from enum import Enum
from functools import lru_cache

from equicache._model.rules import name_problem

ROOT = "equicache"
OPERATOR = ""  # No node can have this name.


class Channel(Enum):
    """The kinds of topic."""

    ALL = "all"  # all/SENDER
    TO = "to"  # to/RECIPIENT/SENDER
    REPORT = "report"  # report/SENDER, to the operator
    CONTROL = "control"  # from the operator to all
    DEMAND = "demand"  # demand/RECIPIENT, from the operator


def topic_for(group: str, sender: str, recipient: str | None) -> str:
    """Return the topic from `sender` to `recipient`; None stands for every node."""
    if sender == OPERATOR:
        tail = "control" if recipient is None else f"demand/{recipient}"
    elif recipient is None:
        tail = f"all/{sender}"
    else:
        tail = f"report/{sender}" if recipient == OPERATOR else f"to/{recipient}/{sender}"
    return f"{ROOT}/{group}/{tail}"


def subscriptions(group: str, name: str) -> list[str]:
    """Return filters that do not overlap: some brokers deliver once per matching filter."""
    if name == OPERATOR:
        tails = ["report/+"]
    else:
        tails = ["all/+", f"to/{name}/+", "control", f"demand/{name}"]
    return [f"{ROOT}/{group}/{tail}" for tail in tails]


def all_topics(group: str) -> list[str]:
    """Return filters for all of a group. With `GROUP/#`, amqtt would match longer names too."""
    tails = ["all/+", "to/+/+", "report/+", "control", "demand/+"]
    return [f"{ROOT}/{group}/{tail}" for tail in tails]


def recipient_of(topic: str) -> str | None:
    """Return the recipient of a topic that `parse` accepts; None stands for every node."""
    channel, *rest = topic.split("/")[2:]
    if Channel(channel) in (Channel.TO, Channel.DEMAND):
        return rest[0]
    return OPERATOR if Channel(channel) is Channel.REPORT else None


@lru_cache(maxsize=1024)
def parse(topic: str) -> tuple[Channel, str] | None:
    """Return a topic's channel and sender."""
    levels = topic.split("/")[2:]
    if not levels or any(map(name_problem, levels)):
        return None
    match levels:
        case ["all", sender]:
            return Channel.ALL, sender
        case ["to", _, sender]:
            return Channel.TO, sender
        case ["report", sender]:
            return Channel.REPORT, sender
        case ["control"]:
            return Channel.CONTROL, OPERATOR
        case ["demand", _]:
            return Channel.DEMAND, OPERATOR
    return None


def member_may(name: str, topic: str, *, publish: bool) -> bool:
    """Apply the access rules of broker/acl to a topic, or to a filter that is subscribed to."""
    levels = topic.split("/")
    if levels[0] != ROOT:
        return False
    tail = levels[2:]
    if publish:
        direct = len(tail) == 3 and tail[0] == "to" and tail[2] == name
        return direct or tail in (["all", name], ["report", name])
    from_node = tail[:-1] in (["all"], ["to", name]) and tail[-1] != "#"
    return from_node or tail in (["control"], ["demand", name])
