"""Sample-by-sample checks of each instrument: NE 43 limits, gaps, frozen readings, false zeros."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Floats, Record, Records, kernel
from estimators.hydraulics.network import Network
from estimators.readings.spikes import SPIKES, count_spike, ends_spike, spiking_changed
from estimators.samples import Quality


class Mark(IntEnum):
    """The verdict on one sample. The first four are those of ``Quality``."""

    GOOD = 0
    MISSING = 1
    OPEN_LOOP = 2
    OUT_OF_RANGE = 3
    STUCK = 4
    SPIKE = 5
    SATURATED = 6
    """At a limit of its range: still a reading, which says "this much or beyond"."""
    ZEROED = 7


GOOD, MISSING, OPEN_LOOP, OUT_OF_RANGE, STUCK, SPIKE, SATURATED, ZEROED = map(int, Mark)
assert all(Mark[quality.name] == quality.value for quality in Quality)

BROKEN_MA, LOWEST_MA, HIGHEST_MA, COUNT_MA = 3.6, 3.8, 20.5, 0.01
"""NAMUR NE 43's limits, and how near to one a saturated transmitter is read."""
FAULT_AFTER_S, FAULT_AFTER_SAMPLES = 3.0, 3
STUCK_AFTER_S = 10.0
SATURATED_AFTER_S = 60.0
"""A surge may hold a sound transmitter at its limit until its echo is back, and this long more."""
HEALTHY_AFTER_S = 5.0
NO_FLOW = 0.01
"""Share of a meter's span below which it may be reading nothing at all."""
STEPS_TO_JUDGE, LEAST_TURNS = 30, 0.3
"""A reading is noisy if this share of so many steps turned round; a smooth one may come to rest."""
FINE_STEP = 3e-4
"""A reading that has held before and never stepped by less than this share of its span, a count of
a 12-bit converter, is stored by exception, and may hold for any time."""
STUCK_HOLDS = 8
"""A noisy reading is frozen when it has held so many times longer than it ever did."""
SUDDEN_ZERO = 0.05
"""A fall to exactly zero from this share of the span, in one sample, needs a witness."""
WITNESS_JITTERS, LEAST_WITNESS = 8.0, 0.01
"""Another sensor bears it out by moving so many mean steps, and this share of its span."""

_CHANNEL = np.dtype(
    [(name, "f8") for name in ("low", "span", "last", "step", "longest_hold", "bad_s", "good_s")]
    + [(name, "f8") for name in ("recent", "moved_s", "zero_s", "least_step")]
    + [(name, "i8") for name in ("turns", "hold", "bad_rows", "fault")]
    + [(name, "i8") for name in ("is_flow", "hydraulic", "may_rest")]
)
"""``fault`` is a ``Mark``. ``zero_s`` is when a doubted zero began, and NaN without one."""


def build_channels(network: Network) -> tuple[Records, Records]:
    """The screening state of each sensor, and that of its spikes."""
    sensors = network.sensors
    channels, spikes = np.zeros(len(sensors), _CHANNEL), np.zeros(len(sensors), SPIKES)
    channels["low"] = [min(sensor.low, sensor.high) for sensor in sensors]
    channels["span"] = spikes["span"] = [sensor.span for sensor in sensors]
    channels["is_flow"] = spikes["is_flow"] = [sensor.measures == "flow" for sensor in sensors]
    channels["hydraulic"] = [sensor.is_hydraulic for sensor in sensors]
    channels["may_rest"] = [sensor.measures not in ("flow", "pressure") for sensor in sensors]
    channels["last"] = channels["recent"] = channels["zero_s"] = np.nan
    channels["moved_s"], spikes["jump_row"], spikes["spike_s"] = -np.inf, -1, -np.inf
    channels["least_step"] = np.inf
    return channels, spikes


@kernel
def _range_mark(channel: Record, value: float) -> int:
    if not np.isfinite(value):
        return MISSING
    milliamps = 4 + 16 * (value - channel["low"]) / channel["span"]
    if LOWEST_MA + COUNT_MA < milliamps < HIGHEST_MA - COUNT_MA:
        return GOOD
    if LOWEST_MA - COUNT_MA < milliamps < HIGHEST_MA + COUNT_MA:
        return SATURATED
    return OPEN_LOOP if milliamps <= BROKEN_MA else OUT_OF_RANGE


@kernel
def _is_frozen(channel: Record, spikes: Record, value: float, line_still: bool) -> bool:
    """Whether a noisy reading has held for far longer than it ever did."""
    if value != channel["last"]:
        # One real freeze must not teach that freezing is normal.
        held = min(channel["hold"], 2 * channel["longest_hold"] + 2 * STUCK_HOLDS)
        channel["longest_hold"] = max(channel["longest_hold"], held)
        step = value - channel["last"]
        channel["turns"] += step * channel["step"] < 0
        if abs(step) < channel["least_step"]:
            channel["least_step"] = abs(step)
        channel["hold"], channel["step"] = 1, step
        return False
    cut_off = channel["is_flow"] and abs(value) < NO_FLOW * channel["span"]
    if line_still or cut_off:
        return False
    channel["hold"] += 1
    steps = spikes["steps"]
    noisy = channel["turns"] > LEAST_TURNS * steps and steps >= STEPS_TO_JUDGE
    least, brief = channel["least_step"], channel["longest_hold"] < 2 * STUCK_HOLDS
    # A level or a temperature may rest within one fine count for hours, unless its noise is wider.
    fine = least < FINE_STEP * channel["span"] and not channel["may_rest"]
    continuous = fine or (brief and least < spikes["jitter"] / 3)
    return bool(noisy and continuous and channel["hold"] > STUCK_HOLDS * channel["longest_hold"])


@kernel
def _follow_motion(
    channel: Record, jitter: float, value: float, time_s: float, weight: float
) -> None:
    """Note a sudden, exact zero, or else a move that could bear out another sensor's."""
    if value == 0:
        if abs(channel["last"]) > SUDDEN_ZERO * channel["span"] and np.isnan(channel["zero_s"]):
            channel["zero_s"] = time_s
        return
    if np.isnan(channel["zero_s"]):
        enough = max(WITNESS_JITTERS * jitter, LEAST_WITNESS * channel["span"])
        if abs(value - channel["recent"]) > enough:
            channel["moved_s"] = time_s
    channel["zero_s"] = np.nan
    recent = value if np.isnan(channel["recent"]) else channel["recent"]
    channel["recent"] = recent + weight * (value - recent)


@kernel
def _fault_changed(channel: Record, mark: int, time_s: float, witness_s: float) -> bool:
    """Turn marks that persist into faults, and lasting health into their end."""
    fault = channel["fault"]
    if mark == GOOD:
        channel["bad_rows"] = 0
        if fault != GOOD and time_s - channel["good_s"] >= HEALTHY_AFTER_S:
            channel["fault"] = GOOD
        return bool(fault != channel["fault"])
    if channel["bad_rows"] == 0:
        channel["bad_s"] = time_s
    channel["bad_rows"] += 1
    channel["good_s"] = time_s
    patience_s = FAULT_AFTER_S
    if mark == STUCK:
        patience_s = STUCK_AFTER_S
    elif mark == SATURATED:
        patience_s = witness_s + SATURATED_AFTER_S
    elif mark == ZEROED:
        patience_s = witness_s
    lasted = channel["bad_rows"] >= FAULT_AFTER_SAMPLES and time_s - channel["bad_s"] >= patience_s
    # A sensor keeps its first fault until it is healthy, so a flapping loop is one alarm.
    if fault == GOOD and lasted:
        channel["fault"] = mark
    return bool(fault != channel["fault"])


@kernel
def screen_rows(
    channels: Records,
    spikes: Records,
    witness_s: float,
    time_s: Floats,
    values: Floats,
    quality: NDArray[np.uint8],
    ring: Floats,
    marks: NDArray[np.uint8],
    stored: int,
) -> tuple[int, int, bool]:
    """Mark rows and append them to the ring, stopping after one that changes a fault.

    A ring row holds the time, the last row decided when this one arrived, then the values. Rows
    stay undecided only while a jump may still prove to be a spike. A real stop moves some other
    sensor within ``witness_s``. Returns the rows taken, the new count of stored rows, and whether
    a fault changed.
    """
    size, metered = len(ring), False
    for channel in channels:
        metered = metered or channel["is_flow"] != 0
    latest = ring[(stored - 1) % size, 0] if stored else -np.inf
    for taken in range(len(time_s)):
        now = time_s[taken]
        if not latest < now < np.inf:
            continue
        weight = min((now - latest) / witness_s, 0.5)
        latest, slot = now, stored % size
        line_still, all_zero, gauges, moved_s = metered, True, 0, -np.inf
        for column in range(len(channels)):
            channel, value = channels[column], values[taken, column]
            mark = int(quality[taken, column]) if len(quality) else GOOD
            marks[slot, column] = mark = _range_mark(channel, value) if mark == GOOD else mark
            if channel["is_flow"] and not abs(channel["last"]) < NO_FLOW * channel["span"]:
                line_still = False
            if channel["hydraulic"]:
                if mark in (GOOD, SATURATED):
                    _follow_motion(channel, spikes[column]["jitter"], value, now, weight)
                all_zero, gauges = all_zero and value == 0, gauges + 1 - channel["is_flow"]
                moved_s = max(moved_s, channel["moved_s"])
        changed, decided = False, stored
        for column in range(len(channels)):
            channel, spike = channels[column], spikes[column]
            value, mark = values[taken, column], int(marks[slot, column])
            if abs(moved_s - channel["zero_s"]) <= witness_s:
                channel["zero_s"] = np.nan
            dead = all_zero and gauges > 0 and channel["hydraulic"]
            if mark == GOOD and (dead or not np.isnan(channel["zero_s"])):
                mark = ZEROED
            if mark in (GOOD, SATURATED):
                if mark == GOOD and _is_frozen(channel, spike, value, line_still):
                    mark = STUCK
                if ends_spike(spike, value, channel["last"], now, stored):
                    for row in range(spike["jump_row"], stored):
                        marks[row % size, column] = SPIKE
                    count_spike(spike, now)
                channel["last"] = value
            else:
                spike["jump_row"] = -1
            if spike["jump_row"] >= 0:
                decided = min(decided, spike["jump_row"] - 1)
            ring[slot, 2 + column], marks[slot, column] = value, mark
            changed |= _fault_changed(channel, mark, now, witness_s)
            changed |= spiking_changed(spike, now)
        ring[slot, 0], ring[slot, 1] = now, decided
        stored += 1
        if changed:
            return taken + 1, stored, True
    return len(time_s), stored, False
