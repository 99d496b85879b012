"""One connection to a broker. This is the only module that knows the client library.

Everything travels at QoS 0: brokers drop queued messages at any QoS, so the protocols recover
lost ones themselves.

Some private parts of aiomqtt and paho-mqtt have no public equivalent. pyproject.toml lists them,
and bounds both versions.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, Protocol

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from equicache._model.errors import GroupError
from equicache._model.strict_tls import explain_strict_refusal
from equicache._runtime.address import Broker
from equicache._runtime.handshake import tls_hint

_BURST = 64  # packets read at one wake-up, so that neither they nor other work can starve
_KEEPALIVE_CHECK_S = 1.0
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
_QUIET = logging.Logger("equicache.mqtt", logging.CRITICAL)


class BrokerError(GroupError):
    """A connection failed. With `reached` the broker is there, so what we sent may be the cause."""

    def __init__(self, text: str, *, reached: bool, refused: bool = False) -> None:
        super().__init__(text)
        self.reached = reached
        self.refused = refused  # The broker has said no to this client, and would do so again.


class Receiver(Protocol):
    """Whatever a connection hands its incoming messages to."""

    def arrived(self, topic: str, payload: bytes) -> None: ...

    def receiving(self) -> None:
        """Part of a packet has come."""


class Connection(aiomqtt.Client):
    """Adds what a thin link needs: partial packets are noticed, and pings can be awaited.

    It also reads and writes the socket itself. The library's own callbacks handle one packet for
    each pass of the loop, and raise if the socket has been closed in the meantime.
    """

    def __init__(self, broker: Broker, timeout_s: float, will: tuple[str, bytes] | None) -> None:
        super().__init__(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=f"eq{secrets.token_hex(10)}",
            tls_context=broker.tls_context(),
            will=aiomqtt.Will(*will) if will else None,
            timeout=timeout_s,
            keepalive=broker.keepalive,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
        self.receiver: Receiver | None = None
        self.lag = 0.0  # the round trip to the broker, in seconds
        self.reached = self.subscribed = False
        self._inbox: list[Callable[[], None]] = []
        self._pings: deque[Callable[[], None] | None] = deque()
        self._event_loop = asyncio.get_running_loop()
        self._keepalive_timer: asyncio.TimerHandle | None = None
        self._failure: asyncio.Future[Exception] = self._event_loop.create_future()
        paho: Any = self._client
        self._paho = paho
        paho.connect_timeout = timeout_s
        paho.on_publish = None
        paho.on_message = self._message_arrived
        paho.on_socket_open = self._socket_opened
        paho.on_socket_register_write = self._write_wanted
        paho.on_disconnect = self._connection_ended
        # Every ping is noted, the keepalive's too, since replies can only be told apart by order.
        self._send_ping = paho._send_pingreq
        self._handle_pong = paho._handle_pingresp
        paho._send_pingreq = self.ping
        paho._handle_pingresp = self._pong

    def send(self, topic: str, payload: bytes) -> None:
        self._paho.publish(topic, payload)

    def ping(self, then: Callable[[], None] | None = None) -> Any:
        """`then` is called once the broker has read all that was sent before."""
        self._pings.append(then)
        return self._send_ping()

    def flush(self) -> None:
        """Write what the socket takes now, and the rest when it is ready."""
        if self._paho.socket() is not None:
            self.guarded(self._paho.loop_write)
        if (sock := self._paho.socket()) is not None and self._paho.want_write():
            self._event_loop.add_writer(sock.fileno(), self.flush)

    async def lost(self) -> None:
        """Raise the first failure of the connection, or of a callback."""
        raise await asyncio.shield(self._failure)

    async def listen(self, filters: Sequence[str]) -> None:
        started = self._event_loop.time()
        codes: Any = await self.subscribe([(topic, 0) for topic in filters])
        self.lag = self._event_loop.time() - started
        self.subscribed = True
        for topic, code in zip(filters, codes, strict=False):
            if code.is_failure:
                raise _RefusedError(f"refuses a subscription to {topic}")

    def close(self) -> None:
        """After a failed handshake or a timed-out goodbye, the library leaves the socket open."""
        self.receiver = None
        if self._keepalive_timer is not None:
            self._keepalive_timer.cancel()
        with contextlib.suppress(Exception):
            self._paho._sock_close()
        if self._connected.done() and not self._connected.cancelled():
            self._connected.exception()  # Retrieve it, or asyncio would log it as unhandled.

    def _read(self) -> None:
        paho = self._paho
        if _QUICKACK is not None and (sock := paho.socket()) is not None:
            # An untuned Mosquitto holds each small message back until the last is acknowledged.
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        for _ in range(_BURST):
            self.guarded(paho.loop_read)
            # The library holds a lock during its callbacks, so ours come only now.
            calls, self._inbox = self._inbox, []
            for call in calls:
                self.guarded(call)
            if not calls:
                break
        sock = paho.socket()
        if isinstance(sock, ssl.SSLSocket) and sock.pending():
            self._event_loop.call_soon(self._read)
        elif sock is not None and paho._in_packet["command"] and self.receiver is not None:
            # A packet is partly read, so the link is alive. Cancel the keepalive's timeout, since
            # the reply to its ping may be queued behind that packet.
            paho._ping_t = 0
            self.guarded(self.receiver.receiving)

    def guarded(self, call: Callable[[], object]) -> None:
        """A callback has no caller, so what it raises goes to whoever awaits `lost`."""
        try:
            call()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if not self._failure.done():
            self._failure.set_result(error)

    def _pong(self) -> Any:
        if self._pings and (then := self._pings.popleft()):
            self._inbox.append(then)
        return self._handle_pong()

    def _message_arrived(self, client: Any, userdata: Any, message: Any) -> None:
        if (receiver := self.receiver) is not None:
            self._paho._ping_t = 0  # The link is alive, so cancel the keepalive's timeout.
            self._inbox.append(lambda: receiver.arrived(message.topic, message.payload))

    def _socket_opened(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if self._paho.socket() is sock:
                self._event_loop.add_reader(sock.fileno(), self._read)
                self._keep_alive()

        self.reached = True
        self._from_any_thread(watch)

    def _write_wanted(self, client: Any, userdata: Any, sock: Any) -> None:
        self._from_any_thread(self.flush)

    def _from_any_thread(self, call: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # The connecting thread may outlive the loop.
            self._event_loop.call_soon_threadsafe(call)

    def _keep_alive(self) -> None:
        """Let the library send its pings, and drop the connection if they go unanswered."""
        self.guarded(self._paho.loop_misc)
        if self._paho.socket() is not None:
            self._keepalive_timer = self._event_loop.call_later(
                _KEEPALIVE_CHECK_S, self._keep_alive
            )

    def _connection_ended(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        closed = aiomqtt.MqttError("the connection was closed")
        pending: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for waiting in pending:
            if not waiting.done():  # The library would wait for these until its timeout.
                waiting.set_exception(closed)
        self._fail(closed)
        if not self._disconnected.done():
            self._disconnected.set_result(None)


class _RefusedError(Exception):
    """The broker has refused a subscription."""


@contextlib.asynccontextmanager
async def connect(
    broker: Broker, filters: Sequence[str], timeout_s: float, will: tuple[str, bytes] | None = None
) -> AsyncIterator[Connection]:
    """Yield a subscribed connection. Whatever goes wrong with it raises BrokerError."""
    connection = Connection(broker, timeout_s, will)
    try:
        async with connection:
            await connection.listen(filters)
            yield connection
    except (aiomqtt.MqttError, _RefusedError, OSError, UnicodeError) as error:
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError from None
        text = _explain(broker, connection, error)
        reached = connection.reached
        spoke_mqtt = connection.subscribed or isinstance(error, MqttConnectError | _RefusedError)
        if not spoke_mqtt and (reached or broker.tls):
            if hint := await asyncio.to_thread(tls_hint, broker):
                text = f"cannot connect to the broker at {broker!r}: {hint}"
                reached = False
        refused = isinstance(error, _RefusedError) or (
            isinstance(error, MqttConnectError) and error.rc != "Server unavailable"
        )
        raise BrokerError(text, reached=reached, refused=refused) from None
    finally:
        connection.close()


def _explain(broker: Broker, connection: Connection, error: Exception) -> str:
    if isinstance(error, _RefusedError):
        return f"the broker at {broker!r} {error}: check this account's access rules"
    verb = "lost" if connection.subscribed else "cannot connect to"
    text = f"{verb} the broker at {broker!r}: {error}"
    if isinstance(error, MqttConnectError) and error.rc == "Client identifier not valid":
        # MQTT 3.1.1 has no code for a keepalive that is too long, so Mosquitto sends this one.
        text += (
            f"; it may not allow a keepalive of {broker.keepalive} s: "
            "set EQUICACHE_KEEPALIVE to its max_keepalive or less"
        )
    # aiomqtt keeps only the text of a TLS error, but raises its own while handling that one.
    if refusal := explain_strict_refusal(error.__context__):
        text += f"; {refusal}; see --ca-file"
    return text
