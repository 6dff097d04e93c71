"""Keeps one site connected to its broker.

Each site has a connection of its own, because a connection has only one will.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import aiomqtt

from drivers.clock import now
from drivers.mqtt.connection import Broker, Connection, Connector, Will
from drivers.source import Link, LinkError
from drivers.tasks import Backoff, together
from service.errors import InputError
from service.messages import AlarmMessage, Leak
from service.outputs.mqtt.json_format import JsonFormat
from service.outputs.mqtt.news import Format, News
from service.outputs.mqtt.trial import largest_message_bytes, obstacle
from service.outputs.outbox import Transaction
from service.outputs.protocol import Origin, Output
from service.site import Site
from service.site.brokers import broker_of
from service.site.mqtt import MqttTable

GOODBYE_S = 1.0
STEADY_AFTER_S = 10.0
"""Two daemons with one client id throw each other off; shorter stays do not reset the pause."""


class Publisher(Output):
    """Raises ``InputError`` if a secret or a certificate cannot be read."""

    def __init__(self, site: Site) -> None:
        table, broker = _broker(site)
        self._broker, self._largest_bytes = broker, largest_message_bytes(site)
        self.link = Link(str(broker), site.id)
        self._news = News(self.link)
        self.outbox = self._news.outbox
        self._format: Format
        if table.format == "json":
            self._format = JsonFormat(site.id, table, self._news)
            client_id = f"{table.prefix.replace('/', '-')}-{site.id}"
        else:
            from service.outputs.mqtt.sparkplug.edge_node import EdgeNode

            self._format = EdgeNode(site.id, table, self._news)
            client_id = f"{table.group}-{site.id}"
        self._connector = Connector(broker, table.client_id or client_id, self._next_will)

    @property
    def dropped(self) -> int:
        """Estimates that were not published."""
        return self.link.dropped

    @property
    def sending(self) -> bool:
        """Whether alarms are waiting for a broker that is there."""
        return bool(self.outbox) and self.link.connected

    def open(self, origin: Origin) -> None:
        """Begin with the messages that the broker had not acknowledged."""
        self._news.status = origin.status
        self.outbox.open(origin.store, origin.remembered.outbox)

    def alarms(self, messages: Sequence[AlarmMessage], transaction: Transaction) -> None:
        """Keep the messages until the broker has them."""
        self.outbox.add(messages, transaction)

    def estimate(self, leak: Leak) -> None:
        """Publish a leak's estimate, unless a newer one comes first."""
        self._format.estimate(leak)

    def status_changed(self) -> None:
        """Publish the status soon, without waiting for the interval."""
        self._news.status_changed()

    async def run(self) -> NoReturn:
        """Publish until cancelled, and then say that the site is offline."""
        backoff = Backoff(self.link)
        while True:
            began_s = now()
            try:
                await self._stay_connected()
            except Exception as error:
                if self.link.connected and now() - began_s > STEADY_AFTER_S:
                    backoff.reset()
                self.link.fail(error)
            else:
                backoff.reset()
            self._news.drop_estimates()
            await asyncio.sleep(backoff.next_pause_s())

    def _next_will(self) -> Will:
        return self._format.will(self._connector.connects_sent)

    async def _stay_connected(self) -> None:
        async with self._connector.connect() as connection:
            session = self._connector.connects_sent - 1
            try:
                await together(connection.lost(), self._format.serve(connection, session))
            except asyncio.CancelledError:
                await self._say_goodbye(connection, session)
                raise
            await self._say_goodbye(connection, session)

    async def _say_goodbye(self, connection: Connection, session: int) -> None:
        """Where this fails the connection is cut, and the broker says the same as the will."""
        will = self._format.will(session)
        with suppress(TimeoutError, LinkError, aiomqtt.MqttError):
            async with asyncio.timeout(GOODBYE_S):
                await connection.publish(*will)
                await connection.leave(keep_will=self._format.KEEPS_WILL)

    async def obstacle(self) -> str | None:
        """Try the broker as ``run`` would use it, but under another client id."""
        # Should this will get out, a Sparkplug host ignores it for the number of its session.
        will = self._format.will(-1)
        return await obstacle(self._broker, will, self._format.subscriptions, self._largest_bytes)


async def probe(site: Site) -> str | None:
    """What stands between a site and its broker, if anything. Nothing is published."""
    return await Publisher(site).obstacle()


def _broker(site: Site) -> tuple[MqttTable, Broker]:
    if site.mqtt is None:
        raise InputError(f"{site.path}: there is no [mqtt] table: add one, with the broker's host")
    return site.mqtt, broker_of(site.mqtt, f"{site.path}, [mqtt]")
