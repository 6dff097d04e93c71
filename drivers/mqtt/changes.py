"""A source made of stations that publish by exception: a value only when it has changed."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from drivers.clock import UTC_CLOCK, UtcClock, now
from drivers.holding import LONGEST_SCAN_S, OVERDUE, Holder
from drivers.mqtt.connection import Broker, Connector, Incoming, passing_client_id
from drivers.mqtt.payloads import PayloadError, TopicField, by_topic, is_online, read_records
from drivers.mqtt.stations import EARLY_S, TICK_S
from drivers.source import COMPLAINT_STANDS_S, Deliver, Link, LinkError, Quality, Samples, Stream
from drivers.tasks import together


@dataclass(frozen=True)
class SignsOfLife:
    """How a station with nothing to report is told from a dead one. At least one is given."""

    heartbeat_s: float | None
    """A live station publishes at least this often."""
    status_topic: str | None
    """Where it says that it is online, and where its will says that it is not."""


@dataclass
class _Station:
    """What is known of one topic, during one connection to the broker."""

    fields: list[str]
    holder: Holder
    heard_s: float = -math.inf
    newest_utc_s: float = -math.inf


class ChangesSource:
    """Each topic is a stream. Its values are held while its station is known to be alive.

    Changes may have been missed while the broker was out of reach, so each connection starts with
    no values; retained messages bring them back.
    """

    def __init__(
        self,
        broker: Broker,
        points: Sequence[TopicField],
        rate_hz: float,
        max_delay_s: float,
        time_field: str,
        signs: SignsOfLife,
        clock: UtcClock = UTC_CLOCK,
    ) -> None:
        self._connector = Connector(broker, passing_client_id())
        self._points, self._channels = points, by_topic(points)
        self._period_s, self._max_delay_s = 1 / rate_hz, max_delay_s
        self._time_field, self._signs, self._clock = time_field, signs, clock
        self._origin_s = -clock.offset_s()
        self._longest_silence_s = OVERDUE * (signs.heartbeat_s or math.inf) + max_delay_s
        delay_s = max_delay_s + LONGEST_SCAN_S + 3 * TICK_S
        self.streams = tuple(
            Stream(channels, self._period_s, OVERDUE * self._period_s, delay_s)
            for channels in self._channels.values()
        )
        self._stations: dict[str, _Station] = {}
        self._online = False
        self._complaint, self._complained_s = "", -math.inf

    async def read(self, link: Link, deliver: Deliver) -> NoReturn:
        """Listen until the broker is lost."""
        status_topic = self._signs.status_topic
        unheard = {*self._channels, status_topic}

        def receive(message: Incoming) -> None:
            # Under MQTT 5 a live message is flagged too, so only the first can be an old one.
            live = not (message.retained and message.topic in unheard)
            unheard.discard(message.topic)
            try:
                if message.topic == status_topic:
                    self._take_status(message.payload, live)
                elif message.topic in self._stations:
                    self._take_changes(message, live)
            except PayloadError as error:
                link.dropped += 1
                self._complain(f"{message.topic}: a message {error}")

        async def keep_time() -> NoReturn:
            while True:
                await asyncio.sleep(TICK_S)
                link.report(True, self._problem())
                self._release(deliver)

        async with self._connector.connect() as connection:
            self._start_afresh()
            await connection.listen([*self._channels, *filter(None, [status_topic])], receive)
            await together(connection.lost(), keep_time())
        raise LinkError("the connection has ended")

    def _start_afresh(self) -> None:
        self._online = self._signs.status_topic is None
        self._stations = {
            topic: _Station(
                [self._points[channel].field for channel in channels],
                Holder(len(channels), self._period_s, self._origin_s, now()),
            )
            for topic, channels in self._channels.items()
        }

    def _take_status(self, payload: bytes, live: bool) -> None:
        # A message that cannot be understood may be the will.
        self._online = False
        self._online = is_online(payload)
        if self._online and live:
            for station in self._stations.values():
                station.heard_s = now()

    def _take_changes(self, message: Incoming, live: bool) -> None:
        station, now_s = self._stations[message.topic], now()
        records = read_records(message.payload, self._time_field, station.fields, partial=True)
        for record in records:
            time_s = record.utc_s - self._clock.wall_offset_s()
            is_news = live and record.utc_s > station.newest_utc_s
            if time_s > now_s + EARLY_S or (is_news and time_s < now_s - self._max_delay_s):
                self._complain(
                    f"{message.topic}: changes are stamped {time_s - now_s:+.3g} s from now, and "
                    "take effect late: check its clock and this computer's, or raise max_delay"
                )
            # A change is never dropped for its stamp: the old value would stand until the next.
            time_s = now_s if time_s > now_s + EARLY_S else time_s
            for channel, value in enumerate(record.values):
                if channel not in record.absent:
                    quality = Quality.MISSING if math.isnan(value) else Quality.GOOD
                    station.holder.report(channel, time_s, value, quality)
            station.newest_utc_s = max(station.newest_utc_s, record.utc_s)
            station.heard_s = max(station.heard_s, now_s if live else time_s)
        self._online |= live

    def _is_alive(self, station: _Station) -> bool:
        return self._online and now() - station.heard_s <= self._longest_silence_s

    def _release(self, deliver: Deliver) -> None:
        for stream, station in enumerate(self._stations.values()):
            if (rows := station.holder.rows(now() - self._max_delay_s)) is not None:
                if not self._is_alive(station):
                    rows = Samples.missing(rows.time_s, len(station.fields))
                deliver(stream, rows)

    def _complain(self, complaint: str) -> None:
        # The same trouble with another figure in it would be logged anew each time.
        if now() - self._complained_s > COMPLAINT_STANDS_S:
            self._complaint = complaint
        self._complained_s = now()

    def _problem(self) -> str | None:
        if now() - self._complained_s < COMPLAINT_STANDS_S:
            return self._complaint
        if not self._online:
            return f"{self._signs.status_topic}: the station is offline, or has not said otherwise"
        for topic, station in self._stations.items():
            for channel, field in enumerate(station.fields):
                if not station.holder.knows(channel):
                    return (
                        f"{topic}: {field!r} has not been reported yet: check the topic and the "
                        "field, and have the station publish with retain"
                    )
            if not self._is_alive(station):
                return f"{topic}: its heartbeat is overdue: check the station, and heartbeat"
        return None
