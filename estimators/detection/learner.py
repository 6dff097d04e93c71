"""Deciding which ticks may be learned from, and when."""

import numpy as np

from estimators.arrays import Floats
from estimators.detection.balance import Balance
from estimators.readings.history import GAUGED, METERED, MOVING, SILENT, SLACK, WATCHED, Ticks
from estimators.readings.timing import HISTORY_TICKS, LEAST_LEARNING_TICKS

SUSPECT = 0.7
"""Learning stops while any window stands this near to its limit."""
QUARANTINE = 0.25
"""Running waits for this share of the time learned before it is learned too, and is then taken in
lots of that size: a young calibration grows fast, and an old one has little to gain."""
LONGEST_LOT_S = 3600.0
"""So that a demand's pattern is up to date."""
RESTLESS_LEARNINGS = 6
"""A line that has run for so many learning times without being steady never will be."""
GAS_WINDOWS = 4
TICKS_ACROSS_TO_TIME = 3
"""A wave's speed can be learned if its crossing takes so many ticks."""


class Learner:
    """Feeds the calibration with ticks that have aged without a leak being found in them."""

    def __init__(self, balance: Balance) -> None:
        self._balance = balance
        self._next = self._next_gas = self._next_transient = 0

    def interval(self) -> int:
        """Ticks until there is enough new running to be worth learning."""
        balance, timing = self._balance, self._balance.timing
        lot_s = min(QUARANTINE * balance.calibration.learned_s, LONGEST_LOT_S)
        due = timing.ticks(lot_s) if balance.armed else 0
        return min(max(due, timing.calm_ticks // 2), HISTORY_TICKS // 8)

    def review(self) -> None:
        """Learn what has left quarantine, unless a leak is suspected."""
        balance, timing = self._balance, self._balance.timing
        if balance.tests["suspicion"] < SUSPECT:
            waiting = timing.ticks(QUARANTINE * balance.calibration.learned_s) + timing.rise_ticks
            self.learn_until(balance.count - min(waiting, HISTORY_TICKS // 2))

    def begin(self, leak_flows: Floats | None = None, *, insist: bool = False) -> None:
        """Learn all running so far, once there is enough for a first calibration.

        ``leak_flows`` holds the known leaks' flow in each of the ticks of ``unlearned``.
        """
        balance, calibration = self._balance, self._balance.calibration
        ticks, fitted = self.unlearned(), bool(calibration.fitted_s)
        needed = min(balance.timing.ticks(balance.timing.learning_s), HISTORY_TICKS // 8)
        needed = needed if fitted or not balance.zone.is_open else needed // 4
        if not calibration.learned_s and (steady := ticks.steady().sum()) < needed:
            calibration.restless = bool(ticks.running().sum() >= RESTLESS_LEARNINGS * needed)
            if not calibration.restless and not (insist and steady >= LEAST_LEARNING_TICKS):
                return
        if leak_flows is not None:
            ticks.table["balance"] -= leak_flows
        self._learn(ticks, balance.count, leaking=leak_flows is not None)
        if balance.zone.is_open and not fitted and calibration.fitted_s:
            # Where friction stands in for a meter, the balance with drawn friction meant nothing.
            calibration.keep_only_friction()
            balance.adopt()
            balance.restart_model()

    def unlearned(self) -> Ticks:
        """The ticks not yet learned from or skipped."""
        return self._balance.ticks(self._next)

    def learn_until(self, stop: int) -> None:
        """Learn the ticks before ``stop``, which are taken to be free of leaks."""
        if stop > self._next and self._balance.calibration.learned_s:
            self._learn_gas(stop)
            self._learn_wave_speed(stop)
            self._learn(self._balance.ticks(self._next, stop), stop, leaking=False)

    def learn_all(self) -> None:
        """Learn every tick so far."""
        if self._balance.calibration.learned_s:
            self.learn_until(self._balance.count)
        else:
            self.begin(insist=True)

    def skip(self, until: int | None = None) -> None:
        """Never learn from earlier ticks; by default, from none that a change now touches."""
        until = self._balance.count + self._balance.timing.rise_ticks if until is None else until
        self._next = self._next_gas = self._next_transient = max(until, self._next)
        self._balance.calibration.sensor_noise.interrupt()

    def _learn(self, ticks: Ticks, stop: int, *, leaking: bool) -> None:
        balance = self._balance
        balance.calibration.learn(balance.timing, ticks, balance.settings.drift_limit, leaking)
        balance.calibration.refit_friction(balance.model(), balance.timing)
        balance.adopt()
        self._next = max(stop, self._next)

    def _learn_gas(self, stop: int) -> None:
        """Learn the gas from the ticks since the last time, if they are enough and hold a move."""
        balance, timing = self._balance, self._balance.timing
        window = max(timing.calm_ticks, timing.rise_ticks)
        if stop - self._next_gas >= GAS_WINDOWS * window:
            if (balance.table(self._next_gas, stop)["flags"] & MOVING).any():
                balance.calibration.gas.learn(
                    balance.ticks(self._next_gas, stop), window, timing.tick_s
                )
            self._next_gas = stop - window

    def _learn_wave_speed(self, stop: int) -> None:
        """Learn the wave speed from the last transient that has ended, if ticks can time it.

        Each batch has a speed of its own, so on a line of several products none is learned.
        """
        balance, timing = self._balance, self._balance.timing
        if (
            TICKS_ACROSS_TO_TIME * timing.tick_s > timing.crossing_s
            or balance.network.fluid.products
        ):
            return
        first = max(self._next_transient, balance.oldest)
        moving = balance.table(first, stop)["flags"] & MOVING > 0
        edges = first + 1 + np.flatnonzero(np.diff(moving))
        edges = edges[1:] if len(moving) and moving[0] else edges
        if len(edges) < 2:
            self._next_transient = max(int(edges[0]) - 1 if len(edges) else stop - 1, first)
            return
        began, self._next_transient = edges[len(edges) // 2 * 2 - 2 :][:2].tolist()
        ticks = balance.ticks(began - 2 * timing.calm_ticks, self._next_transient)
        whole = ticks.flagged(WATCHED | METERED | GAUGED, SLACK | SILENT).all()
        if whole and len(ticks) > 2 * timing.calm_ticks:
            balance.calibration.learn_wave_speed(balance.model(), timing, ticks)
