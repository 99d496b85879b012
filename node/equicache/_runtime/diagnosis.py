"""Finds out why a broker that is there does not carry our messages.

MQTT 3.1.1 lets a broker say next to nothing: it drops a message or closes the connection. So we
send test messages to ourselves, over a connection of their own, and see which come back.
"""

import asyncio
import secrets
from collections.abc import Iterable

from equicache._runtime.address import Broker
from equicache._runtime.connection import BrokerError, connect
from equicache._runtime.tasks import until_one_ends
from equicache._wire import messages as m
from equicache._wire.endpoint import MAX_PAYLOAD, MIN_MAX_PAYLOAD, Endpoint, Send
from equicache._wire.topics import OPERATOR, topic_for

TEST_S = 3.0  # for the connection, and again for a test message
# The operator reads only nodes' reports, so it sends its test messages under this node's name.
_STAND_IN = "test"
_TOPIC_MARGIN = 128  # bytes; a broker counts the topic too, and real ones are longer than a test's
_ENVELOPE = 32  # about what a frame and a body add to a test message


def name_hint(names: Iterable[str]) -> str | None:
    """Point out a node's or group's name that some brokers cannot have in a topic."""
    for name in names:
        for character, word in ((".", "a dot"), (" ", "a space"), ("*", "'*'"), (">", "'>'")):
            if character in name:
                brokers = "NATS and RabbitMQ do" if character in ".*" else "NATS does"
                return (
                    f"the name {name!r} contains {word}, which {brokers} not carry in a topic: "
                    "use letters, digits, '-' and '_'"
                )
    return None


async def refused_name(broker: Broker, group: str, names: Iterable[str]) -> str | None:
    """As the operator, find a name whose messages this broker does not carry."""
    suspects = {character: name for name in names for character in ". *>" if character in name}
    for name in suspects.values():
        if not await _is_echoed(broker, group, name, OPERATOR, 0):
            if await _is_echoed(broker, group, _STAND_IN, OPERATOR, 0):
                return f"the broker at {broker!r} does not carry this run: {name_hint([name])}"
    return None


async def lacks_access(broker: Broker, group: str) -> str | None:
    """As the operator, notice a subscription that was granted but delivers nothing."""
    if await _is_echoed(broker, group, _STAND_IN, OPERATOR, 0):
        return None
    return (
        f"the broker returns no test message on {topic_for(group, '+', OPERATOR)} either, "
        "so this account may lack access: use the operator's"
    )


async def size_limit(broker: Broker, group: str, name: str, size: int) -> int | None:
    """If payloads of `size` do not pass, return a smaller size that does."""
    sender = _STAND_IN if name == OPERATOR else name
    if size <= MIN_MAX_PAYLOAD:
        return None
    returned = await _is_echoed(broker, group, sender, name, size)
    if returned or returned is None:  # Only a sure loss shows a limit.
        return None
    while size > MIN_MAX_PAYLOAD:
        size = 1 << ((size - 1).bit_length() - 1)  # the next lower power of two
        margin = _TOPIC_MARGIN if size > MIN_MAX_PAYLOAD else 0
        if await _is_echoed(broker, group, sender, name, size + margin):
            return size
    return None


def describe_limit(broker: Broker, refused: int, passed: int) -> str:
    return (
        f"the broker at {broker!r} has a size limit: it passes payloads of {passed:,} bytes, "
        f"but not of {refused:,}. Set EQUICACHE_MAX_PAYLOAD={passed} for the nodes and the operator"
    )


class _Echoes:
    """Collects the test messages that come back, until the last one has."""

    def __init__(self, topic: str, last: bytes) -> None:
        self._topic, self._last = topic, last
        self.payloads: set[bytes] = set()
        self.complete = asyncio.Event()

    def arrived(self, topic: str, payload: bytes) -> None:
        if topic == self._topic:
            self.payloads.add(payload)
            if payload == self._last:
                self.complete.set()

    def receiving(self) -> None:
        pass


async def _is_echoed(
    broker: Broker, group: str, sender: str, recipient: str, size: int
) -> bool | None:
    """Say whether a payload comes back. None means that we cannot tell it from a slow link."""
    endpoint = Endpoint(group, sender, 0, 2 * MAX_PAYLOAD)

    def test_message(padding: int) -> tuple[str, list[bytes]]:
        # Whoever else receives this ignores it, as an Answer from an epoch that is over.
        answer = m.Answer(0, 0, bytes(padding), secrets.randbits(64))
        return endpoint.encode(Send(recipient, answer))

    topic, [tested] = test_message(max(0, size - _ENVELOPE))
    _, [last] = test_message(0)
    echoes = _Echoes(topic, last)
    sent = False
    try:
        async with connect(broker, [topic_for(group, "+", recipient)], TEST_S) as connection:
            connection.receiver = echoes
            sent = True
            connection.send(topic, tested)
            connection.send(topic, last)  # If this one comes alone, the first was dropped.
            try:
                async with asyncio.timeout(TEST_S):
                    await until_one_ends(echoes.complete.wait(), connection.lost())
            except TimeoutError:
                return None
    except BrokerError:
        pass  # That is how many brokers refuse a message.
    return tested in echoes.payloads if sent else None
