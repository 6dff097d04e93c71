"""A source with no device behind it, for measuring the rest of the path."""

import asyncio
from typing import NoReturn

import numpy as np

from drivers.clock import now
from drivers.source import Deliver, Floats, Link, Samples, Stream

BLOCK_S = 0.1
PATIENCE_S = 10.0


class Playback:
    """Plays rows over and over in real time, in blocks as an acquisition card gives them."""

    def __init__(self, rows: Floats, rate_hz: float) -> None:
        self._rows, self._period_s = rows, 1 / rate_hz
        channels = tuple(range(rows.shape[1]))
        self.streams = (Stream(channels, self._period_s, PATIENCE_S, PATIENCE_S),)

    async def read(self, link: Link, deliver: Deliver) -> NoReturn:
        """Deliver the rows that have fallen due."""
        link.report(True)
        started_s, played = now(), 0
        while True:
            await asyncio.sleep(max(BLOCK_S, self._period_s))
            due = int((now() - started_s) / self._period_s)
            if due > played:
                numbers = np.arange(played, due)
                values = self._rows.take(numbers, axis=0, mode="wrap")
                time_s = started_s + (numbers + 1) * self._period_s
                deliver(0, Samples(time_s, values, np.zeros(values.shape, np.uint8)))
                played = due
