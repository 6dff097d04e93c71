"""The table of a Yokogawa recorder that is read through its command port."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import model_validator

from drivers.smartdac.channels import PORT, Channel
from service.site.mqtt import Host, Port
from service.site.sources.keys import Address, AddressKeys, Rate, RawRange, Timeout
from service.site.tables import KeyProblem, Name, Secret, Table, quantity

STAMP_ERROR_S = 0.025
"""Allowed for the quickest way of a scan to the computer, which ties the two clocks together."""


class SmartdacTable(Table):
    """``type = "smartdac"``: a GM10, GX or GP, in its own protocol."""

    SENSOR_KEYS: ClassVar = ("channel", "raw_range")
    EXAMPLE: ClassVar = '"0001"'

    id: Name
    type: Literal["smartdac"]
    host: Host
    port: Port = PORT
    rate: Rate = 10.0
    timeout: Timeout = 2.0
    max_delay: Annotated[float, quantity("duration", "0.1 s", "10 min")] = 30.0
    username: Name | None = None
    password: Secret | None = None
    raw_range: RawRange | None = None

    @property
    def stamp_error_s(self) -> float:
        """How far a sample's stamp may be from the truth."""
        return STAMP_ERROR_S

    @model_validator(mode="after")
    def _login_is_whole(self) -> Self:
        if (self.username is None) != (self.password is None):
            key = "username" if self.username else "password"
            raise KeyProblem(key, "a login takes both username and password: add the other")
        return self

    def find(self, keys: AddressKeys) -> Address:
        """Where a sensor of this source is. Raises ``ValueError``."""
        return Address(self.id, Channel.named(keys.channel or ""), keys.raw_range or self.raw_range)
