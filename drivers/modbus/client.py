"""One open connection. pymodbus makes and reads its frames; this sends them, and waits.

pymodbus's own clients would add a lock, retries and reconnection, which the bus has already. They
take twice as long over a request, and do not say why a connection could not be made.
"""

import asyncio
import logging
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest
from pymodbus.transport.serialtransport import create_serial_connection

from drivers.modbus.plan import Words

_REQUESTS = {"holding": ReadHoldingRegistersRequest, "input": ReadInputRegistersRequest}
_EXCEPTION_BIT = 0x80
"""Set in the function code of a refusal."""

# pymodbus logs every frame that it skips with a dump; a Link reports each problem once.
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class TcpPort:
    """Modbus TCP or, with ``rtu``, RTU frames that a gateway passes on to its serial line."""

    host: str
    port: int
    rtu: bool = False

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True)
class SerialPort:
    """Modbus RTU, with eight data bits."""

    name: str
    baud_rate: int
    parity: Literal["none", "even", "odd"]
    stop_bits: int
    rtu: ClassVar = True

    def __str__(self) -> str:
        return self.name


class Client(asyncio.Protocol):
    """One request at a time. Whatever does not answer that request is ignored."""

    _transport: asyncio.Transport

    def __init__(self, rtu: bool) -> None:
        self.connected = True
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(is_server=False))
        self._loop = asyncio.get_running_loop()
        self._transaction, self._received = 0, b""
        self._awaited: tuple[ModbusPDU, asyncio.Future[ModbusPDU | None]] | None = None

    @classmethod
    async def open(cls, port: TcpPort | SerialPort) -> Self:
        """Raises whatever the socket or the serial port does."""
        client, loop = cls(port.rtu), asyncio.get_running_loop()
        if isinstance(port, TcpPort):
            opening = loop.create_connection(lambda: client, port.host, port.port)
            client._transport, _ = await opening
        else:
            client._transport, _ = await create_serial_connection(
                loop,
                lambda: client,
                port.name,
                baudrate=port.baud_rate,
                bytesize=8,
                parity=port.parity[0].upper(),
                stopbits=port.stop_bits,
            )
        return client

    async def read(self, device_id: int, words: Words, timeout_s: float) -> ModbusPDU | None:
        """The device's answer; None if none came in time, or the connection ended."""
        if not self.connected:
            return None
        self._transaction = self._framer.next_transaction_id(self._transaction)
        request = _REQUESTS[words.table](
            device_id, self._transaction, address=words.address, count=words.width
        )
        answer: asyncio.Future[ModbusPDU | None] = self._loop.create_future()
        self._awaited, self._received = (request, answer), b""
        timer = self._loop.call_later(timeout_s, self._settle, None)
        try:
            self._transport.write(self._framer.buildFrame(request))
            return await answer
        finally:
            self._awaited = None
            timer.cancel()

    def close(self) -> None:
        """Drop the connection."""
        self._transport.abort()
        self.connection_lost(None)

    def data_received(self, data: bytes) -> None:
        """A frame may come in pieces, and behind others."""
        self._received += data
        while self._awaited and self._received:
            request, _ = self._awaited
            try:
                used, answer = self._framer.handleFrame(
                    self._received, request.dev_id, request.transaction_id
                )
            except ModbusException:
                used, answer = len(self._received), None
            self._received = self._received[used:]
            if answer is None:
                break
            if answer.function_code & ~_EXCEPTION_BIT == request.function_code:
                self._settle(answer)
        if len(self._received) > self._framer.MAX_SIZE:
            self._received = b""

    def connection_lost(self, exc: Exception | None) -> None:
        """No answer will come."""
        self.connected = False
        self._settle(None)

    def _settle(self, outcome: ModbusPDU | None) -> None:
        if self._awaited:
            (_, answer), self._awaited = self._awaited, None
            if not answer.cancelled():
                answer.set_result(outcome)
