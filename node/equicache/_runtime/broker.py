"""The embedded broker: amqtt, with the same access rules as the deployed Mosquitto."""

import asyncio
import hmac
import ipaddress
import logging
import os
import secrets
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from amqtt.broker import Broker
from amqtt.contexts import Action
from amqtt.errors import BrokerError
from amqtt.mqtt.publish import PublishPacket
from amqtt.plugins.base import BaseAuthPlugin, BaseTopicPlugin
from amqtt.session import Session

from equicache._model.errors import GroupError, InputError
from equicache._model.hosts import join_address
from equicache._model.listening import to_bind
from equicache._runtime import open_files
from equicache._runtime.loop import new_loop
from equicache._wire.topics import member_may

OPERATOR_ACCOUNT = "operator"
MAX_CONNECTIONS = 8192
OPEN_FILES = MAX_CONNECTIONS + 64  # with a margin for the process's own
MAX_BACKLOG = 2**28  # bytes per client
_MODULE = "equicache._runtime.broker"


class Passwords(BaseAuthPlugin):
    """An amqtt plugin that checks each client against its `NAME.password` file."""

    @dataclass
    class Config:
        """The folder of the password files. Without one, every client is let in."""

        directory: str = field(default="")

    async def authenticate(self, *, session: Session) -> bool:
        directory = self._get_config_option("directory")
        if not directory:
            return True
        secret = _password(Path(directory), session.username)
        return bool(secret) and hmac.compare_digest(secret, (session.password or "").encode())


def _password(directory: Path, name: str | None) -> bytes:
    """Compare with the files that exist, so that a client's text never becomes a path."""
    files = (file for file in directory.glob("*.password") if file.stem == name)
    return next((file.read_bytes().strip() for file in files), b"")


class AccessRules(BaseTopicPlugin):
    """An amqtt plugin that keeps each member to its own topics."""

    @dataclass
    class Config:
        """This plugin has no settings."""

    async def topic_filtering(
        self,
        *,
        session: Session | None = None,
        topic: str | None = None,
        action: Action | None = None,
    ) -> bool:
        if session is None or not session.username or not topic:
            return False
        if session.username == OPERATOR_ACCOUNT:
            return True
        return member_may(session.username, topic, publish=action == Action.PUBLISH)


class _Broker(Broker):
    """amqtt's broker, with faster delivery at QoS 0 and a check on last wills."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._filters = lru_cache(maxsize=65_536)(self._matching)

    def _matching(self, topic: str) -> list[str]:
        return [pattern for pattern in self._subscriptions if self._matches(topic, pattern)]

    async def add_subscription(self, subscription: tuple[str, int], session: Session) -> int:
        code = await super().add_subscription(subscription, session)
        self._filters.cache_clear()
        return code

    async def _broadcast_message(
        self,
        session: Session | None,
        topic: str | None,
        data: bytes | bytearray | None,
        force_qos: int | None = None,
    ) -> None:
        """Write QoS 0 messages straight out, and drop them for a client that is far behind.

        amqtt's own way makes a task per receiver, formats every payload for a debug log, and
        queues without limit. That took a quarter of a large run's processor time.
        """
        assert topic is not None
        targets = [
            pair for name in self._filters(topic) for pair in self._subscriptions.get(name, ())
        ]
        if any(qos for _, qos in targets):
            await super()._broadcast_message(session, topic, data, force_qos)
            return
        packet = PublishPacket.build(topic, bytes(data or b""), None, False, 0, False).to_bytes()
        for target, _ in targets:
            handler: Any = self._get_handler(target)
            if handler and handler.writer and target.transitions.state == "connected":
                transport = handler.writer._writer.transport
                if not transport.is_closing() and transport.get_write_buffer_size() < MAX_BACKLOG:
                    transport.write(packet)

    async def _authenticate(self, session: Session, listener: Any) -> bool:
        """Refuse a will that its client could not publish: amqtt would send it unchecked."""
        if not await super()._authenticate(session, listener):
            return False
        will = session.will_topic if session.will_flag else None
        return will is None or await self._topic_filtering(session, will, Action.PUBLISH)


def create_credentials(directory: Path, members: Iterable[str]) -> None:
    """Give the operator and each member a password file, unless it has one."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in (OPERATOR_ACCOUNT, *members):
            if not (file := directory / f"{name}.password").exists():
                descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                with os.fdopen(descriptor, "w") as out:
                    out.write(secrets.token_urlsafe(24) + "\n")
    except OSError as error:
        raise InputError(f"{directory}: cannot keep credentials here: {error.strerror}") from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def serve(
    host: str, port: int, credentials: Path | None, ready: Callable[[int], None]
) -> None:
    """Run until SIGTERM or SIGINT."""
    if credentials is None and not _is_loopback(host):
        raise InputError(f"refusing to listen on {host} without credentials: add --credentials DIR")
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    plugins: dict[str, Any] = {f"{_MODULE}.Passwords": {"directory": str(credentials or "")}}
    if credentials is not None:
        plugins[f"{_MODULE}.AccessRules"] = {}
    bind_host, bind_port = to_bind(host, port)
    bind = f"{bind_host or ''}:{bind_port}"  # amqtt would look an address up with its brackets.
    listener = {"type": "tcp", "bind": bind, "max_connections": MAX_CONNECTIONS}
    broker = _Broker({"listeners": {"default": listener}, "plugins": plugins})
    try:
        await broker.start()
    except BrokerError as error:
        cause = error.__cause__ or error
        raise GroupError(f"cannot listen on {join_address(host, port)}: {cause}") from None
    listening: socket.socket = next(iter(broker._servers["default"].instance.sockets))
    stop = asyncio.Event()
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    ready(listening.getsockname()[1])
    open_files.warn_if_limit_below(OPEN_FILES)
    await stop.wait()


def _exit_with_launcher() -> None:
    os.read(0, 1)  # It returns when the launcher closes the pipe, or dies.
    os._exit(0)


if __name__ == "__main__":
    open_files.raise_limit()  # A caller from Python has not done so.
    logging.disable(logging.WARNING)  # A run seldom needs all the connections that it warns about.
    threading.Thread(target=_exit_with_launcher, daemon=True).start()
    new_loop().run_until_complete(serve("127.0.0.1", 0, None, lambda port: print(port, flush=True)))
    os._exit(0)
