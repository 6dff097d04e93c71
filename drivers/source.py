"""What every driver is."""

import logging
import math
import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, NoReturn, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.uint8]

LOG_BURST, LOG_PERIOD_S = 20, 30.0
COMPLAINT_STANDS_S = 10.0
"""How long a source goes on reporting a bad message, once the next ones are sound."""

log = logging.getLogger(__name__)


class Quality(IntEnum):
    """What is known of one sample."""

    GOOD = 0
    MISSING = 1
    OPEN_LOOP = 2
    OUT_OF_RANGE = 3


class LinkError(Exception):
    """A device or a broker cannot be used now. The message says why, and what to check."""


def why_not_connected(error: Exception) -> str:
    """A few words for a connection that could not be made."""
    if isinstance(error, socket.gaierror):
        return "the name is not known"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or "no answer"


class Samples(NamedTuple):
    """Rows of one stream, with rising times on ``drivers.clock.now``. A failed read is NaN."""

    time_s: Floats
    values: Floats
    quality: Flags

    @classmethod
    def missing(cls, time_s: Floats, channels: int) -> "Samples":
        """Rows in which nothing was read."""
        shape = len(time_s), channels
        return cls(time_s, np.full(shape, np.nan), np.full(shape, Quality.MISSING, np.uint8))

    @classmethod
    def joined(cls, *parts: "Samples") -> "Samples":
        """One after the other."""
        time_s, values, quality = zip(*parts, strict=True)
        return cls(np.concatenate(time_s), np.concatenate(values), np.concatenate(quality))

    def rows(self, chosen: slice | NDArray[np.bool_]) -> "Samples":
        """Some of the rows."""
        return Samples(self.time_s[chosen], self.values[chosen], self.quality[chosen])

    def after(self, time_s: float) -> "Samples":
        """The rows that are later than a time."""
        if not len(self.time_s) or self.time_s[0] > time_s:
            return self
        return self.rows(slice(self.time_s.searchsorted(time_s, "right"), None))

    def until(self, time_s: float) -> "Samples":
        """The rows that are not later than a time."""
        return self.rows(slice(self.time_s.searchsorted(time_s, "right")))


@dataclass(frozen=True)
class Stream:
    """Those of a source's channels that are sampled together."""

    channels: tuple[int, ...]
    period_s: float
    longest_step_s: float
    """Samples further apart than this have a gap between them, and none is held for longer."""
    delay_s: float
    """How long after it was due a sample may arrive, before the stream counts as silent."""
    buffered: bool = False
    """Whether the device keeps its samples while it is out of reach, so that waiting pays."""


class Link:
    """The health of a connection. A problem is logged when it begins, not each time it recurs."""

    def __init__(self, name: str, site: str) -> None:
        self.name, self.site = name, site
        self.connected = False
        self.problem: str | None = "not connected yet"
        self.dropped = 0
        """Samples or messages that were given up."""
        self.remarks: list[str] = []
        """What the engineer should know, although the source works."""
        self._context = {"site": site}
        self._logged: str | None = self.problem
        self._log_spent_s = -math.inf

    def report(self, connected: bool, problem: str | None = None) -> None:
        """Say how things stand. A connection can be up and still have a problem."""
        self.connected, self.problem = connected, problem
        if problem == self._logged:
            return
        # A link that flaps gets a burst of lines, and then one now and again.
        spent_s = max(self._log_spent_s, time.monotonic() - LOG_BURST * LOG_PERIOD_S) + LOG_PERIOD_S
        if spent_s > time.monotonic():
            return
        self._logged, self._log_spent_s = problem, spent_s
        if problem is None:
            log.info("%s is connected", self.name, extra=self._context)
        else:
            log.warning("%s: %s", self.name, problem, extra=self._context)

    def remark(self, text: str) -> None:
        """Say something once, in the log and to ``pipeleak check``."""
        if text not in self.remarks:
            self.remarks.append(text)
            log.warning("%s: %s", self.name, text, extra=self._context)

    def fail(self, error: Exception) -> None:
        """The connection has ended. An error that nobody foresaw is logged with its traceback."""
        if isinstance(error, LinkError):
            self.report(False, str(error))
            return
        problem = f"unexpected {type(error).__name__}: {error}"
        if problem != self.problem:
            log.error("%s failed", self.name, exc_info=error, extra=self._context)
        self.report(False, problem)


Deliver = Callable[[int, Samples], None]
"""Takes the index of a stream and its new samples, on the event loop."""


class Source(Protocol):
    """A device, or a broker with stations behind it."""

    @property
    def streams(self) -> tuple[Stream, ...]:
        """Each channel is in one of these."""

    async def read(self, link: Link, deliver: Deliver) -> NoReturn:
        """Connect, and deliver samples until the connection fails with ``LinkError``."""
