"""A source made of the variables of an OPC UA server, which reports their changes."""

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import NoReturn

from asyncua import ua

from drivers.clock import UTC_CLOCK, DeviceClock, now
from drivers.holding import LONGEST_SCAN_S, OVERDUE, Holder
from drivers.opcua.session import Server, session
from drivers.opcua.subscription import Item, Subscription, reading
from drivers.source import COMPLAINT_STANDS_S, Deliver, Link, LinkError, Stream

TICK_S = 0.1
REVIEW_S = 10.0
"""How often the server's clock is read, and missing nodes are asked for again: they come and go
as a PLC's program is loaded."""
EARLY_S = 0.1
"""How far a value's stamp may lie after that of the message which brings it."""


class OpcUaSource:
    """A value is held for as long as the server keeps the subscription alive.

    A change takes its place by its source time stamp if it arrives within ``max_delay_s`` of it.
    """

    def __init__(
        self, server: Server, items: Sequence[Item], rate_hz: float, max_delay_s: float
    ) -> None:
        self._server, self._items = server, items
        self._period_s, self._max_delay_s = 1 / rate_hz, max_delay_s
        self._origin_s = -UTC_CLOCK.offset_s()
        delay_s = max_delay_s + 2 * LONGEST_SCAN_S + server.timeout_s
        channels = tuple(range(len(items)))
        self.streams = (Stream(channels, self._period_s, OVERDUE * self._period_s, delay_s),)

    async def read(self, link: Link, deliver: Deliver) -> NoReturn:
        """Listen until the server, or the subscription, is lost."""
        lost = asyncio.Event()
        async with session(self._server, link, lost.set) as client:
            holder = Holder(len(self._items), self._period_s, self._origin_s, now())
            changes = _Changes(self._items, holder, self._max_delay_s)
            subscription = Subscription(client, self._items, min(self._period_s, LONGEST_SCAN_S))
            await subscription.open(changes.take)
            review_s = -math.inf
            while True:
                if now() >= review_s:
                    clock = client.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime)
                    changes.note_time(await clock.read_value())
                    await subscription.monitor(link)
                    review_s = now() + REVIEW_S
                with suppress(TimeoutError):
                    async with asyncio.timeout(TICK_S):
                        await lost.wait()
                if lost.is_set():
                    raise LinkError(f"the connection to {self._server} was lost")
                if changes.failure:
                    raise LinkError(f"{self._server} {changes.failure}")
                if now() - changes.heard_s > subscription.keep_alive_s + self._server.timeout_s:
                    raise LinkError(f"{self._server} has stopped publishing: check its load")
                link.report(True, subscription.problem or changes.problem)
                # Without a word from the server, no value is known to have stayed as it was.
                if rows := holder.rows(min(now() - self._max_delay_s, changes.heard_s)):
                    deliver(0, rows)


class _Changes:
    """Takes one subscription's messages. ``failure`` is set once they can no longer be trusted."""

    def __init__(self, items: Sequence[Item], holder: Holder, max_delay_s: float) -> None:
        self._items, self._holder, self._max_delay_s = items, holder, max_delay_s
        self._publishing_clock, self._read_clock = DeviceClock(), DeviceClock()
        self._read_offset_s = -UTC_CLOCK.offset_s()
        self._sequence: int | None = None
        self._latest_s = [-math.inf] * len(items)
        self._bad: dict[int, str] = {}
        self._misstamped, self._misstamped_s = 0, -math.inf
        self.heard_s = now()
        self.failure: str | None = None

    @property
    def problem(self) -> str | None:
        """What is wrong with a value or with the stamps."""
        if self._bad:
            return self._bad[min(self._bad)]
        if now() - self._misstamped_s > COMPLAINT_STANDS_S:
            return None
        return (
            f"{self._items[self._misstamped].node} is stamped far from the server's time, so its "
            "changes count from their arrival: set the device's clock, or raise max_delay"
        )

    def note_time(self, server_time: datetime) -> None:
        """The server's clock, just read. It serves where messages bear no time, and is coarser."""
        self._read_offset_s = self._read_clock.offset_s(server_time.timestamp(), now())

    def take(self, result: ua.PublishResult) -> None:
        """A message with changes, or one that only says that there were none."""
        message, self.heard_s = result.NotificationMessage, now()
        # A keep-alive bears the number of the next message. Numbers start again at 1.
        if self._sequence is not None and message.SequenceNumber > self._sequence + 1:
            self.failure = "has skipped a message, so its values are subscribed to anew"
        published_s = message.PublishTime.timestamp()
        if published_s > 0:
            offset_s = self._publishing_clock.offset_s(published_s, self.heard_s)
        else:
            offset_s, published_s = self._read_offset_s, self.heard_s - self._read_offset_s
        for notification in message.NotificationData:
            self._sequence = message.SequenceNumber
            if isinstance(notification, ua.StatusChangeNotification):
                self.failure = f"has ended the subscription ({notification.Status.name})"
            elif isinstance(notification, ua.DataChangeNotification):
                for change in notification.MonitoredItems:
                    channel = change.ClientHandle - 1
                    stamp_s = self._stamp_s(channel, change.Value, published_s)
                    self._report(channel, stamp_s + offset_s, change.Value)

    def _stamp_s(self, channel: int, value: ua.DataValue, published_s: float) -> float:
        """On the server's clock. A source's stamp may be from another, which may be wrong."""
        # A value that has not changed for long comes first, and with its old stamp.
        oldest_s = self._max_delay_s + LONGEST_SCAN_S if self._holder.knows(channel) else math.inf
        for stamp in filter(None, (value.SourceTimestamp, value.ServerTimestamp)):
            if -EARLY_S <= published_s - stamp.timestamp() <= oldest_s:
                return float(stamp.timestamp())
            if value.StatusCode.is_good():
                self._misstamped, self._misstamped_s = channel, now()
        return published_s

    def _report(self, channel: int, time_s: float, value: ua.DataValue) -> None:
        number, quality, complaint = reading(value)
        # A server reports in order, so the last change is the present value, whatever its stamp.
        self._latest_s[channel] = max(time_s, self._latest_s[channel])
        self._holder.report(channel, self._latest_s[channel], number, quality)
        self._bad.pop(channel, None)
        if complaint:
            self._bad[channel] = f"{self._items[channel].node} {complaint}"
