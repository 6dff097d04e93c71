"""The ``[http]`` and ``[storage]`` tables. They belong to the daemon, which has one of each."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from estimators.samples import DAY_S
from service.site.mqtt import unpadded
from service.site.tables import KeyProblem, Name, Secret, SitePath, Table, quantity

Role = Literal["reader", "operator"]
ListeningPort = Annotated[int, Field(ge=0, le=65535)]
"""0 takes a free one."""
LEAST_HISTORY_BYTES = 10**7
LOOPBACK = "127.0.0.1"


def is_loopback(host: str) -> bool:
    """Whether a name or an address can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _page_url(url: str) -> str:
    if not re.fullmatch(r"https?://[^\s/@?#]+(/[^\s?#]*)?", url) or not url.isprintable():
        raise ValueError('give the page\'s address alone, such as "https://leaks.example.com"')
    return url.rstrip("/")


class TokenTable(Table):
    """One ``[[http.token]]``: ``name`` is recorded with everything done with it."""

    name: Name
    role: Role
    secret: Secret


class HttpTable(Table):
    """Where the page and the REST API are served, and to whom."""

    host: Annotated[Name, AfterValidator(unpadded)] = LOOPBACK
    port: ListeningPort = 8080
    certificate: SitePath | None = None
    key: SitePath | None = None
    token: tuple[TokenTable, ...] = ()
    url: Annotated[str, AfterValidator(_page_url)] | None = None
    """For the links in notifications, where people reach the page under another address."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.key is not None and self.certificate is None:
            raise KeyProblem("key", 'a key needs its certificate: add certificate = "PATH"')
        names = [token.name for token in self.token]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise KeyProblem(("token", index, "name"), f"{name!r} is taken: name each token")
        return self


def _size(given: object) -> int:
    try:
        size = TypeAdapter(ByteSize).validate_python(given) if isinstance(given, str) else 0
    except ValidationError:
        size = 0
    if size < LEAST_HISTORY_BYTES:
        raise ValueError('write a size of 10 MB or more with its unit, in quotes, such as "2 GB"')
    return size


class StorageTable(Table):
    """Where the record is kept, how long a closed alarm stays in it, and how much history does."""

    directory: SitePath | None = None
    retention: Annotated[float, quantity("duration", "1 h")] = 730 * DAY_S
    fine_history: Annotated[float, quantity("duration", "1 h")] = 7 * DAY_S
    coarse_history: Annotated[float, quantity("duration", "1 d")] = 400 * DAY_S
    history_size: Annotated[int, BeforeValidator(_size)] = 2 * 10**9


def data_directory(storage: StorageTable, site_file: Path) -> Path:
    """By default beside the site file, so that it does not depend on the working directory."""
    return storage.directory or site_file.parent / "pipeleak-data"
