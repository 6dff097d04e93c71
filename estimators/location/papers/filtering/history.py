"""The readings since a leak opened, kept so that a filter can start again in another pipe."""

import math
from dataclasses import replace

import numpy as np

from estimators.arrays import Floats
from estimators.location.protocol import LeakCase, Readings

KEPT_TICKS = 4096
SAME_PLATEAU = 0.03
"""Throughputs within this share of each other count as one plateau."""
GROWTH = 1.25


def sliced(readings: Readings, rows: slice) -> Readings:
    """Some of the rows."""
    return Readings(readings.time_s[rows], readings.inflows[rows], readings.heads[rows])


def joined(first: Readings, second: Readings) -> Readings:
    """The rows of one, then of the other."""
    if not len(first.time_s):
        return second
    return Readings(
        np.concatenate([first.time_s, second.time_s]),
        np.concatenate([first.inflows, second.inflows]),
        np.concatenate([first.heads, second.heads]),
    )


def framed(readings: Readings, ticks: int) -> Readings:
    """Means over whole frames of some ticks each; rows left over at the end are dropped."""
    if ticks == 1:
        return readings
    count = len(readings.time_s) // ticks

    def means(values: Floats) -> Floats:
        frames = values[: count * ticks].reshape(count, ticks, *values.shape[1:])
        return np.asarray(frames.mean(axis=1))

    return Readings(means(readings.time_s), means(readings.inflows), means(readings.heads))


def no_readings(case: LeakCase) -> Readings:
    """The right columns, and no rows."""
    return Readings(
        np.empty(0), *(np.empty((0, len(n))) for n in (case.inflow_noise, case.head_noise))
    )


def frame_ticks(case: LeakCase) -> int:
    """Ticks in a frame for the network-wide filters: long enough to average the waves out."""
    return max(round(max(case.model.network.crossing_time, 0.5) / case.tick_s), 1)


def in_frames(case: LeakCase, ticks: int) -> LeakCase:
    """The same case, for readings that are means over some ticks."""
    return replace(
        case,
        tick_s=case.tick_s * ticks,
        inflow_noise=case.inflow_noise / math.sqrt(ticks),
        head_noise=case.head_noise / math.sqrt(ticks),
    )


def latest_plateau(frames: Readings) -> Readings:
    """The later three quarters of the last stretch at one throughput.

    The first quarter is left out because the change that began the stretch still rings in it.
    """
    throughput = np.abs(frames.inflows).sum(axis=1)
    moved = np.flatnonzero(np.abs(throughput - throughput[-1]) > SAME_PLATEAU * throughput[-1])
    count = len(throughput) - (moved[-1] + 1 if len(moved) else 0)
    return sliced(frames, slice(-(count - count // 4), None))


class Reviews:
    """When to choose the pipe again: each time the evidence has grown by a good part."""

    def __init__(self) -> None:
        self._frames, self._time_s = 0, -math.inf

    def due(self, kept: Readings) -> Readings | None:
        """The plateau to choose from, unless it says little that the last one did not."""
        plateau = latest_plateau(kept)
        frames = len(plateau.time_s)
        grown = frames >= GROWTH * self._frames
        # After a change of flow, wait until the new plateau is about as telling as the old.
        renewed = plateau.time_s[0] > self._time_s and frames >= min(self._frames, KEPT_TICKS // 2)
        if not (grown or renewed):
            return None
        self._frames, self._time_s = frames, plateau.time_s[-1]
        return plateau
