"""The connection to Modbus devices, shared by all who read through it.

A serial port can be opened only once, however many devices hang on it. A gateway may accept one
TCP client and a recorder a few, however many devices and sites they serve.
"""

import asyncio
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from pymodbus.pdu import ModbusPDU

from drivers.clock import now
from drivers.modbus.client import Client, SerialPort, TcpPort
from drivers.modbus.plan import Words
from drivers.source import LinkError, why_not_connected

SILENCES_BEFORE_CLOSING = 2
"""One device's silence is no reason to drop a shared connection. Two in a row may be its own."""
_TARGET_SILENT = 11
_REFUSALS = {
    1: "it has no such table: try the other of holding and input",
    2: "it has no such address: addresses count from 0, so register 40001 is "
    'address 0 of table "holding", and 30001 is address 0 of "input"',
    3: "it does not accept that count: check the format",
    4: "it reports a failure of its own",
    6: "it is busy: lower the rate",
    10: "the gateway has no path to it: check device_id",
}


@dataclass(frozen=True)
class Device:
    """One Modbus server, and how long it may take to answer."""

    port: TcpPort | SerialPort
    id: int
    timeout_s: float


class Reply(NamedTuple):
    """The words, and the middle of the exchange that brought them."""

    words: Sequence[int]
    time_s: float


class RefusedError(Exception):
    """The device answered, but not with the words. ``code`` is its Modbus exception, if any."""

    def __init__(self, words: Words, why: str, code: int | None = None) -> None:
        super().__init__(f"reading {words.width} from {words.table} address {words.address}: {why}")
        self.code = code


class UnansweredError(LinkError):
    """The request went out, and nothing that answers it came back."""


_quiet_until_s: dict[Hashable, float] = {}
"""By port and device. An RTU reply does not name its request, so a late one must find none,
whichever source asks next and even if the port has been opened anew."""


class Bus:
    """One request at a time. It connects when it has to."""

    def __init__(self, port: TcpPort | SerialPort) -> None:
        self.users = 0
        self._port = port
        self._client: Client | None = None
        self._turn = asyncio.Lock()
        self._silences = 0

    async def read(self, device: Device, words: Words) -> Reply:
        """Raises ``RefusedError``, or ``LinkError`` when there is no answer."""
        while True:
            async with self._turn:
                if (wait_s := _quiet_until_s.get((self._port, device.id), 0.0) - now()) <= 0:
                    answer, time_s = await self._exchange(device, words)
                    break
            # A late reply is still to be feared. Meanwhile other devices may use the line.
            await asyncio.sleep(wait_s)
        if answer.isError():
            code = answer.exception_code
            if code == _TARGET_SILENT:
                raise UnansweredError(
                    f"device {device.id} does not answer the gateway at {self._port}: "
                    "check device_id and the wiring"
                )
            raise RefusedError(words, _REFUSALS.get(code, f"it answers exception {code}"), code)
        if len(answer.registers) != words.width:
            raise RefusedError(words, f"the device sent {len(answer.registers)} instead")
        return Reply(answer.registers, time_s)

    def close(self) -> None:
        """Drop the connection."""
        if self._client is not None:
            self._client.close()
            self._client, self._silences = None, 0

    async def _exchange(self, device: Device, words: Words) -> tuple[ModbusPDU, float]:
        """The answer, and the middle of the time that it took."""
        client = self._client
        if client is None or not client.connected:
            client = await self._connect(device)
        if isinstance(self._port, SerialPort):
            # RTU frames are told apart by 3.5 silent characters of 11 bits.
            await asyncio.sleep(max(3.5 * 11 / self._port.baud_rate, 0.00175))
        asked_s = now()
        answer = await client.read(device.id, words, device.timeout_s)
        if answer is None:
            raise self._unanswered(device, lost=not client.connected)
        self._silences = 0
        return answer, (asked_s + now()) / 2

    def _unanswered(self, device: Device, *, lost: bool) -> UnansweredError:
        if self._port.rtu:
            _quiet_until_s[self._port, device.id] = now() + device.timeout_s
        if lost:
            self.close()
            return UnansweredError(f"the connection to {self._port} was lost")
        if isinstance(self._port, SerialPort):
            suspects = "baud_rate, parity, the wiring"
        else:
            suspects = "framing, the number of its other clients"
            self._silences += 1
            if self._silences >= SILENCES_BEFORE_CLOSING:
                self.close()
        return UnansweredError(
            f"device {device.id} at {self._port} gave no valid answer within "
            f"{device.timeout_s:g} s: check device_id, {suspects} and timeout"
        )

    async def _connect(self, device: Device) -> Client:
        self.close()
        try:
            async with asyncio.timeout(device.timeout_s):
                self._client = await Client.open(self._port)
        except Exception as error:
            raise LinkError(_cannot_open(self._port, error)) from None
        return self._client


def _cannot_open(port: TcpPort | SerialPort, error: Exception) -> str:
    why = why_not_connected(error)
    if isinstance(port, TcpPort):
        return f"cannot connect to {port} ({why}): check host, port and that Modbus is switched on"
    return (
        f"cannot open {port} ({why}): check serial_port, this user's right to it, and that "
        "nothing else has it open or uses it with other settings"
    )


_buses: dict[Hashable, Bus] = {}


@contextmanager
def shared_bus(device: Device) -> Iterator[Bus]:
    """The bus of a device; it is closed when its last user leaves."""
    key = asyncio.get_running_loop(), device.port
    bus = _buses.setdefault(key, Bus(device.port))
    bus.users += 1
    try:
        yield bus
    finally:
        bus.users -= 1
        if not bus.users:
            _buses.pop(key).close()
