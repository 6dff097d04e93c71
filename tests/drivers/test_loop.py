"""Scaling and NAMUR NE 43."""

import numpy as np
import pytest

from drivers import loop, source
from drivers.loop import Scaling
from estimators.readings import screening
from estimators.samples import Quality

GOOD, MISSING, OPEN_LOOP, OUT_OF_RANGE = Quality
VERDICTS = {
    0.0: OPEN_LOOP, 3.6: OPEN_LOOP, 3.7: OUT_OF_RANGE, 3.8: OUT_OF_RANGE, 3.81: GOOD, 4.0: GOOD,
    20.0: GOOD, 20.49: GOOD, 20.5: OUT_OF_RANGE, 21.0: OUT_OF_RANGE, np.nan: MISSING,
}  # fmt: skip


def applied(raw_range, raw, flag=GOOD):
    values = np.array(raw, dtype=float)[:, None]
    samples = source.Samples(np.arange(len(raw)), values, np.full(values.shape, flag, np.uint8))
    return Scaling([raw_range], [(-10.0, 30.0)]).apply(samples)


@pytest.mark.parametrize("raw_range", [(4, 20), (1, 5), (0, 27648), (100, 0)])
def test_limits_hold_on_any_scale_and_after_rounding_to_float32(raw_range):
    milliamps = np.array(list(VERDICTS))
    raw = raw_range[0] + (milliamps - 4) / 16 * (raw_range[1] - raw_range[0])
    _, values, quality = applied(raw_range, raw.astype(np.float32))
    assert quality[:, 0].tolist() == list(VERDICTS.values())
    assert values[5:7, 0] == pytest.approx([-10, 30])


def test_a_devices_own_flag_is_kept():
    assert applied((4, 20), [np.nan, 12], OPEN_LOOP).quality.tolist() == [[OPEN_LOOP]] * 2


def test_drivers_and_monitor_mean_the_same_by_a_flag():
    assert {flag.name: flag.value for flag in source.Quality} == {q.name: q.value for q in Quality}


def test_recordings_are_judged_by_the_same_levels():
    levels = screening.BROKEN_MA, screening.LOWEST_MA, screening.HIGHEST_MA
    assert levels == (loop.FAILED_LOW_MA, loop.LOWEST_MA, loop.HIGHEST_MA)
