"""The ``[mqtt]`` table, and the keys that name a broker wherever one is used."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from service.site.tables import KeyProblem, Name, Secret, SitePath, Table, lower, quantity

MAX_TOPIC_LENGTH = 500


def unpadded(address: str) -> str:
    """A host, or ``HOST:PORT``, without the zeros with which front panels pad an IPv4 address.

    The system would read 010 as octal 8, and so reach another machine.
    """
    if not re.fullmatch(r"[0-9]+(\.[0-9]+){3}(:[0-9]*)?", address):
        return address
    return re.sub(r"\b0+(?=[0-9])", "", address)


def _host(name: str) -> str:
    if re.search(r"[\s/@\[\]]", name) or name.count(":") == 1:
        raise ValueError("give only the name or the address here, and the port as port = NUMBER")
    if re.fullmatch(r"[0-9.]+", name):
        parts = name.split(".")
        if len(parts) != 4 or not all(part and int(part) < 256 for part in parts):
            raise ValueError(f"{name!r} is no address: give four numbers from 0 to 255, with dots")
        return unpadded(name)
    try:
        name.encode("idna")
    except UnicodeError:
        raise ValueError(
            f"{name!r} is neither a host name nor an address: check its dots"
        ) from None
    return name


def _topic(topic: str) -> str:
    if not 0 < len(topic) <= MAX_TOPIC_LENGTH or not topic.isprintable():
        raise ValueError(f"give a topic of 1 to {MAX_TOPIC_LENGTH} printable characters")
    if re.search(r"[+#]|^\$", topic):
        raise ValueError("give one exact topic, with no + or #, and no $ in front")
    return topic


def _level(name: str) -> str:
    if re.search(r"[+#/]", name) or not name.isprintable():
        raise ValueError("this is one level of a topic: leave out +, # and /")
    return name


Host = Annotated[Name, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65535)]
Topic = Annotated[str, AfterValidator(_topic)]
Level = Annotated[Name, AfterValidator(_level)]


class BrokerKeys(Table):
    """How to reach a broker. A certificate of either kind turns TLS on."""

    host: Host
    port: Port | None = None
    username: Name | None = None
    password: Secret | None = None
    tls: bool | None = None
    ca_certificate: SitePath | None = None
    certificate: SitePath | None = None
    key: SitePath | None = None
    key_password: Secret | None = None
    keepalive: Annotated[float, quantity("duration", "1 s", "10 min")] = 15.0
    version: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] | None = None

    @property
    def uses_tls(self) -> bool:
        """Port 8883 is that of MQTT over TLS, so it implies TLS too."""
        implied = self.ca_certificate or self.certificate or self.port == 8883
        return bool(implied) if self.tls is None else self.tls

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        if self.password and not self.username:
            raise KeyProblem("password", 'a password needs its user: add username = "NAME"')
        if (self.key or self.key_password) and not self.certificate:
            key = "key" if self.key else "key_password"
            raise KeyProblem(key, 'a key needs its certificate: add certificate = "PATH"')
        if self.tls is False and (self.ca_certificate or self.certificate):
            raise KeyProblem("tls", "certificates are of no use without TLS: remove this line")
        return self


class MqttTable(BrokerKeys):
    """``[mqtt]``: where the site's alarms and status are published, and in which format."""

    format: Annotated[Literal["json", "sparkplug"], BeforeValidator(lower)] = "json"
    client_id: Name | None = None
    interval: Annotated[float, quantity("duration", "0.1 s", "10 min")] = 5.0
    prefix: Annotated[str, AfterValidator(lambda topic: _topic(topic.rstrip("/")))] = "pipeleak"
    group: Level = "pipeleak"
    primary_host: Level | None = None

    @model_validator(mode="after")
    def _keys_fit_the_format(self) -> Self:
        foreign = {"group", "primary_host"} if self.format == "json" else {"prefix"}
        for key in sorted(foreign & self.model_fields_set):
            other = "sparkplug" if self.format == "json" else "json"
            raise KeyProblem(key, f'this belongs to format = "{other}": set that, or remove this')
        return self
