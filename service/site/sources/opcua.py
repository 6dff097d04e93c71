"""The table of an OPC UA server whose variables are subscribed to."""

from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, model_validator

from drivers.opcua.nodes import NodeAddress
from service.site.mqtt import unpadded
from service.site.sources.keys import Address, AddressKeys, Rate, RawRange, Timeout
from service.site.tables import KeyProblem, Name, Secret, SitePath, Table, quantity

PORT = 4840
STAMP_ERROR_S = 0.025
"""Allowed for the quickest way of a message to the computer, which ties the clocks together."""


def _url(text: str) -> str:
    if "@" in text:
        raise ValueError("a login is never written in the URL: use username and password")
    try:
        parts = urlsplit(text.strip())
        if parts.scheme == "opc.tcp" and (parts.hostname or "").encode("idna") and parts.port != 0:
            netloc = parts.netloc if parts.port else f"{parts.netloc.rstrip(':')}:{PORT}"
            return parts._replace(netloc=unpadded(netloc)).geturl()
    except ValueError:
        pass
    raise ValueError(f'give the server\'s endpoint, such as "opc.tcp://192.168.1.10:{PORT}"')


class OpcUaTable(Table):
    """``type = "opcua"``. The three files turn on signing and encryption."""

    SENSOR_KEYS: ClassVar = ("node_id", "raw_range")
    EXAMPLE: ClassVar = '"ns=2;s=Inlet.Flow"'

    id: Name
    type: Literal["opcua"]
    url: Annotated[str, AfterValidator(_url)]
    rate: Rate = 1.0
    deadband: Annotated[float, quantity("share", "0 %", "5 %")] = 0.0
    max_delay: Annotated[float, quantity("duration", "0.1 s", "1 h")] = 2.0
    timeout: Timeout = 5.0
    username: Name | None = None
    password: Secret | None = None
    certificate: SitePath | None = None
    key: SitePath | None = None
    key_password: Secret | None = None
    server_certificate: SitePath | None = None
    raw_range: RawRange | None = None

    @property
    def stamp_error_s(self) -> float:
        """How far a sample's stamp may be from the truth."""
        return STAMP_ERROR_S

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        if self.password and not self.username:
            raise KeyProblem("password", 'a password needs its user: add username = "NAME"')
        files = ("certificate", "key", "server_certificate")
        given = [key for key in (*files, "key_password") if getattr(self, key)]
        if given and (missing := [key for key in files if key not in given]):
            raise KeyProblem(given[0], f"a secure connection also needs {' and '.join(missing)}")
        return self

    def find(self, keys: AddressKeys) -> Address:
        """Where a sensor of this source is. Raises ``ValueError``."""
        node = NodeAddress.parse(keys.node_id or "")
        return Address(self.id, node, keys.raw_range or self.raw_range)
