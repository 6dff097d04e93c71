"""A crossing of the balance's limit, traced back to when it began; and how it has gone on."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats
from estimators.calibration.noise import at_length
from estimators.detection.balance import Balance

LONGEST_WAIT_S = 300.0
"""How long other sensors are given to respond to a small change."""
LOOK_BACK = 8
"""A change is sought over so many lengths of the window that crossed."""
JUMP_SIGMAS = 4.0


@dataclass(frozen=True)
class Change:
    """The fields count ticks, but for the baseline."""

    rising: bool
    """More is being lost."""
    onset: int
    step: int
    """Where the change would be if it were sudden."""
    clean: int
    """The ticks before this one are untouched by the change."""
    noticed: int
    decide_by: int
    """The end of the wait for other sensors to respond."""
    baseline: float = 0.0
    """The excess before it, if it was found as a step [m3/s]."""

    @property
    def growing(self) -> bool:
        """Whether it is a loss that a ramp fits better than a step."""
        return self.rising and self.onset < self.step

    def sizes(self, balance: Balance, first: int) -> Floats:
        """Its size in each tick from ``first`` on [m3/s], positive in its own direction."""
        return (balance.excess(first) - self.baseline) * (1 if self.rising else -1)


def trace_change(balance: Balance, pending: Change | None) -> Change:
    """Fit a step and a ramp to the excess behind the window that has just crossed.

    A ``pending`` change of the same sign is this one, seen earlier and less well.
    """
    timing, tests, now = balance.timing, balance.tests, balance.count
    length, rising = 1 << int(tests["window"]), bool(tests["excess"] > 0)
    earlier = pending if pending and pending.rising == rising else None
    first = now - (2 * length if tests["baseline"] else LOOK_BACK * length + 2 * timing.rise_ticks)
    first = max(min(first, earlier.clean) if earlier else first, int(tests["first"]))
    newest_first = np.sign(tests["excess"]) * (balance.excess(first + 1) - tests["baseline"])[::-1]
    sums, counts = np.cumsum(newest_first), np.arange(1.0, len(newest_first) + 1)
    step_scores = sums / np.sqrt(counts)
    ramp_scores = np.cumsum(sums) / np.sqrt(np.cumsum(counts**2))
    if balance.zone.has_tank:
        step_scores = _volume_scores(sums, counts)
        ramp_scores = _volume_scores(sums, counts, growing=True)
    step, ramp = int(step_scores.argmax()) + 1, int(ramp_scores.argmax()) + 1
    onset = step if step_scores.max() >= ramp_scores.max() else ramp
    clean = max(step, ramp) + max(timing.rise_ticks, max(step, ramp) // 4)
    wait = max(
        2 * timing.rise_ticks + timing.calm_ticks, min(3 * length, timing.ticks(LONGEST_WAIT_S))
    )
    noticed = earlier.noticed if earlier else now
    decide_by = min(now + wait, earlier.decide_by) if earlier else now + wait
    baseline = float(tests["baseline"])
    return Change(rising, now - onset, now - step, now - clean, noticed, decide_by, baseline)


def _volume_scores(lost: Floats, ages: Floats, *, growing: bool = False) -> Floats:
    """How well a loss that began each number of ticks ago fits the volume ``lost`` since each.

    A level's noise is in the volume, and does not add up from tick to tick as a meter's does.
    With N that number, the volume still missing at age n goes with (N - n), or its square.
    """
    lost = lost.mean() - lost
    shape = np.maximum(ages - 1, 0.0)
    if growing:
        shape = shape * ages / 2
    fits = np.cumsum(np.cumsum(np.r_[0.0, lost[:-1]]))
    fits = np.cumsum(fits) if growing else fits
    spread = np.cumsum(shape**2) - np.cumsum(shape) ** 2 / len(ages)
    return np.asarray(fits / np.sqrt(spread + 1e-9))


def persists(balance: Balance, change: Change) -> bool:
    """Whether the change is still there, and was not a blip that long windows remember."""
    sizes = change.sizes(balance, change.step)
    # A level's noise cancels in a mean, and not in a median.
    typical = np.mean if balance.zone.has_tank else np.median
    return bool(typical(sizes[len(sizes) // 2 :]) > sizes.mean() / 3)


def breaks_trend(balance: Balance, change: Change, leak_flow: Floats) -> bool:
    """Whether a known leak's flow has jumped, rather than gone on growing as it had been.

    ``leak_flow`` runs from when that leak opened until now, at constant pressure.
    """
    after = leak_flow[len(leak_flow) - (balance.count - change.step) :]
    gap = change.step - change.clean
    before = leak_flow[: max(len(leak_flow) - len(after) - gap, 0)]
    before = before[-max(6 * len(after), 4 * balance.timing.calm_ticks) :]
    half = len(before) // 2
    if half < 2 or not len(after):
        return False
    errors = balance.calibration.balance_errors()
    reach = (half + gap + len(after) / 2) / half
    trend = (before[-half:].mean() - before[:half].mean()) * reach
    jump = after.mean() - before.mean()
    error = np.hypot(at_length(errors, len(after)), at_length(errors, half) * reach)
    return bool(trend < jump / 3 and jump - max(trend, 0.0) > JUMP_SIGMAS * error)
