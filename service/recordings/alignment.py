"""Rows from sensors that were logged at different instants or rates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats
from service.recordings.spool import FIRST_VALUE, TIME
from service.recordings.storage import Storage
from service.recordings.table import CELLS_AT_ONCE

_AHEAD = 0.49
"""A row takes values up to this share of a step later, so that tags of one scan stay together."""
_ROUND_STEPS_S = (1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 300, 900)
_FINE_ENOUGH_S = 1.0
"""SCADA scans about once a second, so finer digits in its stamps say nothing about the line."""
_MOST_ROWS, _MOST_ROWS_A_READING = 3_000_000, 20
"""A month of seconds, or so many rows for each reading: bounds the work that a small file makes."""


@dataclass(frozen=True)
class RowPlan:
    """When the rows come: with the polled sensor ``leader``, or evenly if there is none."""

    start_s: float
    end_s: float
    step_s: float
    leader: int | None


def grid_step_s(soonest_s: float, tick_s: float, span_s: float, readings: int) -> float:
    """The step of an even grid for changes that may be ``soonest_s`` apart.

    Every stamp is a whole number of ``tick_s`` from the first, so that a finer grid adds nothing.
    """
    wanted_s = 1.1 * min(soonest_s, _FINE_ENOUGH_S)
    step_s = max([_ROUND_STEPS_S[0], tick_s, *(s for s in _ROUND_STEPS_S if s <= wanted_s)])
    least_s = span_s / max(_MOST_ROWS, _MOST_ROWS_A_READING * readings)
    return (
        step_s if step_s >= least_s else next((s for s in _ROUND_STEPS_S if s >= least_s), least_s)
    )


class Cursor:
    """One series, read as far as the rows need it."""

    def __init__(self, sensors: Sequence[int], batches: Iterator[Floats]) -> None:
        self.sensors, self._batches = sensors, batches
        self.rows = np.zeros((0, FIRST_VALUE + len(sensors)))
        self.known_until_s = -math.inf

    def read_past(self, time_s: float) -> None:
        """Have every row up to a time, and one more."""
        parts = [self.rows]
        while self.known_until_s <= time_s and self.known_until_s < math.inf:
            batch = next(self._batches, None)
            self.known_until_s = math.inf if batch is None else float(batch[-1, TIME])
            parts += [] if batch is None else [batch]
        self.rows = np.concatenate(parts) if len(parts) > 1 else self.rows

    def readings(self, place: int) -> tuple[Floats, Floats]:
        """The times and values of one of its sensors."""
        filled = ~np.isnan(self.rows[:, FIRST_VALUE + place])
        return self.rows[filled, TIME], self.rows[filled, FIRST_VALUE + place]

    def forget_before(self, time_s: float) -> None:
        """Keep of the earlier rows only each sensor's last reading."""
        count = int(np.searchsorted(self.rows[:, TIME], time_s))
        if count:
            filled = ~np.isnan(self.rows[:count, FIRST_VALUE:])
            last = np.unique(count - 1 - filled[::-1].argmax(axis=0))
            self.rows = np.concatenate((self.rows[last], self.rows[count:]))


def aligned(
    cursors: Sequence[Cursor], storages: Sequence[Storage], plan: RowPlan
) -> Iterator[tuple[Floats, Floats]]:
    """Times, and each sensor's latest value at them for as long as that value stands."""
    step_s, at_once = plan.step_s, max(CELLS_AT_ONCE // len(storages), 256)
    from_s = plan.start_s - step_s / 2
    while from_s <= plan.end_s + step_s / 2:
        until_s = from_s + at_once * step_s
        for cursor in cursors:
            cursor.read_past(until_s + step_s)
        readings = {
            sensor: cursor.readings(place)
            for cursor in cursors
            for place, sensor in enumerate(cursor.sensors)
        }
        if plan.leader is None:
            first = round((from_s - plan.start_s) / step_s + 0.5)
            time_s = plan.start_s + step_s * np.arange(first, first + at_once)
        else:
            all_s = np.sort(np.concatenate([times for times, _ in readings.values()]))
            time_s = _row_times(all_s, readings[plan.leader][0], step_s)
            # Leap over a gap in which nothing was logged.
            later_s = [*all_s[all_s >= until_s][:1], *(c.known_until_s for c in cursors)]
            until_s = max(until_s, min(later_s) - step_s)
        last_s = plan.end_s + (1 - _AHEAD) * step_s
        time_s = time_s[(time_s >= from_s) & (time_s < min(until_s, last_s))]
        if len(time_s):
            values = np.full((len(time_s), len(storages)), np.nan)
            for sensor, (logged_s, logged) in readings.items():
                if len(logged_s):
                    latest = np.searchsorted(logged_s, time_s + _AHEAD * step_s, "right") - 1
                    age_s = time_s + _AHEAD * step_s - logged_s[latest]
                    live = (latest >= 0) & (age_s <= storages[sensor].life_s)
                    values[live, sensor] = logged[latest[live]]
            yield time_s, values
        from_s = until_s
        for cursor in cursors:
            cursor.forget_before(from_s - 2 * step_s)
    for cursor in cursors:
        # What the rest of a series skips must be counted too.
        while cursor.known_until_s < math.inf:
            cursor.forget_before(cursor.known_until_s)
            cursor.read_past(cursor.known_until_s)


def _row_times(all_s: Floats, leader_s: Floats, step_s: float) -> Floats:
    """The leader's times, and the other sensors' while it is silent."""
    around = np.concatenate(([-np.inf], leader_s, [np.inf]))
    after = np.searchsorted(around, all_s)
    alone = all_s[np.minimum(around[after] - all_s, all_s - around[after - 1]) > 0.75 * step_s]
    is_new = np.diff(np.round(alone / step_s), prepend=-np.inf) > 0
    return np.sort(np.concatenate((leader_s, alone[is_new])))
