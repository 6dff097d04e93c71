"""The test: a bank of moving windows over the excess, each twice as long as the last.

It is a window-limited sequential test (Lai, 1995). Short windows catch bursts, long ones seeps.
Where heads stand in for a meter the level of the balance is poorly known, and each window is
also compared with the one before it.
"""

import numpy as np

from estimators.arrays import Floats, Record, Records, kernel
from estimators.detection.budget import MOVE_ERROR, storage_volume, timing_volume
from estimators.readings.history import SETTLING
from estimators.readings.timing import HISTORY_TICKS, WINDOWS

LEVEL, STEP = range(2)
"""The rows of the noise limits: for a window's mean, and for its rise over the window before."""
LONGEST_STEP = 4
"""A step is sought over at most so many rise times; over more, the gauges' wander makes steps."""
WORTH_TESTING = 0.5
"""A window below this share of its limit so far is not given the rest of its terms."""

TESTS = np.dtype(
    [(name, "i8") for name in ("armed", "first", "quiet_until", "gains_from", "shown", "window")]
    + [(name, "f8") for name in ("suspicion", "departure")]
    + [(name, "f8") for name in ("excess", "baseline", "chance", "bounded")]
)
"""``window`` is the shortest that has crossed its limit, of 2^window ticks, or 0. Its mean
``excess`` over the ``baseline`` is negative for a gain; its limit is ``chance`` plus ``bounded``.
``suspicion`` is the highest share of its limit that any window's loss has reached, and
``departure`` the same for a loss or a gain."""


@kernel
def window_limit(
    budget: Record, table: Records, count: int, length: int, noise: float
) -> tuple[float, float]:
    """The last ticks' limit for chance, and their bounded errors of flow [m3/s]."""
    now, then = table[(count - 1) % HISTORY_TICKS], table[(count - 1 - length) % HISTORY_TICKS]
    noise *= max(now["throughput"] / budget["usual_flow"], 1.0)
    lasting = (now["sum_chance"] - then["sum_chance"]) / length
    chance = np.sqrt(noise**2 + budget["hidden_noise"] ** 2 / length + lasting**2)
    return chance, (now["sum_bounded"] - then["sum_bounded"]) / length


@kernel
def _volume_errors(
    budget: Record,
    flows: Records,
    table: Records,
    inflows: Floats,
    count: int,
    length: int,
    loss: bool,
) -> float:
    now, then = table[(count - 1) % HISTORY_TICKS], table[(count - 1 - length) % HISTORY_TICKS]
    volume = timing_volume(flows, inflows, count - 1 - length, count - 1)
    volume += storage_volume(budget, then, now, loss)
    unseen = 0.0 if loss else now["sum_unseen_gain"] - then["sum_unseen_gain"]
    return float((volume / budget["tick_s"] + unseen) / length)


@kernel
def _mean_excess(table: Records, stop: int, length: int) -> float:
    last, before = table[(stop - 1) % HISTORY_TICKS], table[(stop - 1 - length) % HISTORY_TICKS]
    return float((last["sum_excess"] - before["sum_excess"]) / length)


@kernel
def _note(
    tests: Record,
    window: int,
    whole: float,
    late: float,
    baseline: float,
    chance: float,
    bounded: float,
    gains: bool,
) -> None:
    """Weigh one window, whose later half has the mean ``late``."""
    excess, late = whole - baseline, late - baseline
    # A leak lasts: a blip that lies in one half of the window does not count.
    early = 2 * excess - late
    lasting = 2 * min(abs(late), abs(early)) * (late * early > 0)
    ratio = np.sign(excess) * min(abs(excess), lasting) / (chance + bounded)
    tests["suspicion"] = max(tests["suspicion"], ratio)
    tests["departure"] = max(tests["departure"], abs(ratio))
    if tests["window"] == 0 and (ratio > 1 or (gains and ratio < -1)):
        tests["window"], tests["excess"], tests["baseline"] = window, excess, baseline
        tests["chance"], tests["bounded"] = chance, bounded


@kernel
def try_windows(
    tests: Record,
    budget: Record,
    flows: Records,
    table: Records,
    inflows: Floats,
    limits: Floats,
    count: int,
    known: float,
) -> None:
    """Test each window that ends with the last tick, in which known leaks lost ``known``."""
    tick, gains = table[(count - 1) % HISTORY_TICKS], count >= tests["gains_from"]
    tests["suspicion"] = tests["departure"] = 0.0
    late, reach = _mean_excess(table, count, 1), count - tests["first"]
    for window in range(1, WINDOWS):
        length = 1 << window
        if length >= reach:
            break
        excess = _mean_excess(table, count, length)
        chance, bounded = window_limit(budget, table, count, length, limits[LEVEL, window])
        shown = window == tests["shown"] or (window < tests["shown"] and 2 * length >= reach)
        if shown or abs(excess) > WORTH_TESTING * (chance + bounded):
            bounded += _volume_errors(budget, flows, table, inflows, count, length, excess > 0)
            _note(tests, window, excess, late, 0.0, chance, bounded, gains)
        if shown:
            tick["shown"], tick["shown_limit"] = excess + known, chance + bounded + known
        if budget["is_open"] and length <= LONGEST_STEP * budget["rise"] and 2 * length < reach:
            before = _mean_excess(table, count - length, length)
            bounded = window_limit(budget, table, count, 2 * length, 0.0)[1]
            bounded += _volume_errors(budget, flows, table, inflows, count, 2 * length, True)
            earlier = table[(count - 1 - 2 * length) % HISTORY_TICKS]
            bounded += MOVE_ERROR * abs(tick["throughput"] - earlier["throughput"]) / 2
            # Friction that is still settling shows as a gain, whose end is no loss.
            before = max(before, 0.0) if earlier["flags"] & SETTLING else before
            if excess > before:
                _note(tests, window, excess, late, before, limits[STEP, window], 2 * bounded, False)
        late = excess


@kernel
def smallest_leaks(
    budget: Record, table: Records, limits: Floats, count: int, horizons_s: Floats, margin: float
) -> Floats:
    """The least that the windows which fit into each horizon would catch [m3/s]; or infinity.

    The budget is taken to stay as it has just been, and chance is given a ``margin``.
    """
    back, smallest = max(min(budget["calm"], count - 1), 1), np.full(len(horizons_s), np.inf)
    lasting, bounded = window_limit(budget, table, count, back, 0.0)
    lasting = max(lasting**2 - budget["hidden_noise"] ** 2 / back, 0.0)
    more = max(table[(count - 1) % HISTORY_TICKS]["throughput"] / budget["usual_flow"], 1.0)
    for window in range(1, WINDOWS):
        length = 1 << window
        noise = (more * limits[LEVEL, window]) ** 2 + budget["hidden_noise"] ** 2 / length
        limit = margin * np.sqrt(noise + lasting) + bounded
        limit += budget["held_volume"] / (length * budget["tick_s"])
        for horizon in range(len(horizons_s)):
            if (length + budget["rise"]) * budget["tick_s"] <= horizons_s[horizon]:
                smallest[horizon] = min(smallest[horizon], limit)
    return smallest
