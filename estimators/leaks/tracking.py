"""Following open leaks: their flow, their volume, and the work of locating the newest."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from estimators.arrays import Records
from estimators.calibration.noise import at_length
from estimators.detection.balance import Balance
from estimators.detection.windows import LEVEL
from estimators.hydraulics.contents.parcels import BY_TRAVEL
from estimators.leaks.gathering import Gatherer, SteadyPeriod
from estimators.leaks.ledger import LEAST_PRESSURE_M, Ledger, OpenLeak
from estimators.location.fusion import pooled
from estimators.location.locating import Located, Reference
from estimators.location.worker import Worker
from estimators.readings.intake import Intake
from estimators.readings.timing import HISTORY_TICKS
from estimators.reports import Estimate, Event, EvidenceReady, LeakRaised, LeakReport, LeakUpdated

USUAL_UPDATE_S, LONGEST_UPDATE_S = 15.0, 120.0
OLD_TICKS = 64
"""However slow the samples, an old leak is not reported anew for fewer ticks than this."""
MEASURINGS, LOCATINGS = 8, 3
"""A leak is measured, and located, anew each time that it has aged by one part in so many."""
SHORTEST_PLATEAU_S = 3.0
CLOSED_BELOW_LIMIT, CLOSED_BELOW_PEAK = 0.6, 0.3
"""A leak has closed when its flow is below these shares of the noise limit and of its peak."""
JUST_BEFORE, JUST_BEFORE_S = 0.25, 1200.0
"""The share of the time learned that counts as just before a leak; and the most, in which neither
friction nor the error in a line's batches moves far."""
RESUMED_ERROR = 0.05
"""The share by which a stored leak's flow may be wrong."""
_SIZES = ("flow_m3s", "volume_m3", "peak_flow_m3s")


class LeakTracker:
    """Keeps the ledger, the balance's idea of the known leaks, and the locating in step."""

    def __init__(
        self, balance: Balance, intake: Intake, ledger: Ledger, executor: Executor | None
    ) -> None:
        self.ledger, self._worker, self._stopgap = ledger, Worker(executor), Worker(executor)
        self.period = SteadyPeriod(balance, 0)
        self.opened = 0
        """The first tick that shows all of the measured leak."""
        self._balance, self._intake = balance, intake
        self._gatherer: Gatherer | None = None
        self._reported = self._corrected = self._measured = self._located = 0
        self._resumed: OpenLeak | None = None
        self._resume()

    @property
    def locating(self) -> bool:
        """Whether there are results to come from ``collect``."""
        return self._worker.busy or self._stopgap.busy

    @property
    def plateau_ticks(self) -> int:
        """How long a leak must have held steady before a rise can be another leak."""
        timing = self._balance.timing
        return max(timing.ticks(SHORTEST_PLATEAU_S), timing.calm_ticks, 4)

    def interval(self) -> int:
        """Ticks until the next update: soon while the leak is new, seldom once it is hours old."""
        timing, age = self._balance.timing, self._balance.count - self.opened
        young = min(max(age // 6, timing.ticks(1.0)), timing.ticks(USUAL_UPDATE_S))
        return max(young, min(age // 100, max(timing.ticks(LONGEST_UPDATE_S), OLD_TICKS)))

    def open(self, report: LeakReport, since: int, clean: int) -> list[Event]:
        """Enter a new leak, whole from tick ``since``, and absent before tick ``clean``."""
        balance, ledger = self._balance, self.ledger
        events = self._last_location(report.detected_s, clean)
        if ledger.measured:
            ledger.measure(balance.ticks(self.period.since, clean))
        before = self.period.points(clean) if ledger.leaks else None
        reference = self.reference(before, ledger.leaks, report.onset_s)
        reference = replace(reference, recent=self._just_before(clean))
        leak = ledger.add(report, LEAST_PRESSURE_M)
        pressures = ledger.pressures(leak, balance.ticks(clean))
        leak.pressure = max(float(np.median(pressures)), LEAST_PRESSURE_M)
        ledger.measured, self.opened, self._resumed = [leak], since, None
        self._gatherer = Gatherer(leak.report.number, balance, reference, seen_opening=True)
        self._reported = self._corrected = balance.count
        self._begin_period(since)
        return [*events, LeakRaised(leak.report)]

    def reference(self, before: Records | None, known: list[OpenLeak], onset_s: float) -> Reference:
        """The line at some points with the known leaks open or, lacking points, as calibrated."""
        balance, calibration = self._balance, self._balance.calibration
        orifices = self.ledger.as_orifices(known)
        before = before if before is not None and len(before) else None
        return Reference(
            replace(balance.model(), leaks=() if before is None else orifices),
            calibration.points if before is None else before,
            orifices,
            calibration.reading_noise(balance.timing),
            calibration.tick_noise(),
            balance.timing.tick_s,
            onset_s,
            calibration.wave_error,
            float((balance.gauges["deadband"] / balance.gauges["span"]).max(initial=0.0)),
            None if balance.shares is None else balance.shares[:, BY_TRAVEL],
        )

    def resize(self, leaks: list[OpenLeak], since: int, clean: int, now_s: float) -> list[Event]:
        """Measure some leaks afresh from tick ``since``: they have grown, shrunk or closed."""
        balance, ledger = self._balance, self.ledger
        events: list[Event] = []
        if not any(leak is mine for leak in leaks for mine in ledger.measured):
            events, self.opened = self._last_location(now_s, clean), since
        elif self._gatherer:
            self._gatherer.keep(self.period.points(clean))
        self.report(now_s)
        changing = balance.ticks(max(clean, self._corrected))
        ledger.correct_volume(leaks, changing, balance.timing.tick_s)
        ledger.measured, self._corrected = leaks, balance.count
        for leak in leaks:
            leak.firm = False
            leak.amend(flowing=True)
        recent = balance.ticks(min(since, balance.count - 2))
        ledger.measure(recent)
        events += self._note_closing(len(recent), now_s, clean)
        if self._gatherer is None and len(leaks) == 1 and leaks[0].flow and not leaks[0].twin:
            self._locate_anew(leaks[0])
        self._begin_period(since)
        return events

    def restart_period(self, since: int) -> None:
        """Leave the ticks before this one out of the leaks' flows and positions."""
        self.period = SteadyPeriod(self._balance, since)

    def repair(self, leak: OpenLeak) -> None:
        """Take a leak out of the model; if it still flows, the balance will show it again."""
        ledger = self.ledger
        ledger.remove(leak)
        if leak.flow > 0 or not ledger.leaks:
            ledger.measured, self._gatherer = [], None
            self._begin_period(self._balance.count)
        elif self._gatherer and self._gatherer.number == leak.report.number:
            self._gatherer = None
        self._hand_to_balance(0.0 if not ledger.leaks else self._balance.budget["known_leak_error"])

    def update(self, now_s: float, *, until: int | None = None) -> list[Event]:
        """Measure the leaks, and set the locating going; with ``until``, for the last time."""
        balance, ledger, final = self._balance, self.ledger, until is not None
        span, events = balance.count - self.period.since, list[Event]()
        if not ledger.measured and span > 4 * self.plateau_ticks:
            ledger.measured = [leak for leak in ledger.leaks if leak.flow > 0][-1:]
        # As the flow and the position settle, they are worked out less and less often.
        measure = (balance.count - self._measured) * MEASURINGS >= min(span, HISTORY_TICKS * 2)
        if (
            (final or measure)
            and ledger.measured
            and span > 0
            and balance.armed
            and not self._too_soon(span)
        ):
            self._measured = balance.count
            # The newest ticks may already hold the next leak, which must not hide in this one.
            stop = until or balance.count - min(span // 4, balance.timing.ticks(60.0))
            used = ledger.measure(
                balance.ticks(max(self.period.since, stop - HISTORY_TICKS // 2), stop)
            )
            for leak in ledger.measured:
                leak.firm = leak.firm or used >= self.plateau_ticks * 3 // 4
            if used >= self.plateau_ticks:
                events += self._note_closing(used, now_s, self.period.since)
            self._hand_to_balance(at_length(balance.limits[LEVEL], used) if used else None)
        stop = until or balance.count - min(max(span, 0) // 4, balance.timing.rise_ticks)
        if final or (balance.count - self._located) * LOCATINGS >= span or self._samples_due:
            events += self._set_locating(now_s, stop, final)
        events += self.collect(now_s, wait=final, announce=False)
        return events + self.report(now_s)

    def report(self, now_s: float) -> list[Event]:
        """Each leak's present flow and volume, from what has been measured."""
        balance = self._balance
        recent = balance.ticks(min(self._reported, balance.count - balance.timing.calm_ticks))
        self.ledger.bring_up_to(now_s, recent)
        self._reported = balance.count
        return [LeakUpdated(leak.report) for leak in self.ledger.leaks]

    def collect(self, now_s: float, *, wait: bool = False, announce: bool = True) -> list[Event]:
        """Take in the locations that have been worked out."""
        events: list[Event] = []
        glances = self._stopgap.collect()
        for number, located in [
            *(glance for glance in glances if self._unrefined(glance[0])),
            *self._worker.collect(wait=wait),
        ]:
            if leak := self.ledger.find(number):
                events += self._locate(leak, located, now_s)
                events += [LeakUpdated(leak.report)] if announce else []
        return events

    def _just_before(self, clean: int) -> Records:
        """The settled operating points of the last running before a tick."""
        balance = self._balance
        span_s = min(JUST_BEFORE * balance.calibration.learned_s, JUST_BEFORE_S)
        since = clean - balance.timing.ticks(span_s)
        since = max(since, self.period.since) if self.ledger.leaks else since
        points = SteadyPeriod(balance, since).points(clean)
        settled: Records = points[points["moving"] == 0]
        return settled if settled["duration_s"].sum() > span_s / 4 else settled[:0]

    def _resume(self) -> None:
        """After a restart, go on measuring and locating the newest leak."""
        flowing = [leak for leak in self.ledger.leaks if leak.report.flowing]
        self.ledger.measured = [] if not flowing or flowing[-1].firm else flowing[-1:]
        if flowing and not flowing[-1].twin:
            self._locate_anew(flowing[-1])
        self._hand_to_balance(RESUMED_ERROR * sum(leak.flow for leak in flowing))

    def _locate_anew(self, leak: OpenLeak) -> None:
        """Go on locating a leak from the calibration; only a better position replaces its own."""
        others = [other for other in self.ledger.leaks if other is not leak]
        reference, self._resumed = self.reference(None, others, leak.report.onset_s), leak
        self._gatherer = Gatherer(leak.report.number, self._balance, reference, seen_opening=False)

    def _begin_period(self, since: int) -> None:
        self.restart_period(since)
        self._balance.restart_tests(since)
        self._hand_to_balance(self._balance.limits[LEVEL][1] if self.ledger.leaks else 0.0)

    @property
    def _samples_due(self) -> bool:
        return self._gatherer is not None and self._gatherer.samples_due

    def _too_soon(self, ticks: int) -> bool:
        """Whether so few ticks could not show a leak, whose flow is then better left as it is."""
        flow = sum(leak.flow for leak in self.ledger.measured if not leak.firm)
        return 0 < flow < CLOSED_BELOW_LIMIT * at_length(self._balance.limits[LEVEL], ticks)

    def _note_closing(self, ticks: int, now_s: float, clean: int) -> list[Event]:
        """Mark the measured leaks as not flowing, if so many ticks show next to nothing of them."""
        balance, leaks = self._balance, self.ledger.measured
        noise = CLOSED_BELOW_LIMIT * at_length(balance.limits[LEVEL], ticks)
        peak = sum(leak.report.peak_flow_m3s for leak in leaks)
        # So few ticks that they could not have shown the leak cannot show that it has closed.
        least = min(noise, CLOSED_BELOW_PEAK * peak, peak - noise)
        if sum(leak.flow for leak in leaks) >= least or balance.motion["still"]:
            return []
        events = self._last_location(now_s, clean)
        for leak in leaks:
            leak.flow = 0.0
            leak.amend(flowing=False)
        return events

    def _hand_to_balance(self, error: float | None) -> None:
        self._balance.known_leaks = self.ledger.kernel_table()
        if error is not None:
            self._balance.budget["known_leak_error"] = error

    def _set_locating(self, now_s: float, stop: int, final: bool) -> list[Event]:
        gatherer = self._gatherer
        if gatherer is None:
            return []
        samples = gatherer.take_samples(self._intake, now_s, insist=final)
        flow = sum(leak.flow for leak in self.ledger.measured or self.ledger.leaks[-1:])
        if final or not self._worker.busy:
            self._located = self._balance.count
            data = gatherer.gather(self.period, stop, flow)
            self._worker.submit(gatherer.number, gatherer.locating.run, data)
        elif self._unrefined(gatherer.number) and not self._stopgap.busy:
            data = gatherer.gather(self.period, stop, flow, with_ticks=False)
            self._stopgap.submit(gatherer.number, gatherer.locating.glance, data)
        return [EvidenceReady(gatherer.number, samples)] if samples else []

    def _unrefined(self, number: int) -> bool:
        """Whether `auto` has only the gradient's word on a leak, as while the rest are compiled."""
        leak = self.ledger.find(number)
        alone = leak is not None and len(leak.report.methods) == 1
        return alone and self._balance.settings.method == "auto"

    def _last_location(self, now_s: float, clean: int) -> list[Event]:
        """One last location from the ticks that the next change has not touched."""
        events = self._set_locating(now_s, clean, final=True)
        self._gatherer = None
        return events

    def _locate(self, leak: OpenLeak, located: Located, now_s: float) -> list[Event]:
        first, *second = located.answers
        if leak.twin and not second:
            return []
        if first.position_m is None and leak.report.location.position_m is not None:
            return []  # The last good position stands when the leak pauses or a sensor fails.
        # With each batch that enters, the line is less like the one from before the leak.
        keeps = leak is self._resumed or self.ledger.network.fluid.products
        stored = leak.report.location.sigma_m if keeps else None
        if stored is not None and (first.sigma_m is None or first.sigma_m > stored):
            return []  # What was known before, the opening wave included, is better.
        self._move(leak, first, located)
        if self._balance.zone.is_open and located.methods and leak.flow > 0:
            self._make_whole(leak, located.methods[0].flow_m3s)
        if not second:
            return []
        if leak.twin:
            for twin in self.ledger.leaks:
                if twin.twin and twin is not leak and twin.report.onset_s == leak.report.onset_s:
                    self._move(twin, second[0], located)
            return []
        share = (second[0].flow_m3s or 0.0) / (
            (first.flow_m3s or 0.0) + (second[0].flow_m3s or 0.0)
        )
        whole = leak.report
        twin = self.ledger.add(replace(whole, detected_s=now_s), leak.pressure)
        self._move(twin, second[0], located)
        for part, its_share in ((twin, share), (leak, 1 - share)):
            part.flow, part.twin, part.firm = leak.flow * its_share, True, leak.firm
            part.firm_peak = 0.0
            part.amend(**{size: getattr(whole, size) * its_share for size in _SIZES})
        if any(leak is mine for mine in self.ledger.measured):
            self.ledger.measured.append(twin)
        self._hand_to_balance(None)
        return [LeakRaised(twin.report)]

    @staticmethod
    def _make_whole(leak: OpenLeak, fitted_m3s: float | None) -> None:
        """Restate a leak's sizes by the flow that the gradient has fitted to the pressures."""
        if fitted_m3s:
            whole = max(fitted_m3s / leak.flow, 1.0)
            leak.firm_peak *= whole / leak.whole
            leak.amend(**{size: getattr(leak.report, size) * whole / leak.whole for size in _SIZES})
            leak.whole = whole

    def _move(self, leak: OpenLeak, location: Estimate, located: Located) -> None:
        """Give a leak a new place, and restate its flow's pressure for that place."""
        recent = self._balance.ticks(self._balance.count - self._balance.timing.calm_ticks)
        before = self.ledger.pressures(leak, recent).mean() + LEAST_PRESSURE_M
        leak.amend(location=location, methods=located.methods, repeats=None)
        for earlier in reversed(self.ledger.leaks[: self.ledger.leaks.index(leak)]):
            both = pooled(self.ledger.network, location, earlier.report.location)
            if both and not earlier.report.flowing:
                leak.amend(location=both, repeats=earlier.report.number)
                break
        after = self.ledger.pressures(leak, recent).mean() + LEAST_PRESSURE_M
        leak.pressure *= float(after / before)
        self._hand_to_balance(None)
