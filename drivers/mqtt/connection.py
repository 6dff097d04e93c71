"""One connection to a broker, made anew each time so that nothing stale is ever resent."""

import asyncio
import logging
import math
import socket
import ssl
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn, TypeVar
from weakref import WeakKeyDictionary

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from drivers.mqtt.payloads import MAX_MESSAGE_BYTES
from drivers.source import LinkError
from drivers.tasks import together

Version = Literal["5", "3.1.1"]
T = TypeVar("T")

CONNECTING_AT_ONCE = 2
"""For each broker. Connecting blocks a thread of the loop's pool, which others need too."""
SHORTEST_PATIENCE_S = 3.0
GREETING_S = 8.0
TOPICS_AT_ONCE = 8
"""In one SUBSCRIBE. AWS IoT is reported to take no more."""
SIZE_MEND = "raise its limit (in Mosquitto, max_packet_size and message_size_limit)"
RETAIN_MEND = (
    "allow retained messages (in Mosquitto, retain_available), or use Sparkplug, which needs none"
)
QOS_MEND = "allow QoS 1 (in Mosquitto, max_qos)"
_HEADER_BYTES = 1024
_PUBLISH_BYTES = 10
"""The most that a PUBLISH without properties adds to its topic and payload."""
_UNSUPPORTED_VERSION, _TOO_LARGE = 0x84, 0x95
_CONNECT_MENDS = {
    0x85: "check client_id",
    0x86: "check username and password",
    0x87: "check username, password and the client's certificate",
    _TOO_LARGE: SIZE_MEND,
    0x9A: RETAIN_MEND,
    0x9B: QOS_MEND,
}

# The library logs what it also raises, once for each attempt.
_quiet = logging.Logger("mqtt", logging.CRITICAL)
_gates: WeakKeyDictionary[object, dict[str, asyncio.Semaphore]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Broker:
    """Where a broker is and how to sign in. Without ``version``, MQTT 5 is tried first."""

    host: str
    port: int
    keepalive_s: float
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    version: Version | None = None

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Will(NamedTuple):
    """What the broker is to publish when the connection dies."""

    topic: str
    payload: bytes
    qos: int
    retain: bool


class Incoming(NamedTuple):
    """A message from the broker."""

    topic: str
    payload: bytes
    retained: bool


class BrokerLimits(NamedTuple):
    """What a broker says that it takes. Only MQTT 5 lets it say so."""

    qos: int = 2
    retain: bool = True
    packet_bytes: float = math.inf


class DeniedError(LinkError):
    """The broker will not take a message. Only MQTT 5 tells of this."""


class _TurnedAwayError(LinkError):
    """The broker refused, hung up or kept silent, as those that lack MQTT 5 variously do."""


class Connection:
    """An aiomqtt client with what an unattended one needs.

    It can end without a DISCONNECT, so that the broker sends the will; it notices a message that
    the broker denies; and it hands messages over as they come, so that none queue up. aiomqtt has
    no means for these, so they use the public callbacks of the paho client within it.
    """

    def __init__(self, broker: Broker, version: Version, client_id: str, will: Will | None) -> None:
        self._broker, self._modern = broker, version == "5"
        self._patience_s = max(broker.keepalive_s, SHORTEST_PATIENCE_S)
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = MAX_MESSAGE_BYTES + _HEADER_BYTES
        self._client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            logger=_quiet,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V5 if self._modern else aiomqtt.ProtocolVersion.V311,
            will=aiomqtt.Will(*will) if will else None,
            # Its own timeouts use wait_for, which in Python 3.11 can swallow a cancellation.
            timeout=math.inf,
            keepalive=math.ceil(broker.keepalive_s),
            properties=limits if self._modern else None,
            tls_context=broker.tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self.opened = False
        """Whether the broker was reached, and so was sent a CONNECT."""
        self.limits = BrokerLimits()
        self._loop = asyncio.get_running_loop()
        self._receive: Callable[[Incoming], None] = lambda _: None
        self._one_unacknowledged = asyncio.Lock()
        self._denial: ReasonCode | None = None
        self._reached, self._closed = asyncio.Event(), asyncio.Event()
        self._unwanted = self._answered = False
        # The one private part of aiomqtt that is used, and the reason for its tight pin.
        self._paho = paho = self._client._client
        paho.on_socket_open = partial(self._on_socket_open, paho.on_socket_open)
        paho.on_socket_close = partial(self._on_socket_close, paho.on_socket_close)
        paho.on_socket_register_write = self._on_data_to_write
        paho.on_connect = partial(self._on_connect, paho.on_connect)
        paho.on_publish = partial(self._on_publish, paho.on_publish)
        paho.on_message, paho.on_disconnect = self._on_message, None

    async def open(self) -> None:
        """Return once the broker has accepted the client."""
        await together(self._client.__aenter__(), self._turned_away())

    async def listen(self, topics: Sequence[str], receive: Callable[[Incoming], None]) -> None:
        """Subscribe at QoS 1. Under MQTT 5, a live message keeps its retain flag too."""
        self._receive = receive
        options: Any = SubscribeOptions(qos=1, retainAsPublished=True) if self._modern else 1
        for first in range(0, len(topics), TOPICS_AT_ONCE):
            some = topics[first : first + TOPICS_AT_ONCE]
            verdicts = await self._in_time(self._client.subscribe([(t, options) for t in some]))
            for topic, verdict in zip(some, verdicts, strict=False):
                if isinstance(verdict, ReasonCode) and verdict.is_failure:
                    raise LinkError(f"the broker denies a subscription to {topic}: check its ACL")

    async def publish(
        self, topic: str, payload: str | bytes, qos: int = 0, retain: bool = False
    ) -> None:
        """A message over the broker's limit is not sent: it would hang up without saying why."""
        data = payload.encode() if isinstance(payload, str) else payload
        if (size := len(topic.encode()) + len(data) + _PUBLISH_BYTES) > self.limits.packet_bytes:
            raise DeniedError(
                f"a message on {topic} has {size} bytes, and the broker takes at most "
                f"{self.limits.packet_bytes}: {SIZE_MEND}"
            )
        await self._in_time(self._client.publish(topic, data, qos, retain))

    async def send(self, topic: str, payload: str | bytes, *, retain: bool = False) -> None:
        """Publish at QoS 1, and return once the broker has the message."""
        async with self._one_unacknowledged:
            self._denial = None
            await self.publish(topic, payload, qos=1, retain=retain)
            if self._denial is not None:
                mend = SIZE_MEND if self._denial.value == _TOO_LARGE else "check its ACL"
                raise DeniedError(f"the broker denies {topic} ({self._denial}): {mend}")

    async def round_trip(self) -> None:
        """Return once the broker has taken all that was sent before, even at QoS 0."""
        # A broker must acknowledge this, in order, although it changes nothing.
        await self._in_time(self._client.unsubscribe("pipeleak/round-trip"))

    async def lost(self) -> NoReturn:
        """Wait for the connection to end."""
        # No message is ever queued, but this is how aiomqtt tells of a read that failed.
        with suppress(aiomqtt.MqttError):
            await together(self._closed.wait(), anext(self._client.messages))
        raise LinkError(f"the connection to {self._broker} was lost")

    async def leave(self, *, keep_will: bool = False) -> None:
        """Disconnect politely. The broker drops the will, unless MQTT 5 can ask it not to."""
        reason = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")
        self._paho.disconnect(reason if keep_will and self._modern else None)
        await self._in_time(self._closed.wait())

    async def cut(self) -> None:
        """End the connection at once, if it stands: the broker sends the will."""
        self._unwanted = True
        if self._shut_down():
            with suppress(TimeoutError):
                async with asyncio.timeout(1.0):
                    await self._closed.wait()

    def _shut_down(self) -> bool:
        """The reader then finds the end of the stream, and closes it in the usual way."""
        if not isinstance(stream := self._paho.socket(), socket.socket):
            return False
        with suppress(OSError):
            socket.socket.shutdown(stream, socket.SHUT_RDWR)
        return True

    async def _in_time(self, answer: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(self._patience_s):
                return await answer
        except TimeoutError:
            raise LinkError(
                f"{self._broker} did not answer within {self._patience_s:g} s"
            ) from None

    async def _turned_away(self) -> NoReturn:
        await self._reached.wait()
        patience_s = min(self._patience_s, GREETING_S)
        try:
            async with asyncio.timeout(patience_s):
                await self._closed.wait()
        except TimeoutError:
            raise _TurnedAwayError(
                f"{self._broker} did not answer within {patience_s:g} s"
            ) from None
        if self._answered:
            await asyncio.Future()  # aiomqtt passes it on once its connecting thread is back.
        suspect = "the client's certificate" if self._broker.tls else "whether it needs TLS"
        raise _TurnedAwayError(
            f"{self._broker} closed the connection at once: check port, and {suspect}"
        )

    def _on_socket_open(self, usual: Any, *arguments: Any) -> None:
        self.opened = True
        usual(*arguments)
        self._loop.call_soon_threadsafe(self._reached.set)
        # The thread that connects cannot be stopped, so it may get here after a cut.
        if self._unwanted:
            self._shut_down()

    def _on_socket_close(self, usual: Any, *arguments: Any) -> None:
        if not self._loop.is_closed():
            usual(*arguments)
            self._loop.call_soon_threadsafe(self._closed.set)

    def _on_data_to_write(self, _: Any, __: Any, stream: Any) -> None:
        self._loop.call_soon_threadsafe(self._write, stream)

    def _write(self, stream: socket.socket) -> None:
        """aiomqtt would watch the socket's number, which by now may be closed or another's."""
        if stream.fileno() >= 0:
            try:
                self._paho.loop_write()
            except Exception:
                self._shut_down()
                return
        if stream.fileno() >= 0 and self._paho.want_write():
            self._loop.add_writer(stream.fileno(), self._write, stream)

    def _on_connect(self, usual: Any, *arguments: Any) -> None:
        self._answered = True
        told: Properties | None = arguments[4]
        self.limits = BrokerLimits(
            getattr(told, "MaximumQoS", 2),
            bool(getattr(told, "RetainAvailable", True)),
            getattr(told, "MaximumPacketSize", math.inf),
        )
        usual(*arguments)

    def _on_publish(self, usual: Any, *arguments: Any) -> None:
        verdict: ReasonCode = arguments[3]
        if verdict.is_failure:
            self._denial = verdict
        usual(*arguments)

    def _on_message(self, _: Any, __: Any, message: MQTTMessage) -> None:
        self._receive(Incoming(message.topic, bytes(message.payload), bool(message.retain)))


class Connector:
    """Makes one client's connections. ``will`` is asked anew for each CONNECT."""

    def __init__(
        self, broker: Broker, client_id: str, will: Callable[[], Will | None] = lambda: None
    ) -> None:
        self._broker, self._client_id, self._will = broker, client_id, will
        self.connects_sent = 0

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        """A connection, which is cut at the end unless it was left. Raises ``LinkError``."""
        gates = _gates.setdefault(asyncio.get_running_loop(), {})
        async with gates.setdefault(str(self._broker), asyncio.Semaphore(CONNECTING_AT_ONCE)):
            try:
                connection = await self._open(self._broker.version or "5")
            except _TurnedAwayError:
                if self._broker.version:
                    raise
                connection = await self._open("3.1.1")
        try:
            yield connection
        except aiomqtt.MqttError:
            raise LinkError(f"the connection to {self._broker} was lost") from None
        finally:
            await connection.cut()

    async def _open(self, version: Version) -> Connection:
        connection = Connection(self._broker, version, self._client_id, self._will())
        try:
            await connection.open()
            return connection
        except BaseException as error:
            await connection.cut()
            if isinstance(error, aiomqtt.MqttError):
                raise _explained(self._broker, error) from None
            raise
        finally:
            self.connects_sent += connection.opened


def _explained(broker: Broker, error: aiomqtt.MqttError) -> LinkError:
    if isinstance(error, aiomqtt.MqttCodeError) and isinstance(error.rc, ReasonCode):
        problem = f"{broker} refuses the connection ({error.rc})"
        if error.rc.value == _UNSUPPORTED_VERSION:
            return _TurnedAwayError(f"{problem}: check version")
        return LinkError(f"{problem}: {_CONNECT_MENDS.get(error.rc.value, 'see its log')}")
    cause = error.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return LinkError(
            f"the certificate of {broker} is not trusted ({cause.verify_message}): "
            "check ca_certificate, and that host is the name in the certificate"
        )
    if broker.tls and isinstance(cause, ssl.SSLError | ConnectionResetError):
        return LinkError(f"TLS with {broker} failed: check port, and the client's certificate")
    why = getattr(cause, "strerror", None) or "no answer"
    return LinkError(f"cannot connect to {broker} ({why}): check host and port")


def passing_client_id() -> str:
    """An id for a client without a will, so that checking a site never throws its daemon off."""
    return f"pipeleak-{uuid.uuid4().hex[:14]}"
