"""Keeps one recipient told of one site's alarms."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from drivers.source import Link
from service.messages import AlarmMessage
from service.outputs.notifications.channel import Channel, DeliveryError
from service.outputs.notifications.schedule import Digest, Schedule
from service.outputs.notifications.wording import text_of
from service.outputs.outbox import Transaction
from service.outputs.protocol import Origin, Output
from service.site import Site
from service.site.outputs import NotifyTable

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 300.0
RETRY_SHARE = 0.25
"""Of the outage so far. A blip costs little delay, and a wrong password locks no account."""

log = logging.getLogger(__name__)


class Notifier(Output):
    """Raises ``InputError`` if the recipient's address cannot be read or used."""

    def __init__(self, site: Site, table: NotifyTable, page_url: str) -> None:
        self._site, self._table, self._page_url = site, table, page_url
        self._channel = Channel(site, table)
        self.link = Link(table.id, site.id)
        self._latest = Transaction()
        self._changed = asyncio.Event()
        self._sending = False
        self._failing_since_s = math.inf
        self._retry_s = -math.inf
        self._tried: set[str] = set()
        """The alarms of the attempts that have failed."""
        self._epoch_offset_s = time.time() - time.monotonic()

    def open(self, origin: Origin) -> None:
        """A recipient who is new to the site hears of what is unacknowledged there."""
        self._store, now_s = origin.store, self._now_s()
        stored = [each for each in origin.remembered.notices if each.recipient == self._table.id]
        self._schedule = Schedule(self._table, stored, now_s)
        for alarm in origin.open_alarms:
            if alarm.state == "unacknowledged" and not self._schedule.knows(alarm.id):
                self._latest.rows += self._schedule.take(alarm, now_s)
        self._latest.commit(self._store)
        self.link.connected = not self.owed
        self.link.problem = "not tried yet" if self.owed else None

    @property
    def owed(self) -> int:
        """The alarms of which the recipient has yet to be told."""
        return self._schedule.owed(self._now_s())

    @property
    def sending(self) -> bool:
        """Whether a message is with the service; a stop would have it sent twice."""
        return self._sending and self.link.connected

    def alarms(self, messages: Sequence[AlarmMessage], transaction: Transaction) -> None:
        """Store what the recipient is owed along with the alarms."""
        for message in messages:
            transaction.rows += self._schedule.take(message, self._now_s())
        self._latest = transaction
        self._changed.set()

    async def run(self) -> NoReturn:
        """Send what falls due."""
        while True:
            self._changed.clear()
            found = self._schedule.next_digest(self._now_s())
            if not isinstance(found, Digest):
                await self._wait_until(found)
            elif self._now_s() < self._retry_s and not self._is_new_and_urgent(found):
                await self._wait_until(self._retry_s)
            else:
                await self._send(found)

    def _is_new_and_urgent(self, digest: Digest) -> bool:
        """The server may be back already, and a leak should not wait to find out."""
        return not digest.routine and digest.notices[0].alarm.id not in self._tried

    async def _send(self, digest: Digest) -> None:
        self._sending = True
        try:
            await self._latest.stored()
            text = text_of(self._site, digest.notices, self._page_url, self._channel.room)
            await self._channel.send(text)
        except DeliveryError as error:
            self._failed(digest, f"cannot be notified: {error}")
        else:
            self._store.save(self._schedule.sent(digest, self._now_s()))
            self._failing_since_s, self._retry_s, self._tried = math.inf, -math.inf, set()
            if self.link.problem:
                self.link.report(True)
            log.info("Notified %s: %s", self._table.id, text.title, extra={"site": self._site.id})
        finally:
            self._sending = False

    def _failed(self, digest: Digest, problem: str) -> None:
        now_s = self._now_s()
        self.link.report(False, problem)
        self._tried |= {notice.alarm.id for notice in digest.notices}
        self._failing_since_s = min(self._failing_since_s, now_s)
        pause_s = RETRY_SHARE * (now_s - self._failing_since_s)
        self._retry_s = now_s + min(max(pause_s, FIRST_RETRY_S), LONGEST_RETRY_S)

    async def _wait_until(self, when_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(None if when_s == math.inf else when_s - self._now_s()):
                await self._changed.wait()

    def _now_s(self) -> float:
        """Unix time, which a restart can go on from, but proof against steps of the clock."""
        return self._epoch_offset_s + time.monotonic()
