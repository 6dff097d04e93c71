"""Keeps a site's sources reading, and turns what they deliver into blocks."""

import asyncio
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NoReturn

from drivers.alignment import Aligner, Lane
from drivers.clock import UTC_CLOCK, UtcClock, now
from drivers.source import Link, Samples
from drivers.tasks import keep_reading, together
from estimators.samples import Block
from service.acquisition.feeds import Feed
from service.site import Site

TICK_S = 0.25


class Acquisition:
    """``links`` has the health of each source."""

    def __init__(self, site: Site, feeds: Sequence[Feed], clock: UtcClock = UTC_CLOCK) -> None:
        self.links = tuple(Link(feed.name, site.id) for feed in feeds)
        self._site, self._feeds, self._clock = site, feeds, clock

    @property
    def dropped(self) -> int:
        """Samples that came too late, or could not be read."""
        return sum(link.dropped for link in self.links)

    @cached_property
    def longest_pause_s(self) -> float:
        """How long blocks may fail to come, whatever the sources do."""
        lanes = [lane for feed in self._feeds for lane in self._lanes(feed)]
        return Aligner(lanes, now()).longest_pause_s + 2 * TICK_S

    async def run(self, put: Callable[[Block], None]) -> None:
        """Hand blocks to ``put`` for ever, stamped in UTC. A source that is down reads missing.

        ``put`` is called from within the sources, so it must return at once.
        """
        lanes = [self._lanes(feed) for feed in self._feeds]
        aligner = Aligner([lane for group in lanes for lane in group], now())
        latest_s = -math.inf

        def release() -> None:
            nonlocal latest_s
            if (rows := aligner.release(now())) is None:
                return
            time_s = rows.time_s + self._clock.offset_s()
            # Rows may lie closer together than the clock's last correction.
            rows = Samples(time_s, rows.values, rows.quality).after(latest_s)
            if len(rows.time_s):
                latest_s = rows.time_s[-1]
                put(Block(*rows))

        jobs = [self._keep_time(aligner, lanes, release)]
        for feed, link, group in zip(self._feeds, self.links, lanes, strict=True):
            jobs.append(self._read(feed, link, group, release))
        await together(*jobs)

    def _lanes(self, feed: Feed) -> list[Lane]:
        lanes = []
        for stream in feed.source.streams:
            columns = feed.columns_of(stream)
            awaited = any(self._site.network.sensors[at].is_hydraulic for at in columns)
            lanes.append(Lane(stream, columns, awaited=awaited))
        return lanes

    async def _read(
        self, feed: Feed, link: Link, lanes: Sequence[Lane], release: Callable[[], None]
    ) -> NoReturn:
        spans = [(s.to_si(s.range[0]), s.to_si(s.range[1])) for s in self._site.sensors]
        scalings = [feed.scaling(lane.stream, spans) for lane in lanes]

        def deliver(stream: int, samples: Samples) -> None:
            lanes[stream].add(scalings[stream].apply(samples))
            release()

        def lost() -> None:
            for lane in lanes:
                lane.cut_off = not lane.stream.buffered
            release()

        await keep_reading(feed.source, link, deliver, lost)

    async def _keep_time(
        self, aligner: Aligner, lanes: Sequence[Sequence[Lane]], release: Callable[[], None]
    ) -> NoReturn:
        excused = False
        while True:
            slept_s = now()
            await asyncio.sleep(TICK_S)
            # The clock is corrected a little at each look, and slow blocks would look too seldom.
            self._clock.offset_s()
            for link, group in zip(self.links, lanes, strict=True):
                for lane in group:
                    lane.cut_off &= not link.connected
            # When it was this process that stood still, the samples may yet be waiting for it.
            excused = not excused and now() - slept_s > 2 * TICK_S
            if not excused:
                aligner.expire(now())
                release()
