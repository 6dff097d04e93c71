"""A Modbus TCP server that can only be read, with one unit for each site.

It is not pymodbus's server, which by itself answers diagnostics and writes of file records, and
has no list of clients. Frames and exception codes are those of the Modbus Application Protocol.
"""

import asyncio
import math
import struct
import time
from contextlib import suppress
from enum import IntEnum
from ipaddress import ip_address

from drivers.modbus.registers import LARGEST_FLOAT32, ByteOrder
from service.errors import InputError
from service.outputs.points import Points, PointsOutput
from service.outputs.refusals import Refusals
from service.site import Site
from service.site.outputs import ModbusOutputTable

WORDS = (
    "heartbeat",
    "open_leaks",
    "health",
    "unacknowledged_alarms",
    "open_alarms",
    "monitoring",
    "detecting",
    "line_state",
    "leak_test",
    "leak_pipe_number",
)
FLOATS = (
    "leak_flow_m3s",
    "leak_position_m",
    "leak_position_low_m",
    "leak_position_high_m",
    "leak_volume_m3",
    "leak_latitude",
    "leak_longitude",
    "throughput_m3s",
    "imbalance_m3s",
    "threshold_m3s",
)
"""The register map: these follow ``WORDS``, two registers each. PLC programs rely on the order."""

READ_FUNCTIONS = (3, 4)
"""Holding and input registers are the same here, as some masters can read only one kind."""
MAX_READ = 125
MAX_PDU_BYTES = 253
MAX_CONNECTIONS = 64
_HEADER = struct.Struct(">HHHB")
"""Transaction, protocol (0), the length of what follows, unit."""


class Refusal(IntEnum):
    """Exception codes."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    NO_SUCH_UNIT = 11


def registers_of(points: Points, order: ByteOrder) -> bytes:
    """A unit's whole map, as it goes on the wire."""
    data = b"".join(min(int(getattr(points, name)), 0xFFFF).to_bytes(2) for name in WORDS)
    for name in FLOATS:
        number = getattr(points, name)
        packed = struct.pack(">f", number if abs(number) <= LARGEST_FLOAT32 else math.nan)
        data += bytes(packed["ABCD".index(letter)] for letter in order)
    return data


class ModbusServer:
    """Listens from ``start`` until ``stop``."""

    port: int

    def __init__(self, table: ModbusOutputTable) -> None:
        self._table = table
        self._units: dict[int, Points] = {}
        self._clients: dict[asyncio.StreamWriter, float] = {}
        """When each last asked."""
        self._refusals = Refusals()

    async def start(self) -> None:
        """Take the port, or raise ``InputError``."""
        host, port = self._table.host, self._table.port
        try:
            self._listener = await asyncio.start_server(self._serve, host, port)
        except OSError as error:
            mend = "choose another in [modbus_output]"
            if isinstance(error, PermissionError):
                mend += ", such as 5020, or let pipeleak use ports below 1024"
            raise InputError(
                f"cannot serve Modbus on {host} port {port} ({error}): {mend}"
            ) from None
        self.port = self._listener.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        """Release the port, and hang up."""
        self._listener.close()
        for client in self._clients:
            client.transport.abort()
        await self._listener.wait_closed()

    def retable(self, table: ModbusOutputTable) -> None:
        """Take a new byte order and list of clients, also for those that are connected."""
        self._table = table
        for client in self._clients:
            if not self._admits(client):
                client.transport.abort()

    def output(self, site: Site, unit: int) -> PointsOutput:
        """The unit answers while this output runs."""

        def show(points: Points | None) -> None:
            if points is None:
                self._units.pop(unit, None)
            else:
                self._units[unit] = points

        return PointsOutput(site, show)

    def _admits(self, client: asyncio.StreamWriter) -> bool:
        if (peer := client.get_extra_info("peername")) is None:
            return False
        address = ip_address(peer[0])
        if any(address in net for net in self._table.allow) or not self._table.allow:
            return True
        self._refusals.note(
            f"Modbus client {address} is refused: it is not in [modbus_output] allow"
        )
        return False

    async def _serve(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        try:
            if self._admits(client):
                self._make_room()
                self._clients[client] = time.monotonic()
                with suppress(asyncio.IncompleteReadError, OSError):
                    await self._answer_requests(reader, client)
        finally:
            self._clients.pop(client, None)
            client.transport.abort()

    def _make_room(self) -> None:
        """A PLC that loses power leaves its connection behind, so the quietest one gives way."""
        if len(self._clients) >= MAX_CONNECTIONS:
            quietest = min(self._clients, key=self._clients.__getitem__)
            del self._clients[quietest]
            quietest.transport.abort()

    async def _answer_requests(
        self, reader: asyncio.StreamReader, client: asyncio.StreamWriter
    ) -> None:
        while True:
            number, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
            if protocol != 0 or not 1 <= length - 1 <= MAX_PDU_BYTES:
                return
            reply = self._reply(unit, await reader.readexactly(length - 1))
            self._clients[client] = time.monotonic()
            client.write(_HEADER.pack(number, 0, len(reply) + 1, unit) + reply)
            await client.drain()
            # With requests waiting in the buffer, nothing above would let other tasks run.
            await asyncio.sleep(0)

    def _reply(self, unit: int, request: bytes) -> bytes:
        function = request[0]
        found = self._read(unit, request)
        if isinstance(found, Refusal):
            return bytes([function | 0x80, found])
        return bytes([function, len(found)]) + found

    def _read(self, unit: int, request: bytes) -> bytes | Refusal:
        if request[0] not in READ_FUNCTIONS:
            return Refusal.ILLEGAL_FUNCTION
        if unit not in self._units:
            return Refusal.NO_SUCH_UNIT
        first, count = int.from_bytes(request[1:3]), int.from_bytes(request[3:5])
        if len(request) != 5 or not 1 <= count <= MAX_READ:
            return Refusal.ILLEGAL_VALUE
        data = registers_of(self._units[unit], self._table.byte_order)[2 * first :][: 2 * count]
        return data if len(data) == 2 * count else Refusal.ILLEGAL_ADDRESS
