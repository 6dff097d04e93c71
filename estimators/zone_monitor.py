"""One zone's monitor: it acts on the verdicts, and keeps the learning and the leaks going."""

from concurrent.futures import Executor
from dataclasses import replace

from estimators.calibration.calibration import Calibration
from estimators.detection import evidence
from estimators.detection.balance import Balance
from estimators.detection.balance_kernel import CROSSING, DECAY, REVIEW
from estimators.detection.change import Change, trace_change
from estimators.detection.learner import Learner
from estimators.detection.meter_steps import MeterSteps
from estimators.detection.verdict import Findings, Outcome, decide
from estimators.leaks.attribution import Attribution
from estimators.leaks.ledger import Ledger, OpenLeak
from estimators.leaks.tracking import LeakTracker
from estimators.readings.intake import Intake
from estimators.readings.timing import Timing
from estimators.reports import Estimate, Event, Evidence, FaultKind, LeakReport
from estimators.settings import Settings

GAIN_PAUSE_S = 60.0
"""A gain that could not be learned is not judged again for this long."""
LONGEST_PAUSE_S = 3.0
"""Between two looks at a change whose verdict is long in coming."""
BLIND_AFTER_S = 300.0
"""Longer than a station takes to restart or a link to come back."""


class ZoneMonitor:
    """Everything that runs for one zone once the sampling rate is known."""

    def __init__(
        self,
        calibration: Calibration,
        ledger: Ledger,
        timing: Timing,
        settings: Settings,
        intake: Intake,
        executor: Executor | None,
    ) -> None:
        self.balance = Balance(calibration, timing, settings)
        self.learner = Learner(self.balance)
        self.tracker = LeakTracker(self.balance, intake, ledger, executor)
        self.neighbours: dict[int, Balance] = {}
        """Per boundary, the zone on the other side of its meter."""
        self.evidence: dict[FaultKind, Evidence] = {}
        """For the last fault of each kind that the balance has shown."""
        self.blind_without: list[str] = []
        """The lost sensors, once no balance has been possible for too long."""
        self.outdated = False
        """Its calibration was learned from readings that have proved wrong."""
        self._ledger, self._steps = ledger, MeterSteps(self.balance)
        self._leaks = Attribution(self.balance, self.tracker)
        self._pending: Change | None = None
        self._pending_until = 0

    def attend(self, why: int, now_s: float) -> list[Event]:
        """Act on what the kernel has handed back control for."""
        balance, events = self.balance, []
        if why == CROSSING:
            events = self._judge_crossing(now_s)
        elif why == DECAY and self._open_to_running_zone():
            balance.restart_tests(balance.count)
        elif why == DECAY:
            onset = balance.count - (1 << int(balance.decay["window"]))
            clean = onset - balance.timing.calm_ticks
            change = Change(True, onset, onset, clean, balance.count, balance.count)
            events = self._raise(change, now_s, evidence.of_decay(balance), "shut_in")
        if why == REVIEW or balance.count >= balance.clock["review_at"]:
            events += self._review(now_s)
        return events

    def repair(self, leak: OpenLeak) -> None:
        """Re-arm the zone without a leak."""
        self.tracker.repair(leak)
        self.learner.skip()
        self._pending = None

    def finish(self, now_s: float) -> list[Event]:
        """The last word on the leaks; it leaves out a change that has not been judged."""
        until = self._pending.clean if self._pending else self.balance.count
        return self.tracker.update(now_s, until=until) if self._ledger.leaks else []

    def _open_to_running_zone(self) -> bool:
        """Whether a still section's pressure only follows a neighbour's, through their meter."""
        balance = self.balance
        meters = ((balance.zone.sensor_ids[at], other) for at, other in self.neighbours.items())
        return any(
            balance.section_at(meter) == balance.decay["section"]
            and other.flows_in(other.section_at(meter))
            for meter, other in meters
        )

    def _review(self, now_s: float) -> list[Event]:
        balance, ledger, events = self.balance, self._ledger, []
        if self._pending and balance.count > self._pending_until:
            self._pending = None
        if not balance.armed:
            flows = ledger.flows(ledger.leaks, self.learner.unlearned()) if ledger.leaks else None
            self.learner.begin(flows)
        elif not ledger.leaks and not self._pending:
            self.learner.review()
        if ledger.leaks:
            events = self.tracker.report(now_s) if self._pending else self.tracker.update(now_s)
        wait = self.tracker.interval() if ledger.leaks else self.learner.interval()
        unwatched_s = balance.time_of(balance.count) - balance.clock["watched_s"]
        self.blind_without = balance.lost_sensors() if unwatched_s > BLIND_AFTER_S else []
        if unwatched_s > 0:
            wait = min(wait, balance.timing.ticks(BLIND_AFTER_S / 10))
        balance.clock["review_at"] = balance.count + wait
        return events

    def _judge_crossing(self, now_s: float) -> list[Event]:
        balance, timing = self.balance, self.balance.timing
        length, change = 1 << int(balance.tests["window"]), trace_change(balance, self._pending)
        pause = min(max(balance.count - change.decide_by, 0) // 16, timing.ticks(LONGEST_PAUSE_S))
        balance.tests["quiet_until"] = balance.count + max(length // 16, pause, 1)
        self._pending_until = balance.count + pause + timing.calm_ticks + length // 2
        found = Findings(balance, change, self._leaks, self._steps, self.neighbours)
        outcome, self._pending = decide(found), None
        match outcome:
            case Outcome.WAIT:
                self._pending = change
            case Outcome.WAIT_FOR_OPERATION:
                self._pending = replace(change, decide_by=balance.count + timing.calm_ticks)
            case Outcome.DISMISS:
                balance.restart_tests(balance.count)
            case Outcome.NEW_LEAK:
                by_flows = found.metered and not balance.zone.is_open
                means = "balance" if by_flows else "pressure_and_flow"
                return self._raise(change, now_s, evidence.of_crossing(found, outcome), means)
            case Outcome.LEAK_SETTLING:
                since = balance.count - max(length // 4, 1)
                return self.tracker.resize(self._ledger.measured, since, change.clean, now_s)
            case Outcome.LEAK_CHANGED:
                leaks = self._ledger.measured if change.rising else self._leaks.shrunk(change)
                since = max(change.step + timing.rise_ticks, (change.step + balance.count) // 2)
                return self.tracker.resize(
                    leaks, min(since, balance.count - 1), change.clean, now_s
                )
            case Outcome.RANGE_CORRECTED:
                self.outdated, balance.tests["armed"] = True, False
            case Outcome.METER_STEP | Outcome.GAUGE_STEP | Outcome.MISMATCH:
                self._correct_instrument(found, outcome)
            case Outcome.GAIN:
                self._learn_gain(change)
        return []

    def _raise(self, change: Change, now_s: float, why: Evidence, means: str) -> list[Event]:
        balance, timing, refill = self.balance, self.balance.timing, self.balance.refill
        if not self._ledger.leaks:
            self.learner.learn_until(change.clean)
        recent = change.sizes(balance, balance.count - timing.ticks(why.window_s / 2))
        flow = why.imbalance_m3s if means == "shut_in" else max(float(recent.mean()), 0.0)
        flow += self._steps.withdraw()
        # What outlasts a refill was there when the refill began.
        in_refill = change.clean <= refill["ended"] and refill["began"] < change.onset
        onset = int(refill["began"]) if in_refill and refill["began"] else change.onset
        since_s = balance.time_of(onset if onset < change.onset else change.step)
        report = LeakReport(
            0,
            now_s,
            balance.time_of(onset),
            now_s,
            flow,
            flow * max(balance.time_of(balance.count) - since_s, 0.0),
            Estimate(balance.settings.method, reason="being located"),
            detected_by=means,
            peak_flow_m3s=flow,
            zone=balance.zone.name,
            evidence=why,
        )
        since, self._pending = max(change.step + timing.rise_ticks, balance.count), None
        balance.clock["review_at"] = since + 2
        return self.tracker.open(report, since, change.clean)

    def _correct_instrument(self, found: Findings, outcome: Outcome) -> None:
        """Undo what one sensor alone shows, so that the zone stays watched while a fault stands."""
        balance, change, calibration = self.balance, found.change, self.balance.calibration
        kind = FaultKind.MISMATCH if outcome == Outcome.MISMATCH else FaultKind.METER_STEP
        self.evidence[kind] = evidence.of_crossing(found, outcome)
        if not self._ledger.leaks:
            self.learner.learn_until(change.clean)
        if found.response and found.meter is not None:
            self._steps.correct(found.meter, float(found.response.shares[found.meter]), change)
        elif found.response and found.gauge is not None:
            calibration.gauge_offsets[found.gauge] -= found.response.moved[
                len(balance.flows) + found.gauge
            ]
            calibration.shifted_gauges.add(found.gauge)
            balance.restart_model()
        elif found.misfits is not None:
            first, meter = (
                balance.count - 2 * balance.timing.calm_ticks,
                int(found.misfits.argmin()),
            )
            now, excess = balance.ticks(first), float(balance.excess(first).mean())
            throughput = float(now.table["throughput"].mean())
            calibration.dispute(meter, float(now.inflows[:, meter].mean()), throughput, excess)
        balance.adopt()
        balance.let_settle()
        balance.restart_tests(balance.count)
        self.learner.skip()
        self.learner.skip(until=self._steps.provisional_until)
        self.tracker.restart_period(balance.count + balance.timing.rise_ticks)

    def _learn_gain(self, change: Change) -> None:
        """No leak adds liquid: the meters have shifted, and unless that is learned it hides one."""
        balance = self.balance
        if not self._ledger.leaks:
            self.learner.learn_until(change.clean)
            balance.calibration.mismatch.let_drift((balance.settings.drift_limit / 4) ** 2)
            self.learner.skip(until=change.step + balance.timing.rise_ticks)
            self.learner.learn_until(balance.count)
            balance.restart_tests(balance.count)
        balance.tests["gains_from"] = balance.count + balance.timing.ticks(GAIN_PAUSE_S)
