"""Keeps a source reading, and runs the jobs of one connection together."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from typing import NoReturn

from drivers.source import Deliver, Link, Source

FIRST_RETRY_S, LONGEST_RETRY_S = 0.2, 10.0


class Backoff:
    """Pauses that double up to a limit, spread so that many sites do not retry in step."""

    def __init__(self, link: Link) -> None:
        self._spread = random.Random(f"{link.site}/{link.name}")
        self._pause_s = FIRST_RETRY_S

    def reset(self) -> None:
        """The last attempt worked for a while."""
        self._pause_s = FIRST_RETRY_S

    def next_pause_s(self) -> float:
        """How long to wait before the next attempt."""
        pause_s, self._pause_s = self._pause_s, min(2 * self._pause_s, LONGEST_RETRY_S)
        return pause_s * self._spread.uniform(0.7, 1.0)


async def keep_reading(
    source: Source, link: Link, deliver: Deliver, lost: Callable[[], None]
) -> NoReturn:
    """Read for ever. ``lost`` is called whenever the source has failed."""
    backoff = Backoff(link)
    while True:
        try:
            await source.read(link, deliver)
        except Exception as error:
            if link.connected:
                backoff.reset()
            link.fail(error)
        lost()
        await asyncio.sleep(backoff.next_pause_s())


async def together(*jobs: Awaitable[object]) -> None:
    """Run jobs until the first one ends, and stop the rest. Its error, if any, is raised."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    next(task for task in tasks if task in done).result()
