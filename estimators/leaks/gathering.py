"""Gathering what the location methods need, from the ticks and rows since a leak opened."""

import numpy as np

from estimators.arrays import Floats, Records
from estimators.calibration.operating_points import merged, no_points
from estimators.detection.balance import Balance
from estimators.hydraulics.contents.holding import LONGEST_INTERFACE
from estimators.hydraulics.contents.parcels import BY_FRICTION
from estimators.location.locating import LeakData, Locating, Reference
from estimators.readings.history import DELIVERING, FLOWING, METERED, SLACK, WATCHED
from estimators.readings.intake import Intake
from estimators.readings.timing import HISTORY_TICKS
from estimators.samples import Block

MOST_POINTS = 8
CONDENSED_AFTER = HISTORY_TICKS * 3 // 8
"""No change is traced back further than this, so older ticks can be condensed for good."""
SETTLED_ENOUGH = 0.3
"""Once this share of the steady ticks have settled, the rest are left out."""
LEAD_CROSSINGS, LEAD_S, ONSET_CROSSINGS, ONSET_S = 8, 5.0, 10, 4.0
"""The wave methods are given the samples from so long before a leak's onset to so long after."""


class SteadyPeriod:
    """The running since the leaks last changed."""

    def __init__(self, balance: Balance, since: int) -> None:
        self.since = self._condensed = since
        self._balance, self._table = balance, no_points(balance.zone)

    def points(self, stop: int) -> Records:
        """Its operating points before a tick; while there is no steady one, the unsteady ones."""
        balance, calibration = self._balance, self._balance.calibration
        if (old := balance.count - CONDENSED_AFTER) - self._condensed > HISTORY_TICKS // 8:
            ticks = balance.ticks(self._condensed, old)
            points = calibration.points_in(ticks[calibration.settled(ticks)], balance.timing)
            self._table, self._condensed = (
                merged(balance.zone, self._table, points, MOST_POINTS),
                old,
            )
        ticks = balance.ticks(self._condensed, stop)
        usable, settled = calibration.usable(ticks), calibration.settled(ticks)
        if len(self._table) or SETTLED_ENOUGH * usable.sum() < settled.sum():
            usable = settled
        for state in (DELIVERING, FLOWING):
            if not len(self._table) and usable.sum() < balance.timing.calm_ticks / 2:
                usable = ticks.flagged(WATCHED | METERED | state, SLACK)
        points = calibration.points_in(ticks[usable], balance.timing)
        return merged(balance.zone, self._table, points, MOST_POINTS)


class Gatherer:
    """Feeds the locating of one leak, until the next opens."""

    def __init__(
        self, number: int, balance: Balance, reference: Reference, *, seen_opening: bool
    ) -> None:
        self.number = number
        self.locating = Locating(balance.zone, reference, balance.settings)
        self.samples_due = seen_opening
        self._balance, self._onset_s = balance, reference.onset_s
        self._earlier = no_points(balance.zone)
        self._handed = 0
        self._onset: Block | None = None
        self._summed_before = balance.summed_shares

    def keep(self, points: Records) -> None:
        """Hold on to a steady period that has ended because the leak changed size."""
        timing = self._balance.timing
        lasting = points[points["duration_s"] > 2 * timing.calm_ticks * timing.tick_s]
        self._earlier = np.concatenate([self._earlier, lasting])[-MOST_POINTS // 2 :]

    def take_samples(self, intake: Intake, now_s: float, *, insist: bool) -> Block | None:
        """The raw rows around the onset, once: when the opening wave has run its course."""
        timing, zone = self._balance.timing, self._balance.zone
        complete_s = self._onset_s + max(ONSET_S, ONSET_CROSSINGS * timing.crossing_s)
        if not self.samples_due or (now_s < complete_s and not insist):
            return None
        self.samples_due = False
        lead_s = max(LEAD_S, LEAD_CROSSINGS * timing.crossing_s)
        rows = intake.recall(self._onset_s - lead_s, now_s, cleaned=True)
        if len(rows) and rows.time_s[0] < self._onset_s:
            rows = rows[: int(np.searchsorted(rows.time_s, complete_s, "right"))]
            self._onset = Block(rows.time_s, rows.values[:, zone.columns] * zone.polarity)
        lead_s = 1.5 * timing.learning_s + 4 * timing.rise_ticks * timing.tick_s
        return intake.recall(self._onset_s - lead_s, now_s, cleaned=False)

    def gather(
        self, period: SteadyPeriod, stop: int, flow_m3s: float, *, with_ticks: bool = True
    ) -> LeakData:
        """What there is before a tick. Each tick is handed over once."""
        points = np.concatenate([self._earlier, period.points(stop)])
        points = points[np.argsort(-points["duration_s"], kind="stable")[:MOST_POINTS]]
        points = points[:0] if self._balance.unnamed > LONGEST_INTERFACE else points
        until = max(self._handed, stop) if with_ticks else self._handed
        ticks = self._balance.ticks(max(self._handed, period.since), until)
        self._handed = until
        probes = np.concatenate([self._balance.flows, self._balance.gauges])
        deadbands = np.where(probes["good"] & (probes["cut_off"] == 0), probes["deadband"], np.inf)
        lacking, shares = self._lacking(), self._friction_shares()
        return LeakData(points, ticks, flow_m3s, deadbands, self._onset, lacking, shares)

    def _friction_shares(self) -> Floats | None:
        """Their mean since the leak opened, as the points are means over that time."""
        if self._balance.shares is None:
            return None
        sums = self._balance.summed_shares - self._summed_before + self._balance.shares
        return np.asarray(sums[:, BY_FRICTION] / sums[:, BY_FRICTION, -1:])

    def _lacking(self) -> str:
        balance = self._balance
        if lost := balance.lost_sensors():
            caveat = "" if balance.flags & METERED else "; the leak's flow is a lower bound"
            return f"a position needs {', '.join(lost)}, which cannot be read{caveat}"
        if balance.unnamed > LONGEST_INTERFACE:
            return "a position needs to know which products are in the line, and where"
        return "a position needs flow in the line" if balance.motion["still"] else ""
