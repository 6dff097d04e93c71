"""The table of an NI-DAQmx card."""

import re
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator

from drivers.analog import AdcTiming, AnalogInput, Terminals
from service.site.mqtt import unpadded
from service.site.sources.keys import Address, AddressKeys, Rate, Shunt
from service.site.tables import Name, Table, lower

NI_STAMP_ERROR_S = 0.02
"""Allowed for the way from a card to the computer, whose clock its samples are tied to."""


def _server(address: str) -> str:
    parts = re.fullmatch(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", address)
    if not parts or not 0 < int(parts[1]) < 65536:
        raise ValueError('give the NI gRPC Device Server as "HOST:PORT"; its usual port is 31763')
    return unpadded(address)


class NiTable(Table):
    """``type = "ni"``: an NI-DAQmx card, in this computer or behind a gRPC server."""

    SENSOR_KEYS: ClassVar = ("channel", "shunt")
    EXAMPLE: ClassVar = '"Dev1/ai0"'

    id: Name
    type: Literal["ni"]
    rate: Rate = 100.0
    shunt: Shunt | None = None
    terminals: Annotated[Terminals, BeforeValidator(lower)] | None = None
    adc_timing: Annotated[AdcTiming, BeforeValidator(lower)] | None = None
    server: Annotated[Name, AfterValidator(_server)] | None = None

    @property
    def stamp_error_s(self) -> float:
        """How far a sample's stamp may be from the truth."""
        return NI_STAMP_ERROR_S + 0.5 / self.rate

    def find(self, keys: AddressKeys) -> Address:
        """Where a sensor of this source is. Raises ``ValueError``."""
        if not re.fullmatch(r"/?[^/,:]+/ai[0-9]+", keys.channel or "", re.IGNORECASE):
            raise ValueError('give one analogue input with its device, such as "Dev1/ai0"')
        point = AnalogInput((keys.channel or "").lstrip("/"), keys.shunt or self.shunt)
        return Address(self.id, point, point.raw_range)
