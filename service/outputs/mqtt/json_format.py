"""JSON on ``PREFIX/SITE/alarm``, ``/estimate`` and ``/status``. It subscribes to nothing."""

import asyncio
import json
from collections.abc import Sequence
from datetime import timedelta
from typing import ClassVar, NoReturn

from drivers.mqtt.connection import Connection, DeniedError, Will
from drivers.tasks import together
from service.formatting import iso_8601
from service.messages import Leak
from service.outputs.mqtt.news import News
from service.site.mqtt import MqttTable

DENIED_PAUSE_S = 2.0


class JsonFormat:
    """A topic that the broker denies is reported and tried again; the others go on."""

    KEEPS_WILL: ClassVar[bool] = False

    def __init__(self, site: str, table: MqttTable, news: News) -> None:
        self._site, self._news = site, news
        self._root = f"{table.prefix}/{site}"
        self.subscriptions: Sequence[str] = ()
        self._interval_s = table.interval
        self._status_lasts = timedelta(seconds=table.interval + 1.5 * table.keepalive)
        self._denials: dict[str, str] = {}

    def will(self, session: int) -> Will:
        """The retained status of a dead daemon."""
        offline = json.dumps({"site": self._site, "online": False}, separators=(",", ":"))
        return Will(f"{self._root}/status", offline.encode(), qos=1, retain=True)

    def estimate(self, leak: Leak) -> None:
        """Queue it for ``/estimate``."""
        self._news.add_estimate(leak)

    async def serve(self, connection: Connection, session: int) -> None:
        """Publish for as long as the connection stands."""
        self._denials.clear()
        self._news.link.report(True)
        await together(
            self._alarms(connection), self._status(connection), self._estimates(connection)
        )

    async def _alarms(self, connection: Connection) -> NoReturn:
        while True:
            message = await self._news.outbox.oldest()
            if await self._send(connection, "alarm", message.model_dump_json()):
                self._news.alarm_sent(message)
            else:
                await asyncio.sleep(DENIED_PAUSE_S)

    async def _status(self, connection: Connection) -> NoReturn:
        while True:
            status = self._news.status()
            # A broker that restarts after the daemon died has the status but not the will.
            expires_at = iso_8601(status.time + self._status_lasts)
            payload = f'{status.model_dump_json()[:-1]},"expires_at":"{expires_at}"}}'
            await self._send(connection, "status", payload, retain=True)
            await self._news.status_due(self._interval_s)

    async def _estimates(self, connection: Connection) -> NoReturn:
        while True:
            leak = await self._news.next_estimate()
            try:
                await connection.publish(f"{self._root}/estimate", leak.model_dump_json())
            except DeniedError:
                self._news.link.dropped += 1

    async def _send(
        self, connection: Connection, level: str, payload: str, *, retain: bool = False
    ) -> bool:
        try:
            await connection.send(f"{self._root}/{level}", payload, retain=retain)
            self._denials.pop(level, None)
        except DeniedError as error:
            self._denials[level] = str(error)
        self._news.link.report(True, min(self._denials.values(), default=None))
        return level not in self._denials
