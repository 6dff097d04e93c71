"""From raw rows to even ticks, keeping the recent raw rows as evidence."""

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Floats, Ints, Records, kernel
from estimators.hydraulics.network import Network
from estimators.readings.bounds import READING, build_bounds, is_silent, learn_bounds, state_bounds
from estimators.readings.screening import GOOD, SATURATED, Mark, build_channels, screen_rows
from estimators.readings.timing import HISTORY_TICKS, Timing
from estimators.reports import FaultKind
from estimators.samples import Block, Quality

ROWS_AT_ONCE = 2048
_TICKS_AT_ONCE = 512
_MOST_BLANK_TICKS = 16
_FEWEST_ROWS, _MOST_ROWS = 8192, 400_000
_LONGEST_JOIN = 5
"""Samples further apart than so many periods have a gap between them."""
_LEAST_COVER = 0.2
"""The share of a tick for which a sensor must have been good."""
_NO_QUALITY = np.zeros((0, 0), np.uint8)
_FAULTS = {
    Mark.MISSING: FaultKind.STALE,
    Mark.OPEN_LOOP: FaultKind.OPEN_LOOP,
    Mark.OUT_OF_RANGE: FaultKind.OUT_OF_RANGE,
    Mark.SATURATED: FaultKind.OUT_OF_RANGE,
    Mark.STUCK: FaultKind.STUCK,
    Mark.ZEROED: FaultKind.ZEROED,
}
_CURSOR = np.dtype(
    [(name, "i8") for name in ("seen", "averaged", "ticks")]
    + [(name, "f8") for name in ("edge_s", "period_s", "tick_s")]
)
_SUMS = np.dtype([(name, "f8") for name in ("area", "covered_s", "cut_off", "clipped")])


@kernel
def _close_tick(bounds: Records, sums: Records, edge_s: float, tick_s: float, out: Records) -> None:
    for column in range(len(sums)):
        own, reading = sums[column], out[column]
        covered = own["covered_s"] > _LEAST_COVER * tick_s
        reading["mean"] = own["area"] / own["covered_s"] if covered else np.nan
        reading["cut_off"], reading["clipped"] = own["cut_off"], own["clipped"]
        state_bounds(bounds[column], reading, edge_s)
        own["area"] = own["covered_s"] = own["cut_off"] = own["clipped"] = 0.0


@kernel
def _average_rows(
    ring: Floats,
    marks: NDArray[np.uint8],
    stored: int,
    cursors: Records,
    bounds: Records,
    sums: Records,
    times: Floats,
    out: Records,
    means: NDArray[np.float32],
) -> tuple[int, bool]:
    """Average the decided rows over each tick, joining good neighbours by straight lines.

    A row of ``times`` gets the tick's middle and the time at which it became known. Returns the
    ticks written, and whether rows still wait.
    """
    cursor = cursors[0]
    size, tick_s, written = len(ring), cursor["tick_s"], 0
    seen, row = cursor["seen"], cursor["averaged"]
    while seen < stored and written < len(out) - _MOST_BLANK_TICKS:
        if row >= ring[seen % size, 1]:
            seen += 1
            continue
        before, after = row % size, (row + 1) % size
        begin, finish = ring[before, 0], ring[after, 0]
        step, longest = finish - begin, _LONGEST_JOIN * cursor["period_s"]
        joined = step < min(longest + tick_s, (_MOST_BLANK_TICKS - 2) * tick_s)
        cursor["period_s"] += 0.05 * (min(step, longest) - cursor["period_s"])
        if row == 0:
            cursor["edge_s"] = begin + tick_s
        for column in range(len(sums)):
            if marks[after, column] == GOOD:
                learn_bounds(bounds[column], ring[after, 2 + column], finish)
        at, closed = begin, 0
        while True:
            upto = min(finish, cursor["edge_s"])
            middle = ((at + upto) / 2 - begin) / step
            for column in range(len(sums) if joined else 0):
                early, late = marks[before, column], marks[after, column]
                if early in (GOOD, SATURATED) and late in (GOOD, SATURATED):
                    own, bound = sums[column], bounds[column]
                    first, second = ring[before, 2 + column], ring[after, 2 + column]
                    own["area"] += (upto - at) * (first + middle * (second - first))
                    own["covered_s"] += upto - at
                    if is_silent(bound, first) or is_silent(bound, second):
                        own["cut_off"] = bound["cut_off"]
                    if SATURATED in (early, late):
                        limit = first if early == SATURATED else second
                        own["clipped"] = np.sign(limit - bound["middle"])
            if finish < cursor["edge_s"] - 1e-4 * tick_s:
                break
            times[written, 0], times[written, 1] = (
                cursor["edge_s"] - tick_s / 2,
                ring[seen % size, 0],
            )
            _close_tick(bounds, sums, cursor["edge_s"], tick_s, out[written])
            for column in range(len(sums)):
                means[cursor["ticks"] % len(means), column] = out[written, column]["mean"]
            cursor["ticks"] += 1
            written, closed, at = written + 1, closed + 1, upto
            cursor["edge_s"] += tick_s
            if closed == _MOST_BLANK_TICKS:
                cursor["edge_s"] = finish + tick_s
                break
        row += 1
    cursor["seen"], cursor["averaged"] = seen, row
    return written, seen < stored


class Intake:
    """Screens rows, averages them into ticks, and remembers the last few minutes of them."""

    def __init__(self, network: Network, timing: Timing) -> None:
        sensors = len(network.sensors)
        reach_s = max(180.0, 2 * timing.learning_s + 60 * timing.crossing_s)
        self._reach = min(max(int(reach_s / timing.period_s), _FEWEST_ROWS), _MOST_ROWS)
        # The slack keeps what ``recall`` returns independent of how far screening has run ahead.
        size = self._reach + ROWS_AT_ONCE
        self._channels, self._spikes = build_channels(network)
        self._bounds = build_bounds(network, timing.poll_s)
        renewal_s = max(timing.period_s, timing.poll_s)
        self._witness_s = 2 * timing.crossing_s + 3 * (renewal_s + timing.lag_s)
        self._ring = np.full((size, 2 + sensors), np.nan)
        self._marks = np.full((size, sensors), Mark.MISSING, np.uint8)
        self._stored = 0
        self._cursor = np.array([(0, 0, 0, 0.0, timing.period_s, timing.tick_s)], _CURSOR)
        self._sums = np.zeros(sensors, _SUMS)
        self._times = np.zeros((_TICKS_AT_ONCE, 2))
        self._readings = np.zeros((_TICKS_AT_ONCE, sensors), READING)
        self.tick_means = np.full((HISTORY_TICKS, sensors), np.nan, np.float32)
        """Each sensor's mean in tick n is in row n modulo the length; for plotting."""

    @property
    def latest_s(self) -> float:
        """The time of the newest row."""
        return float(self._ring[(self._stored - 1) % len(self._ring), 0])

    @property
    def period_s(self) -> float:
        """The recent step between rows."""
        return float(self._cursor["period_s"][0])

    def take(self, block: Block) -> tuple[int, bool]:
        """Screen the first rows of a block; returns how many, and whether a fault changed."""
        quality = _NO_QUALITY if block.quality is None else block.quality
        taken, self._stored, changed = screen_rows(
            self._channels, self._spikes, self._witness_s, block.time_s, block.values, quality,
            self._ring, self._marks, self._stored,
        )  # fmt: skip
        return taken, changed

    def next_ticks(self) -> tuple[Floats, Records, bool]:
        """Finished ticks' times and readings, valid until the next call; and whether more wait."""
        count, waiting = _average_rows(
            self._ring, self._marks, self._stored, self._cursor, self._bounds, self._sums,
            self._times, self._readings, self.tick_means,
        )  # fmt: skip
        return self._times[:count], self._readings[:count], waiting

    def take_over(self, earlier: "Intake") -> None:
        """Keep the faults that an earlier intake found, until their sensors prove healthy."""
        self._channels["fault"], self._channels["good_s"] = (
            earlier._channels["fault"],
            earlier.latest_s,
        )
        for name in ("count", "spike_s", "spiking"):
            self._spikes[name] = earlier._spikes[name]

    def latest_values(self) -> Floats:
        """The newest row, NaN where it is bad."""
        slot = (self._stored - 1) % len(self._ring)
        marks = self._marks[slot]
        return np.where((marks == GOOD) | (marks == SATURATED), self._ring[slot, 2:], np.nan)

    def sample_noise(self) -> Floats:
        """Each sensor's standard deviation; white noise's mean step is 2 / sqrt(pi) of that."""
        return np.asarray(self._spikes["jitter"] * np.sqrt(np.pi) / 2)

    def faults(self) -> set[tuple[int, FaultKind]]:
        """(sensor, kind) of each instrument fault now."""
        found = {(i, _FAULTS[Mark(mark)]) for i, mark in enumerate(self._channels["fault"]) if mark}
        return found | {(int(i), FaultKind.SPIKING) for i in self._spikes["spiking"].nonzero()[0]}

    def recall(self, since_s: float, now_s: float, *, cleaned: bool) -> Block:
        """The rows that were decided at ``now_s``; ``cleaned`` blanks the bad values.

        Spikes stay: a leak's opening wave can look like one until it is seen whole.
        """
        size = len(self._ring)
        slots = self._slots()
        slots = slots[self._ring[slots, 0] <= now_s][-self._reach :]
        last_decided = self._ring[int(self._ring[slots[-1], 1]) % size, 0]
        times = self._ring[slots, 0]
        return self._rows(slots[(times >= since_s) & (times <= last_decided)], cleaned)

    def rows_after(self, time_s: float) -> Block:
        """The rows that have been taken since a time, as they came."""
        slots = self._slots()
        return self._rows(slots[self._ring[slots, 0] > time_s], cleaned=False)

    def _slots(self) -> Ints:
        return np.arange(max(self._stored - len(self._ring), 0), self._stored) % len(self._ring)

    def _rows(self, slots: Ints, cleaned: bool) -> Block:
        values, marks = self._ring[slots, 2:], self._marks[slots]
        if cleaned:
            kept = (marks == GOOD) | (marks == Mark.SPIKE)
            return Block(self._ring[slots, 0], np.where(kept, values, np.nan))
        quality = np.where(marks > max(Quality), Quality.GOOD, marks).astype(np.uint8)
        return Block(self._ring[slots, 0], values, quality)
