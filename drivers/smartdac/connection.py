"""A connection to a recorder's command port. Only logins and output commands are ever sent."""

import asyncio
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from drivers.smartdac.replies import GarbledError
from drivers.source import LinkError, why_not_connected

LARGEST_REPLY_BYTES = 4_000_000
"""Twice a recorder's whole FIFO."""
MOST_LINES = 2000
"""A text reply has a line for each channel, and the largest system has about 1100."""
_HEADER_BYTES, _SUM_BYTES, _HAS_SUM = 8, 2, 1 << 14


@dataclass(frozen=True)
class Recorder:
    """Where a recorder is, how long it may take to answer, and the login if it needs one."""

    host: str
    port: int
    timeout_s: float
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class RefusedError(LinkError):
    """The recorder answered with an error code."""


class Connection:
    """One command at a time. Every method raises ``LinkError``."""

    def __init__(
        self, recorder: Recorder, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._recorder, self._reader, self._writer = recorder, reader, writer

    async def text(self, command: str) -> list[str]:
        """The lines of a reply."""
        lines: list[str] = []
        async with self._exchange(command, "EA"):
            while (line := await self._line()) != "EN":
                lines.append(line)
                if len(lines) > MOST_LINES:
                    raise GarbledError
        return lines

    async def binary(self, command: str) -> bytes:
        """The data block of a reply."""
        async with self._exchange(command, "EB"):
            (length,) = struct.unpack(">I", await self._reader.readexactly(4))
            if not _HEADER_BYTES <= length <= LARGEST_REPLY_BYTES:
                raise GarbledError
            body = await self._reader.readexactly(length)
        has_sum = int.from_bytes(body[:2]) & _HAS_SUM
        return body[_HEADER_BYTES : -_SUM_BYTES if has_sum else None]

    @asynccontextmanager
    async def _exchange(self, command: str, opening: str) -> AsyncIterator[None]:
        recorder = self._recorder
        try:
            async with asyncio.timeout(recorder.timeout_s):
                self._writer.write(f"{command}\r\n".encode())
                # The greeting and a login that was accepted each say E0.
                while (line := await self._line()) == "E0":
                    continue
                if line.startswith(("E1", "E2")):
                    raise RefusedError(
                        f"the recorder at {recorder} answers {line[:60]!r} to {command}: check "
                        "username and password, and the number of its other clients"
                    )
                if line != opening:
                    raise GarbledError
                yield
        except TimeoutError:
            raise LinkError(
                f"the recorder at {recorder} gave no answer within {recorder.timeout_s:g} s: "
                "check port and timeout"
            ) from None
        except (OSError, asyncio.IncompleteReadError):
            raise LinkError(f"the connection to {recorder} was lost") from None
        except asyncio.LimitOverrunError:
            raise GarbledError from None

    async def _line(self) -> str:
        return (await self._reader.readuntil(b"\r\n"))[:-2].decode("latin-1")


@asynccontextmanager
async def connect(recorder: Recorder) -> AsyncIterator[Connection]:
    """Raises ``LinkError``. A login that is refused shows in the answer to the first command."""
    try:
        async with asyncio.timeout(recorder.timeout_s):
            reader, writer = await asyncio.open_connection(recorder.host, recorder.port)
    except OSError as error:
        raise LinkError(
            f"cannot connect to {recorder} ({why_not_connected(error)}): check host and port, and "
            "that the recorder's general communication is switched on"
        ) from None
    try:
        if recorder.username is not None:
            writer.write(f"CLogin,{recorder.username},{recorder.password}\r\n".encode())
        yield Connection(recorder, reader, writer)
    finally:
        writer.close()
