"""A source made of stations that publish their own samples, each with its own time stamps."""

import asyncio
import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from drivers.clock import UTC_CLOCK, UtcClock, now
from drivers.holding import OVERDUE
from drivers.mqtt.connection import Broker, Connector, Incoming, passing_client_id
from drivers.mqtt.ordering import Sorter
from drivers.mqtt.payloads import PayloadError, TopicField, by_topic, read_records
from drivers.source import COMPLAINT_STANDS_S, Deliver, Link, LinkError, Quality, Samples, Stream
from drivers.tasks import together

EARLY_S = 2.0
"""How far a station's clock may be ahead of this computer's."""
TICK_S = 0.1
LONGEST_BRIDGE_S = 2.5
"""One lost sample is bridged, and two are a gap; at a slow rate, one is a gap."""
TOO_MANY_HOLES = 4


class _Station:
    def __init__(self, stream: int, fields: list[str], sorter: Sorter) -> None:
        self.stream, self.fields, self.sorter = stream, fields, sorter
        self.heard_s = self.complained_s = -math.inf
        self.complaint = ""


class StationsSource:
    """Each topic is a stream. Samples up to ``max_delay_s`` late still take their own place."""

    def __init__(
        self,
        broker: Broker,
        points: Sequence[TopicField],
        rate_hz: float,
        max_delay_s: float,
        time_field: str,
        clock: UtcClock = UTC_CLOCK,
    ) -> None:
        self._connector = Connector(broker, passing_client_id())
        self._time_field, self._clock = time_field, clock
        period_s = 1 / rate_hz
        self._period_s, self._max_delay_s = period_s, max_delay_s
        bridge_s = min(OVERDUE * period_s, LONGEST_BRIDGE_S)
        delay_s = max_delay_s + bridge_s + 3 * TICK_S
        self._patience_s = period_s + delay_s
        self._stations: dict[str, _Station] = {}
        streams = []
        for index, (topic, channels) in enumerate(by_topic(points).items()):
            fields = [points[at].field for at in channels]
            self._stations[topic] = _Station(index, fields, Sorter(period_s, max_delay_s))
            streams.append(Stream(channels, period_s, OVERDUE * period_s + bridge_s, delay_s))
        self.streams = tuple(streams)

    async def read(self, link: Link, deliver: Deliver) -> NoReturn:
        """Listen until the broker is lost."""

        def receive(message: Incoming) -> None:
            if station := self._stations.get(message.topic):
                self._take(station, message, link)
                _release(station, deliver)

        async def keep_time() -> NoReturn:
            since_s = now()
            while True:
                for station in self._stations.values():
                    _release(station, deliver)
                link.report(True, self._problem(since_s))
                await asyncio.sleep(TICK_S)

        async with self._connector.connect() as connection:
            await connection.listen(list(self._stations), receive)
            await together(connection.lost(), keep_time())
        raise LinkError("the connection has ended")

    def _take(self, station: _Station, message: Incoming, link: Link) -> None:
        now_s, complaint = now(), None
        try:
            records = read_records(message.payload, self._time_field, station.fields)
        except PayloadError as error:
            records, complaint = [], f"a message {error}"
            link.dropped += 1
        offsets_s = self._offsets_s()
        # What the broker has retained stands until the station's next sample is due.
        stored = message.retained and station.heard_s == -math.inf
        oldest_s = self._max_delay_s + self._period_s * stored
        for record in records:
            times_s = [record.utc_s - offset_s for offset_s in offsets_s]
            timely = [t for t in times_s if -EARLY_S <= now_s - t <= oldest_s]
            if timely:
                station.heard_s = now_s
                link.dropped += not station.sorter.add(timely[0], record)
                if station.sorter.is_full:
                    complaint = "samples come much faster than the source's rate: check it"
            elif times_s[0] > now_s:
                link.dropped += 1
                complaint = "samples are from the future: check its clock and this computer's"
            elif not stored:
                link.dropped += 1
                complaint = (
                    f"samples are over {self._max_delay_s:g} s old: check its clock and this "
                    "computer's, or raise max_delay"
                )
        if complaint:
            station.complaint, station.complained_s = complaint, now_s

    def _offsets_s(self) -> tuple[float, ...]:
        """From UTC to ``now``. After a step of the wall clock, the stations show which is right."""
        wall_s, kept_s = self._clock.wall_offset_s(), self._clock.offset_s()
        if abs(wall_s - kept_s) > self._max_delay_s + EARLY_S:
            return kept_s, wall_s
        # The kept offset is the steadier, so the wall's is used only where they really differ.
        return (kept_s if abs(wall_s - kept_s) < TICK_S else wall_s,)

    def _problem(self, since_s: float) -> str | None:
        now_s = now()
        for topic, station in self._stations.items():
            if now_s - station.complained_s < COMPLAINT_STANDS_S:
                return f"{topic}: {station.complaint}"
            if now_s - max(station.heard_s, since_s) > self._patience_s:
                return f"{topic}: nothing arrives: check the station, the topic and the ACL"
            if station.sorter.holes_in_a_row >= TOO_MANY_HOLES:
                return f"{topic}: samples come less often than the source's rate: check it"
        return None


def _release(station: _Station, deliver: Deliver) -> None:
    if ready := station.sorter.release(now()):
        time_s, values = map(np.array, zip(*ready, strict=True))
        quality = np.where(np.isnan(values), Quality.MISSING, Quality.GOOD).astype(np.uint8)
        deliver(station.stream, Samples(time_s, values, quality))
