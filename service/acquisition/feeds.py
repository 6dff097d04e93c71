"""Builds the drivers that a site file asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from drivers.daqmx import DaqmxSource
from drivers.loop import Scaling, Span
from drivers.modbus import gm10
from drivers.modbus.bus import Device
from drivers.modbus.client import SerialPort, TcpPort
from drivers.modbus.poller import ModbusSource
from drivers.modbus.registers import Register
from drivers.mqtt.changes import ChangesSource, SignsOfLife
from drivers.mqtt.stations import StationsSource
from drivers.smartdac.connection import Recorder
from drivers.smartdac.source import SmartdacSource
from drivers.source import Source, Stream
from service.errors import InputError
from service.site import Site
from service.site.brokers import broker_of
from service.site.sources import (
    Gm10Table,
    ModbusKeys,
    ModbusTable,
    NiTable,
    OpcUaTable,
    SmartdacTable,
    SourceTable,
    StationsTable,
)

SURVEY_HZ = 1.0
"""A survey reads a slower source this often, where the rate is ours to choose."""


@dataclass(frozen=True)
class Feed:
    """A source, with each of its channels' sensor and its raw numbers at 4 and 20 mA."""

    name: str
    source: Source
    columns: Sequence[int]
    raw_ranges: Sequence[Span]

    def columns_of(self, stream: Stream) -> list[int]:
        """The sensors of one of the source's streams."""
        return [self.columns[channel] for channel in stream.channels]

    def scaling(self, stream: Stream, readings: Sequence[Span]) -> Scaling:
        """``readings`` has, for every sensor of the site, the values wanted at 4 and 20 mA."""
        return Scaling(
            [self.raw_ranges[channel] for channel in stream.channels],
            [readings[column] for column in self.columns_of(stream)],
        )


def feeds_of(site: Site, *, surveying: bool = False) -> list[Feed]:
    """One for each ``[[source]]``, for the daemon or for a short look. Raises ``InputError``."""
    if not site.sources:
        raise InputError(
            f"{site.path}: there is no [[source]], so the sensors cannot be read: "
            "add one, as in the files that `pipeleak init` writes"
        )
    feeds = []
    for table in site.sources:
        columns, points, raw_ranges = [], [], []
        for column, sensor in enumerate(site.sensors):
            if sensor.address is not None and sensor.address.source == table.id:
                columns.append(column)
                points.append(sensor.address.point)
                raw_ranges.append(sensor.address.raw_range or sensor.range)
        source = _source(
            table, points, raw_ranges, f"{site.path}, [[source]] {table.id!r}", surveying
        )
        feeds.append(Feed(table.id, source, columns, raw_ranges))
    return feeds


def modbus_device(table: ModbusKeys) -> Device:
    """The device that a table names."""
    port: TcpPort | SerialPort
    if table.host is not None:
        port = TcpPort(table.host, table.port, table.framing == "rtu")
    else:
        port = SerialPort(table.serial_port or "", table.baud_rate, table.parity, table.stop_bits)
    return Device(port, table.device_id, table.timeout)


def _source(
    table: SourceTable, points: list[Any], raw_ranges: list[Span], place: str, surveying: bool
) -> Source:
    rate_hz = max(table.rate, SURVEY_HZ) if surveying else table.rate
    match table:
        case ModbusTable() | Gm10Table():
            return _modbus_source(table, points, rate_hz)
        case SmartdacTable():
            return SmartdacSource(_recorder(table, place), points, rate_hz, table.max_delay)
        case NiTable():
            if not find_spec("nidaqmx") or (table.server and not find_spec("grpc")):
                raise InputError(f"{place}: NI cards need an extra: pip install 'pipeleak[ni]'")
            settings = table.terminals, table.server, table.adc_timing
            return DaqmxSource(points, rate_hz, *settings, visitor=surveying)
        case OpcUaTable():
            if not find_spec("asyncua"):
                raise InputError(f"{place}: OPC UA needs an extra: pip install 'pipeleak[opcua]'")
            from service.acquisition.opcua import opcua_source

            return opcua_source(table, points, raw_ranges, rate_hz, place)
        case StationsTable():
            broker, timing = broker_of(table, place), (table.max_delay, table.time_field)
            if table.by_exception:
                signs = SignsOfLife(table.heartbeat, table.status_topic)
                return ChangesSource(broker, points, rate_hz, *timing, signs)
            return StationsSource(broker, points, table.rate, *timing)


def _modbus_source(table: ModbusKeys, registers: list[Register], rate_hz: float) -> Source:
    absent_status = None
    if isinstance(table, Gm10Table) and table.status_byte is None:
        absent_status = table.status_address + gm10.ABSENT
    device, merge = modbus_device(table), table.merge_reads
    return ModbusSource(device, registers, rate_hz, merge=merge, absent_status=absent_status)


def _recorder(table: SmartdacTable, place: str) -> Recorder:
    password = table.password.reveal() if table.password else None
    # A semicolon or a line end would begin another command, which might change the recorder.
    for key, word in (("username", table.username), ("password", password)):
        if word and (set(word) & set(",;") or not (word.isascii() and word.isprintable())):
            raise InputError(
                f"{place}, {key}: a recorder's login is plain ASCII, without commas or semicolons"
            )
    return Recorder(table.host, table.port, table.timeout, table.username, password)
