"""The life of a Sparkplug B edge node: birth, data, rebirth, its primary host, and death."""

import asyncio
import json
import math
import time
from collections.abc import Sequence
from typing import ClassVar, NoReturn

from drivers.mqtt.connection import Connection, Incoming, Will
from drivers.tasks import together
from service.messages import AlarmMessage, Leak
from service.outputs.mqtt.news import SHORTEST_INTERVAL_S, News
from service.outputs.mqtt.sparkplug.metrics import alarm_metrics, milliseconds, status_metrics
from service.outputs.mqtt.sparkplug.payload import (
    REBIRTH,
    DataType,
    Metric,
    asks_for_rebirth,
    encode,
)
from service.site.mqtt import MqttTable

NAMESPACE = "spBv1.0"
SEQUENCE_WRAP = 256
MAX_COMMAND_BYTES = 16 * 1024


def _now_ms() -> int:
    return round(time.time() * 1000)


def _session_metric(session: int) -> Metric:
    return Metric("bdSeq", DataType.INT64, session % SEQUENCE_WRAP)


class PrimaryHost:
    """What one connection has heard on a host's STATE topic."""

    def __init__(self) -> None:
        self.came_online, self.went_offline = asyncio.Event(), asyncio.Event()
        self._latest_ms = -math.inf

    def hear(self, payload: bytes) -> None:
        """A message older than the last belongs to one of the host's earlier sessions."""
        try:
            state = json.loads(payload, parse_int=float)
        except (ValueError, RecursionError):
            return
        match state:
            case {"online": bool(online), "timestamp": float(sent_ms)}:
                if not self._latest_ms <= sent_ms < math.inf:
                    return
                self._latest_ms = sent_ms
                if online:
                    self.came_online.set()
                elif self.came_online.is_set():
                    self.went_offline.set()


class EdgeNode:
    """The only command is rebirth, and a retained one is ignored."""

    KEEPS_WILL: ClassVar[bool] = True

    def __init__(self, site: str, table: MqttTable, news: News) -> None:
        self._site, self._table, self._news = site, table, news
        states = [f"{NAMESPACE}/STATE/{table.primary_host}"] if table.primary_host else []
        self.subscriptions: Sequence[str] = [self._topic("NCMD"), *states]
        self._seq = 0
        self._reported: dict[str, Metric] = {}
        self._latest_alarm: AlarmMessage | None = None

    def will(self, session: int) -> Will:
        """NDEATH."""
        death = encode([_session_metric(session)], _now_ms(), seq=None)
        return Will(self._topic("NDEATH"), death, qos=1, retain=False)

    def estimate(self, leak: Leak) -> None:
        """Estimates are among the status metrics."""
        self._news.link.dropped += not self._news.link.connected
        self._news.status_changed()

    async def serve(self, connection: Connection, session: int) -> None:
        """Publish until the primary host, if there is one, goes offline."""
        host, rebirth = PrimaryHost(), asyncio.Event()
        commands, awaited = self._topic("NCMD"), self._table.primary_host

        def receive(message: Incoming) -> None:
            if len(message.payload) > MAX_COMMAND_BYTES:
                return
            if message.topic != commands:
                host.hear(message.payload)
            elif not message.retained and asks_for_rebirth(message.payload):
                rebirth.set()

        await connection.listen(self.subscriptions, receive)
        away = f"the primary host {awaited} is not online, so alarms are held for it"
        if awaited and not host.came_online.is_set():
            self._news.link.report(False, away)
            await host.came_online.wait()
        if not host.went_offline.is_set():
            rebirth.clear()
            backlog = len(self._news.outbox)
            await self._birth(connection, session)
            self._news.link.report(True)
            await together(
                host.went_offline.wait(),
                self._alarms(connection, backlog),
                self._status(connection),
                self._rebirths(connection, session, rebirth),
            )
        self._news.link.report(False, away)

    async def _birth(self, connection: Connection, session: int) -> None:
        status = status_metrics(self._news.status())
        self._reported, self._seq = {metric.name: metric for metric in status}, 0
        control = [_session_metric(session), Metric(REBIRTH, DataType.BOOLEAN, False)]
        metrics = [*control, *status, *alarm_metrics(self._latest_alarm)]
        birth = encode(metrics, _now_ms(), self._next_seq(), with_units=True)
        await connection.publish(self._topic("NBIRTH"), birth)

    async def _rebirths(
        self, connection: Connection, session: int, asked: asyncio.Event
    ) -> NoReturn:
        while True:
            await asked.wait()
            asked.clear()
            await self._birth(connection, session)
            await asyncio.sleep(SHORTEST_INTERVAL_S)

    async def _alarms(self, connection: Connection, backlog: int) -> NoReturn:
        """What waited for this birth is history; its last is repeated, to be the live value."""
        outbox = self._news.outbox
        while True:
            message = await outbox.oldest()
            backlog = min(backlog, len(outbox))
            metrics = alarm_metrics(message)
            if backlog:
                taken_ms = milliseconds(message.event.time)
                await self._data(connection, metrics, taken_ms=taken_ms, historical=True)
            if not backlog or len(outbox) == 1:
                self._latest_alarm = message
                await self._data(connection, metrics)
            # Sparkplug data must go at QoS 0, which the broker does not acknowledge.
            await connection.round_trip()
            self._news.alarm_sent(message)
            backlog = max(backlog - 1, 0)

    async def _status(self, connection: Connection) -> NoReturn:
        while True:
            await self._news.status_due(self._table.interval)
            metrics = status_metrics(self._news.status())
            if changed := [metric for metric in metrics if self._reported[metric.name] != metric]:
                self._reported |= {metric.name: metric for metric in changed}
                await self._data(connection, changed)
            await connection.round_trip()

    async def _data(
        self,
        connection: Connection,
        metrics: list[Metric],
        *,
        taken_ms: int | None = None,
        historical: bool = False,
    ) -> None:
        # Nothing is awaited between taking a number and queueing its message, so order holds.
        data = encode(
            metrics, _now_ms(), self._next_seq(), taken_ms=taken_ms, historical=historical
        )
        await connection.publish(self._topic("NDATA"), data)

    def _next_seq(self) -> int:
        seq, self._seq = self._seq, (self._seq + 1) % SEQUENCE_WRAP
        return seq

    def _topic(self, kind: str) -> str:
        return f"{NAMESPACE}/{self._table.group}/{kind}/{self._site}"
