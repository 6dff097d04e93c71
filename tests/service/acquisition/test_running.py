"""What holds for any source: even stamps, a clean stop, and errors that nobody foresaw."""

import asyncio
import time

import numpy as np
import pytest

from drivers.clock import UtcClock
from estimators.samples import Quality
from service.acquisition import Acquisition, Feed, acquire
from service.errors import InputError
from tests.support import wiring
from tests.support.playback import Playback

MILLIAMPS = np.array([[12.0, 14.0, 11.5, 10.0]])


def played(folder, source, **options):
    feed = Feed("bench", source, range(4), [(4, 20)] * 4)
    return Acquisition(wiring.wired_site(folder, ""), [feed], **options)


def test_a_site_without_sources_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line\.toml: there is no \[\[source\]\]"):
        acquire(wiring.wired_site(tmp_path, ""))


async def test_stamps_stay_even_over_a_step_of_the_wall_clock(tmp_path):
    step_s = 0.0
    clock = UtcClock(wall=lambda: time.time() + step_s)
    async with wiring.running(played(tmp_path, Playback(MILLIAMPS, 100), clock=clock)) as rows:
        for step_s in (0.0, -3600.0, 3600.0):  # noqa: B007
            assert await rows.until(Quality.GOOD, 25) == pytest.approx([0.008, 50, 0.0075, 30])
    assert np.diff(rows.time_s) == pytest.approx(0.01, abs=0.0006)


async def test_a_stop_leaves_no_task_behind(tmp_path):
    async with wiring.running(played(tmp_path, Playback(MILLIAMPS, 100))) as rows:
        await rows.until(Quality.GOOD)
    assert len(asyncio.all_tasks()) == 1


async def test_a_driver_that_crashes_is_started_again(tmp_path, caplog):
    class Crashing(Playback):
        crashes = 2

        async def read(self, link, deliver):
            if self.crashes:
                self.crashes -= 1
                raise KeyError("oops")
            await super().read(link, deliver)

    async with wiring.running(played(tmp_path, Crashing(MILLIAMPS, 100))) as rows:
        await rows.until(Quality.GOOD)
    assert rows.quality[0, 0] == Quality.MISSING
    assert caplog.text.count("Traceback") == 1
