"""What the tables of a site file are built from.

A table is a frozen pydantic model. Its validators raise ``ValueError`` with what is wrong and how
to mend it; the loader adds the file, the line, the table and the key.
"""

import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetCoreSchemaHandler,
    ValidationInfo,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from service.errors import InputError
from service.site.units import Kind, parse_quantity

MAX_NAME_LENGTH = 100
MAX_SECRET_BYTES = 4096


class KeyProblem(ValueError):
    """Raised by a validator of a whole table, to point at one key or entry inside it."""

    def __init__(self, where: str | tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.where = (where,) if isinstance(where, str) else where


def suggest(word: str, known: Iterable[str]) -> str:
    """The mend for a word that is not among ``known``: the nearest one, or else the list."""
    names = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold()[:MAX_NAME_LENGTH], names, n=1) or [
        name for name in names if len(word) > 3 and word.casefold() in name
    ]
    if nearest:
        return f"did you mean {names[nearest[0]]!r}?"
    return "use one of " + ", ".join(list(names.values())[:20]) + ", ..." * (len(names) > 20)


class Table(BaseModel):
    """A table that refuses unknown keys, suggesting the nearest."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        defer_build=True,
    )

    @classmethod
    def known_keys(cls) -> list[str]:
        """The keys as they are spelled in the file."""
        return [spec.alias or name for name, spec in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            specs = dict(zip(cls.known_keys(), cls.model_fields.values(), strict=True))
            for key, value in given.items():
                if key not in specs:
                    raise KeyProblem(key, f"unknown key: {suggest(key, specs)}")
                # Pydantic would read `port = true` as port 1.
                if isinstance(value, bool) and "bool" not in str(specs[key].annotation):
                    raise KeyProblem(key, "true or false makes no sense here: give a value")
        return given


def quantity(kind: Kind, least: str | None = None, most: str | None = None) -> BeforeValidator:
    """Marks a float as written with a unit: ``Annotated[float, quantity("length", "1 mm")]``.

    The field holds the SI value, and so does its default.
    """

    def parse(given: object) -> float:
        if not isinstance(given, str | int | float):
            raise ValueError(f"write the {kind} as a number and a unit, in quotes")
        value = parse_quantity(str(given), kind)
        if least is not None and value < parse_quantity(least, kind):
            raise ValueError(f"{given!r} is below {least}: check the number and its unit")
        if most is not None and value > parse_quantity(most, kind):
            raise ValueError(f"{given!r} is above {most}: check the number and its unit")
        return value

    return BeforeValidator(parse)


def lower(given: object) -> object:
    """Lets a choice be written in any letter case."""
    return given.strip().lower() if isinstance(given, str) else given


def _name(given: object) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise ValueError("write a name in quotes")
    name = unicodedata.normalize("NFC", str(given)).strip()
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"give a name of 1 to {MAX_NAME_LENGTH} characters")
    if any(unicodedata.category(letter) == "Cc" for letter in name):
        raise ValueError(
            f"{name!r} holds a control character: remove it; put a name that has a backslash "
            "in single quotes"
        )
    return name


def _site_file(info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("site_file", "site file"))


def _path(given: object, info: ValidationInfo) -> Path:
    if not isinstance(given, str | Path) or not str(given).strip():
        raise ValueError("write a path in quotes")
    if re.search(r"[\x00-\x1f]", str(given)):
        raise ValueError("the path holds a control character: put Windows paths in single quotes")
    # Path.expanduser raises for an unknown user; this leaves the text as it is.
    return _site_file(info).absolute().parent / os.path.expanduser(given)  # noqa: PTH111


Name = Annotated[str, BeforeValidator(_name)]
SitePath = Annotated[Path, BeforeValidator(_path)]
"""Relative to the site file's folder. It need not exist: ``replay`` runs on other machines."""


@dataclass(frozen=True)
class Secret:
    """Where a password or token is kept: ``{ file = "PATH" }`` or ``{ env = "NAME" }``.

    The value is read when it is needed and never held, so it cannot reach a log, and commands
    that do not connect work without it.
    """

    file: Path | None = None
    env: str | None = None
    place: str = field(default="secret", compare=False, repr=False)

    def reveal(self) -> str:
        """The secret, without surrounding white space. Raises ``InputError`` if there is none."""
        if self.file is None:
            value = os.environ.get(self.env or "", "").strip()
            lack = f"the environment variable {self.env} is not set or empty: set it"
        else:
            value = self._read(self.file).strip()
            lack = f"{self.file} is empty: put the secret in it"
        if not value:
            raise InputError(f"{self.place}: {lack}")
        return value

    def _read(self, path: Path) -> str:
        try:
            with path.open("rb") as file:
                data = file.read(MAX_SECRET_BYTES + 1)
        except OSError as error:
            raise InputError(
                f"{self.place}: cannot read {path} ({error.strerror}): "
                "put the secret there, readable by this user"
            ) from None
        if len(data) <= MAX_SECRET_BYTES:
            try:
                wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
                return data.decode("utf-16" if wide else "utf-8-sig")
            except UnicodeDecodeError:
                pass
        raise InputError(
            f"{self.place}: {path} must hold only the secret, "
            f"as at most {MAX_SECRET_BYTES} bytes of UTF-8 text"
        )

    @classmethod
    def _parse(cls, given: object, info: ValidationInfo) -> "Secret":
        place = f"{_site_file(info)}: {info.field_name}"
        match given:
            case Secret():
                return given
            case {"file": str(path), **others} if not others:
                return cls(file=_path(path, info), place=place)
            case {"env": str(name), **others} if not others and re.fullmatch(r"\w+", name):
                return cls(env=name, place=place)
        raise ValueError(
            'a secret is never written in the site file: use { file = "PATH" } or { env = "NAME" }'
        )

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, __: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.with_info_plain_validator_function(cls._parse)
