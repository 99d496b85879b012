"""Drives one machine over MQTT. This is the only module that knows the client library.

Everything travels at QoS 0: brokers drop queued messages at any QoS, so the protocols recover
lost ones themselves.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any

import aiomqtt

from equicache._model.errors import GroupError
from equicache._protocols.machine import Action, Connected, Event, Machine, Note, Reconnect, Tick
from equicache._runtime.address import Broker
from equicache._wire.endpoint import Endpoint, Send

log = logging.getLogger("equicache")

CONNECT_TIMEOUT_S = 3.0
PUBLISH_TIMEOUT_S = 30.0
RECONNECT_S = 0.5
MAX_OUTGOING_BYTES = 2**30
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
_QUIET = logging.Logger("equicache.mqtt", logging.CRITICAL)


class Link:
    def __init__(
        self,
        broker: Broker,
        endpoint: Endpoint,
        machine: Machine,
        perform: Callable[[list[Action]], list[Action]] = lambda actions: actions,
    ) -> None:
        """`perform` sees each step's actions first, and returns those that are left to do."""
        self._broker, self._endpoint = broker, endpoint
        self._machine, self._perform = machine, perform
        self._outgoing: deque[tuple[str, bytes]] = deque()
        self._outgoing_bytes = 0
        self._sendable = asyncio.Event()
        self._flushed = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._broken: asyncio.Future[None] | None = None
        self._socket: Any = None
        self.connected = False

    async def run_once(self, *, will: bool = False) -> None:
        """Run until cancelled; raise GroupError if the broker cannot be reached or goes away."""
        broker = self._broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=f"eq{secrets.token_hex(10)}",
            tls_context=broker.tls_context(),
            will=aiomqtt.Will(*self._endpoint.will()) if will else None,
            timeout=CONNECT_TIMEOUT_S if will else 3 * CONNECT_TIMEOUT_S,
            queue_type=self._inbox(),
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
        client._client.connect_timeout = CONNECT_TIMEOUT_S
        phase = "cannot connect to"
        try:
            async with client:
                phase = "lost"
                await client.subscribe([(topic, 0) for topic in self._endpoint.subscriptions])
                await self._session(client, will)
        except (aiomqtt.MqttError, OSError, UnicodeError) as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError from None
            raise GroupError(f"{phase} the broker at {broker!r}: {error}") from None
        finally:
            # After a failed handshake or a timed-out goodbye, the library leaves the socket open.
            with contextlib.suppress(Exception):
                client._client._sock_close()

    async def run_forever(self) -> None:
        """Keep a long-lived node connected."""
        complaint = None
        while True:
            try:
                await self.run_once(will=True)
            except GroupError as error:
                if str(error) != complaint:
                    log.warning("%s; trying again every %g s", error, RECONNECT_S)
                complaint = str(error)
            await asyncio.sleep(RECONNECT_S)

    async def flush(self) -> None:
        while self._outgoing and self.connected:
            self._flushed.clear()
            await self._flushed.wait()

    def poke(self) -> None:
        """Look at the machine's deadline again, after something outside has changed it."""
        deadline = self._machine.deadline
        if self.connected and deadline < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            loop = asyncio.get_running_loop()
            self._timer_at = deadline
            self._timer = loop.call_later(max(0.001, deadline - loop.time()), self._wake)

    async def _session(self, client: aiomqtt.Client, will: bool) -> None:
        self._broken = asyncio.get_running_loop().create_future()
        tasks = [
            asyncio.create_task(self._await_loss(client), name="mqtt-loss"),
            asyncio.create_task(self._write(client), name="mqtt-write"),
        ]
        self.connected, self._socket = True, client._client.socket()
        try:
            if will:
                log.info("connected to %r", self._broker)
            self._step(Connected())
            done, _ = await asyncio.wait([*tasks, self._broken], return_when="FIRST_COMPLETED")
            done.pop().result()
        except asyncio.CancelledError:
            if will:  # A clean goodbye makes the broker discard the will.
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(*self._endpoint.will(), timeout=1.0)
            raise
        finally:
            self.connected, self._timer_at, self._outgoing_bytes = False, inf, 0
            self._outgoing.clear()
            self._flushed.set()
            if self._timer is not None:
                self._timer.cancel()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _await_loss(self, client: aiomqtt.Client) -> None:
        await anext(client.messages)  # Nothing is ever queued, so this can only raise.

    def _inbox(self) -> type[asyncio.Queue[aiomqtt.Message]]:
        """Handle each message as it is read. A queue would need a limit, and a task per message."""
        arrived = self._arrived

        class Inbox(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                arrived(item)

        return Inbox

    def _arrived(self, message: aiomqtt.Message) -> None:
        if not self.connected:
            return
        if _QUICKACK is not None:
            # An untuned Mosquitto holds each small message back until the last is acknowledged.
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        if incoming := self._endpoint.decode(message.topic.value, message.payload):
            self._callback(incoming)

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            await self._sendable.wait()
            self._sendable.clear()
            while self._outgoing:
                topic, payload = self._outgoing[0]
                await client.publish(topic, payload, timeout=PUBLISH_TIMEOUT_S)
                self._outgoing.popleft()
                self._outgoing_bytes -= len(payload)
            self._flushed.set()

    def _wake(self) -> None:
        self._timer_at = inf
        self._callback(Tick())

    def _callback(self, event: Event) -> None:
        try:
            self._step(event)
        except Exception as error:  # A callback has no caller: hand it to the session.
            if self._broken is not None and not self._broken.done():
                self._broken.set_exception(error)

    def _step(self, event: Event) -> None:
        actions = self._machine.step(event, asyncio.get_running_loop().time())
        for action in self._perform(actions):
            if isinstance(action, Send):
                topic, payloads = self._endpoint.encode(action)
                if self._outgoing_bytes < MAX_OUTGOING_BYTES:
                    self._outgoing.extend((topic, payload) for payload in payloads)
                    self._outgoing_bytes += sum(map(len, payloads))
                    self._sendable.set()
            elif isinstance(action, Note):
                log.log(action.level, "%s", action.text)
            elif isinstance(action, Reconnect):
                raise aiomqtt.MqttError(action.reason)
        self.poke()
