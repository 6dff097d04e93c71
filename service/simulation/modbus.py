"""Serve a live plant's readings as a Modbus TCP device would."""

import math
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.loop import FAILED_LOW_MA, LOOP_MA, Span, rescale
from drivers.modbus.gm10 import ABSENT, STATUSES, channel_register
from drivers.modbus.registers import ADDRESSES, Register
from drivers.smartdac import channels as recorder
from drivers.source import Quality
from service.errors import InputError
from service.simulation.live import LivePlant
from service.site import Site, SiteSensor
from service.site.sources import Gm10Table, ModbusKeys

FAILED_HIGH_MA = 21.0
TABLES = {3: "holding", 4: "input"}
"""By function code."""
CHANNELS_PER_DEVICE = 10 * recorder.CHANNELS_PER_SLOT


@dataclass(frozen=True)
class Channel:
    """Where one sensor is served; ``raw_range`` holds the numbers at 4 and 20 mA."""

    column: int
    sensor: SiteSensor
    register: Register
    raw_range: Span

    def words(self, value: float) -> dict[int, int]:
        """By address, what the device holds for a value in a block's units."""
        reading = self.sensor.from_si(value)
        raw = rescale(reading, self.sensor.range, self.raw_range)
        words = dict(enumerate(self.register.encode(raw), start=self.register.address))
        if status := self.register.status:
            milliamps = rescale(reading, self.sensor.range, LOOP_MA)
            quality = Quality.GOOD
            if math.isnan(milliamps):
                quality = Quality.MISSING
            elif not FAILED_LOW_MA < milliamps < FAILED_HIGH_MA:
                quality = Quality.OPEN_LOOP if milliamps < LOOP_MA[0] else Quality.OUT_OF_RANGE
            words[status.address] = status.encode(quality)
        return words


@dataclass(frozen=True)
class Device:
    """One Modbus source of a site or, without ``source``, a GM10 for sensors that have none."""

    source: ModbusKeys | None
    channels: Sequence[Channel]

    def idle_words(self) -> dict[int, int]:
        """By input address: a GM10 shows Skip for a channel that it lacks, and clients look."""
        if (status := self.channels[0].register.status) is None:
            return {}
        first = self.source.status_address if isinstance(self.source, Gm10Table) else STATUSES
        return {first + ABSENT: status.encode(Quality.MISSING)}


def gm10_channel(index: int) -> str:
    """The name of a simulated GM10's channel, counting from zero through its slots.

    It fills each slot's whole register map, where ``init`` assumes modules of ten channels. Site
    files hold the numbers of both, so neither can change.
    """
    place = index % CHANNELS_PER_DEVICE
    return str(recorder.Channel.of_main_unit(place, recorder.CHANNELS_PER_SLOT))


def devices(site: Site) -> list[Device]:
    """The site's own register maps. Other sensors fill GM10 channels from 0001, in their units."""
    mapped: dict[str, list[Channel]] = {}
    spare: list[Channel] = []
    for column, sensor in enumerate(site.sensors):
        address = sensor.address
        if address and isinstance(address.point, Register):
            channel = Channel(column, sensor, address.point, address.raw_range or sensor.range)
            mapped.setdefault(address.source, []).append(channel)
        else:
            register = channel_register(gm10_channel(len(spare)))
            spare.append(Channel(column, sensor, register, sensor.range))
    own = [Device(s, mapped[s.id]) for s in site.sources if isinstance(s, ModbusKeys)]
    firsts = range(0, len(spare), CHANNELS_PER_DEVICE)
    return own + [Device(None, spare[first : first + CHANNELS_PER_DEVICE]) for first in firsts]


@asynccontextmanager
async def serving(
    live: LivePlant, units: Sequence[Device], host: str, port: int
) -> AsyncIterator[int]:
    """Serve devices on one port, read-only, and give that port. Port 0 takes a free one."""
    by_id: dict[int, list[Device]] = {}
    for unit in units:
        by_id.setdefault(unit.source.device_id if unit.source else 1, []).append(unit)
    simulated = [_simulated(live, device_id, alike) for device_id, alike in by_id.items()]
    server = ModbusTcpServer(simulated, address=(host, port))
    try:
        await server.serve_forever(background=True)
    except (OSError, RuntimeError):
        raise InputError(
            f"cannot serve Modbus on {host}:{port}: give a --port that is free and above 1023, "
            "and a --host that is an address of this computer"
        ) from None
    try:
        yield server.transport.sockets[0].getsockname()[1]  # type: ignore[attr-defined]
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


def _simulated(live: LivePlant, device_id: int, units: Sequence[Device]) -> SimDevice:
    channels = [channel for unit in units for channel in unit.channels]
    idle = {address: word for unit in units for address, word in unit.idle_words().items()}
    registers = [channel.register for channel in channels]
    last = max(max(r.address + r.width, r.status.address if r.status else 0) for r in registers)

    async def answer(
        function: int, start: int, address: int, count: int, held: list[int], written: object
    ) -> ExcCodes | None:
        if function not in TABLES:
            return ExcCodes.ILLEGAL_FUNCTION
        readings = live.readings()
        words = dict(idle) if TABLES[function] == "input" else {}
        for channel in channels:
            if channel.register.table == TABLES[function]:
                words |= channel.words(float(readings[channel.column]))
        for place in range(address, address + count):
            held[place - start] = words.get(place, 0)
        return None

    # Room past the last register lets a client with an address slightly off read something.
    block = SimData(0, count=min(last + 125, ADDRESSES - 1), datatype=DataType.REGISTERS)
    return SimDevice(device_id, [block], action=answer)
