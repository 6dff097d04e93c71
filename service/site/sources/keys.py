"""What the tables of all kinds of source are built from."""

import re
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from drivers.analog import AnalogInput
from drivers.loop import Span
from drivers.modbus.registers import ADDRESSES, ByteOrder, Format, Register, RegisterTable
from drivers.mqtt.payloads import TopicField
from drivers.opcua.nodes import NodeAddress
from drivers.smartdac.channels import Channel
from service.site.mqtt import Topic
from service.site.tables import Name, Table, lower, quantity
from service.site.units import parse_quantity

SLOWEST_HZ, FASTEST_HZ = 0.001, 1000.0
"""The slowest is a little below one sample in 15 minutes, which few write exactly in hertz."""


def _rate(given: object) -> float:
    if not isinstance(given, str | int | float):
        raise ValueError('write the rate in quotes, such as "10 Hz" or "every 15 min"')
    text = str(given).strip()
    if text.lower().startswith("every"):
        rate_hz = 1 / max(parse_quantity(text[len("every") :].strip(), "duration"), 1e-9)
    elif re.fullmatch(r"[\d.,]+ *(ms|s|sec|seconds?|min|minutes?|h)", text):
        raise ValueError(f'{given!r} is a duration: write "every {text}"')
    else:
        rate_hz = parse_quantity(text, "frequency")
    if rate_hz < SLOWEST_HZ:
        raise ValueError(f"{given!r} is below one sample in 15 min: check the number and its unit")
    if rate_hz > FASTEST_HZ:
        raise ValueError(f"{given!r} is above 1 kHz: check the number and its unit")
    return rate_hz


def _raw_range(given: object) -> object:
    match given:
        case [int() | float() as low, int() | float() as high] if bool not in map(type, given):
            if max(abs(low), abs(high)) < 1e12 and abs(high - low) > 1e-9:
                return given
    raise ValueError("give the device's two different numbers at 4 and 20 mA, such as [4, 20]")


def _address(number: int) -> int:
    for first, table in ((300001, "input"), (400001, "holding")):
        if first <= number < first + ADDRESSES:
            raise ValueError(
                f'{number} is a register number: write table = "{table}" and '
                f"address = {number - first}"
            )
    if not 0 <= number < ADDRESSES:
        raise ValueError(f"give the address as it is sent, from 0 to {ADDRESSES - 1}")
    return number


def _upper(given: object) -> object:
    return given.strip().upper() if isinstance(given, str) else given


Rate = Annotated[float, BeforeValidator(_rate)]
Timeout = Annotated[float, quantity("duration", "10 ms", "30 s")]
RawRange = Annotated[Span, BeforeValidator(_raw_range)]
Shunt = Annotated[float, quantity("resistance", "1 ohm", "500 ohm")]
TableKey = Annotated[RegisterTable, BeforeValidator(lower)]
FormatKey = Annotated[Format, BeforeValidator(lower)]
ByteOrderKey = Annotated[ByteOrder, BeforeValidator(_upper)]
Point = Register | AnalogInput | TopicField | Channel | NodeAddress


class AddressKeys(Table):
    """The keys of a ``[[sensor]]`` that are its source's business."""

    source: Name | None = None
    channel: Name | None = None
    address: Annotated[int, AfterValidator(_address)] | None = None
    table: TableKey | None = None
    format: FormatKey | None = None
    byte_order: ByteOrderKey | None = None
    topic: Topic | None = None
    field: Name | None = None
    node_id: str | None = None
    raw_range: RawRange | None = None
    shunt: Shunt | None = None


@dataclass(frozen=True)
class Address:
    """Where a sensor is read. Without ``raw_range`` the device gives the sensor's own unit."""

    source: str
    point: Point
    raw_range: Span | None
