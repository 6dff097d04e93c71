"""The ``[[notify]]``, ``[modbus_output]`` and ``[opcua_output]`` tables."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from service.site.mqtt import Host
from service.site.serving import LOOPBACK, ListeningPort, is_loopback
from service.site.sources.keys import ByteOrderKey
from service.site.tables import KeyProblem, Name, Secret, SitePath, Table, lower, quantity

Priority = Literal["high", "medium", "low"]


class NotifyTable(Table):
    """One recipient. ``url`` is an Apprise address, and those hold passwords and tokens."""

    id: Name
    url: Secret
    priority: Annotated[Priority, BeforeValidator(lower)] = "medium"
    after: Annotated[float, quantity("duration", "0 s", "168 h")] = 0.0
    repeat: Annotated[float, quantity("duration", "1 min", "168 h")] | None = None


def _distinct(recipients: tuple[NotifyTable, ...]) -> tuple[NotifyTable, ...]:
    ids = [recipient.id for recipient in recipients]
    for index, name in enumerate(ids):
        if name in ids[:index]:
            raise KeyProblem((index, "id"), "another recipient has this id: rename one")
    return recipients


Recipients = Annotated[tuple[NotifyTable, ...], AfterValidator(_distinct)]


def _clients(given: object) -> tuple[IPv4Network | IPv6Network, ...]:
    networks = []
    for entry in given if isinstance(given, list) else [given]:
        try:
            networks.append(ip_network(str(entry).strip()))
        except ValueError:
            raise ValueError(
                f'{str(entry)[:60]!r} is neither an address nor a network: write "192.168.1.20" '
                'or "192.168.1.0/24", without names or leading zeros'
            ) from None
    if not networks:
        raise ValueError("an empty list would let no one in: add the address of each client")
    return tuple(networks)


class ModbusOutputTable(Table):
    """``device_id`` is the site's own. The other keys are the server's, and a daemon has one."""

    device_id: Annotated[int, Field(ge=1, le=255)] = 1
    host: Host = LOOPBACK
    port: ListeningPort = 502
    allow: Annotated[tuple[IPv4Network | IPv6Network, ...], PlainValidator(_clients)] = ()
    byte_order: ByteOrderKey = "ABCD"

    @model_validator(mode="after")
    def _guarded_beyond_loopback(self) -> Self:
        if not self.allow and not is_loopback(self.host):
            raise KeyProblem(
                "host",
                "this serves other machines, and Modbus has no passwords: list the clients, "
                'as in allow = ["192.168.1.20"]',
            )
        return self


class OpcUaOutputTable(Table):
    """The daemon's OPC UA server. With a user, every session is encrypted."""

    host: Host = LOOPBACK
    port: ListeningPort = 4840
    username: Name | None = None
    password: Secret | None = None
    certificate: SitePath | None = None
    key: SitePath | None = None

    @model_validator(mode="after")
    def _guarded_beyond_loopback(self) -> Self:
        user = 'add username = "NAME" and password = { file = "PATH" }'
        if self.password and not self.username:
            raise KeyProblem("password", 'a password needs its user: add username = "NAME"')
        if self.username and not self.password:
            raise KeyProblem(
                "username", 'a user needs a password: add password = { file = "PATH" }'
            )
        if bool(self.certificate) != bool(self.key):
            given, lacking = ("key", "certificate") if self.key else ("certificate", "key")
            raise KeyProblem(given, f'a {given} needs its {lacking}: add {lacking} = "PATH"')
        if self.certificate and not self.username:
            raise KeyProblem("certificate", f"encryption comes with a user: {user}")
        if not self.username and not is_loopback(self.host):
            raise KeyProblem(
                "host", f"this serves other machines, which takes encryption and a user: {user}"
            )
        return self
