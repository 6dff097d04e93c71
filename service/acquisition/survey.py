"""A short look at every sensor as its source gives it, for commissioning."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from drivers.loop import LOOP_MA, rescale
from drivers.modbus.bus import Bus, Device, RefusedError, shared_bus
from drivers.modbus.plan import Words
from drivers.modbus.registers import ADDRESSES, ByteOrder, Register
from drivers.source import Flags, Floats, Link, LinkError, Samples
from drivers.tasks import keep_reading
from service.acquisition.feeds import Feed, feeds_of, modbus_device
from service.site import Site, SiteSensor
from service.site.sources import ModbusKeys

FIRST_ANSWER_S, LATEST_ANSWER_S = 20.0, 150.0
"""How long to wait for a source to give a sample or a problem: usually, and with a long delay."""


@dataclass(frozen=True)
class Alternative:
    """What a Modbus sensor would read at a neighbouring address, or in another byte order."""

    address: int
    byte_order: ByteOrder
    raw: float
    milliamps: float
    value: float


@dataclass(frozen=True)
class SensorSurvey:
    """One sensor's samples, not aligned with any other's. ``value`` is in the sensor's unit."""

    time_s: Floats
    raw: Floats
    milliamps: Floats
    value: Floats
    quality: Flags
    alternatives: tuple[Alternative, ...]

    @property
    def update_rate_hz(self) -> float | None:
        """How often the number really changed, which may be less often than it was read."""
        read = np.isfinite(self.raw)
        changed_s = self.time_s[read][1:][np.diff(self.raw[read]) != 0]
        if len(changed_s) < 2:
            return None
        return float((len(changed_s) - 1) / (changed_s[-1] - changed_s[0]))


@dataclass(frozen=True)
class Survey:
    """``sensors`` is in the order of the site's."""

    links: tuple[Link, ...]
    sensors: tuple[SensorSurvey, ...]


async def survey(site: Site, seconds: float) -> Survey:
    """Read each source for so long after its first answer. Raises ``InputError``."""
    feeds = feeds_of(site, surveying=True)
    links = tuple(Link(feed.name, site.id) for feed in feeds)
    found: dict[int, SensorSurvey] = {}
    for columns in await asyncio.gather(
        *(_survey_feed(site, feed, link, seconds) for feed, link in zip(feeds, links, strict=True))
    ):
        found |= columns
    for table, feed in zip(site.sources, feeds, strict=True):
        if isinstance(table, ModbusKeys):
            device = modbus_device(table)
            with suppress(LinkError), shared_bus(device) as bus:
                for column in feed.columns:
                    others = await _alternatives(bus, device, site.sensors[column])
                    found[column] = replace(found[column], alternatives=others)
    return Survey(links, tuple(found[column] for column in range(len(site.sensors))))


async def _survey_feed(
    site: Site, feed: Feed, link: Link, seconds: float
) -> dict[int, SensorSurvey]:
    streams = feed.source.streams
    heard: list[list[Samples]] = [[] for _ in streams]
    answered = asyncio.Event()

    def deliver(stream: int, samples: Samples) -> None:
        heard[stream].append(samples)
        if all(heard):
            answered.set()

    reading = asyncio.create_task(keep_reading(feed.source, link, deliver, answered.set))
    waiting = asyncio.create_task(answered.wait())
    try:
        delay_s = max(stream.delay_s for stream in streams)
        for _ in range(round(min(max(FIRST_ANSWER_S, delay_s + 2), LATEST_ANSWER_S))):
            await asyncio.wait([waiting], timeout=1.0)
            if answered.is_set() or (link.connected and link.problem):
                break
        await asyncio.sleep(seconds)
    finally:
        reading.cancel()
        waiting.cancel()
        await asyncio.gather(reading, waiting, return_exceptions=True)
    found = {}
    for stream, blocks in zip(streams, heard, strict=True):
        raw = Samples.joined(Samples.missing(np.empty(0), len(stream.channels)), *blocks)
        scaling = feed.scaling(stream, [sensor.range for sensor in site.sensors])
        milliamps, (time_s, value, quality) = scaling.milliamps(raw.values), scaling.apply(raw)
        for at, column in enumerate(feed.columns_of(stream)):
            found[column] = SensorSurvey(
                time_s, raw.values[:, at], milliamps[:, at], value[:, at], quality[:, at], ()
            )
    return found


async def _alternatives(bus: Bus, device: Device, sensor: SiteSensor) -> tuple[Alternative, ...]:
    if sensor.address is None or not isinstance(register := sensor.address.point, Register):
        return ()
    raw_range = sensor.address.raw_range or sensor.range
    orders: Sequence[ByteOrder] = get_args(ByteOrder)
    if register.width == 1:
        orders = register.byte_order, "BADC" if register.byte_order in ("ABCD", "CDAB") else "ABCD"
    found = []
    for address in (register.address, register.address - 1, register.address + 1):
        if not 0 <= address <= ADDRESSES - register.width:
            continue
        try:
            reply = await bus.read(device, Words(register.table, address, register.width))
        except RefusedError:
            continue
        for order in orders:
            if (address, order) != (register.address, register.byte_order):
                raw = replace(register, byte_order=order).decode(reply.words)
                scaled = (rescale(raw, raw_range, span) for span in (LOOP_MA, sensor.range))
                found.append(Alternative(address, order, raw, *scaled))
    return tuple(found)
