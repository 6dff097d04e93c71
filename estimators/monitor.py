"""One pipeline's monitor: feed it blocks of samples, and it returns events.

It is causal, takes its time from the samples, and answers the same however they are cut.
"""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators import state as stored_state
from estimators import status
from estimators.arrays import Floats
from estimators.calibration.calibration import Calibration
from estimators.contents_watch import ContentsWatch
from estimators.faults import FaultBook, Key, blind_fault, calibration_faults, unlisted_faults
from estimators.hydraulics.friction import head_gradient
from estimators.hydraulics.line_pack import build_grid, replay_surpluses
from estimators.hydraulics.network import Network, Node, Pipe, Sensor
from estimators.hydraulics.steady import Leak, LineModel
from estimators.hydraulics.zones import split_into_zones
from estimators.location.registry import why_not
from estimators.readings.intake import ROWS_AT_ONCE, Intake
from estimators.readings.timing import SAME_PERIOD, period_shown
from estimators.reports import (
    CalibrationSummary,
    Event,
    Evidence,
    Fault,
    FaultKind,
    LeakReport,
    LineState,
    SensorStatus,
    Status,
    Trend,
)
from estimators.samples import DAY_S, Block
from estimators.settings import Settings
from estimators.site_watch import SiteWatch

__all__ = ["Monitor", "warm_up", "why_not"]

_DEFAULTS = Settings()
_FLOAT, _BYTE = np.dtype(np.float64), np.dtype(np.uint8)


class Monitor:
    """Detects, sizes and locates the leaks of one network. Not thread-safe.

    ``state`` is an earlier monitor's ``state()``. With an ``executor``, leaks are located on it
    and the results come out of a later ``feed``; without, inline.
    """

    def __init__(
        self,
        network: Network,
        settings: Settings = _DEFAULTS,
        *,
        state: Mapping[str, Any] | None = None,
        executor: Executor | None = None,
    ) -> None:
        if refusal := why_not(settings.method, network):
            raise ValueError(refusal)
        self._network, self._settings, self._executor = network, settings, executor
        self._zones = split_into_zones(network)
        self._ledgers, self._calibrations = stored_state.load(self._zones, state)
        self._contents = stored_state.load_contents(network, state)
        self._faults = FaultBook()
        self._first_rows: list[tuple[Floats, Floats, NDArray[np.uint8]]] = []
        self._running: SiteWatch | None = None
        self._intake: Intake | None = None
        self._poll_s = max(
            (learned.poll_s for learned in self._calibrations if learned), default=0.0
        )

    @property
    def leaks(self) -> tuple[LeakReport, ...]:
        """Every leak that has been raised and not marked repaired."""
        reports = (leak.report for ledger in self._ledgers for leak in ledger.leaks)
        return tuple(sorted(reports, key=lambda report: report.number))

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The faults that stand now."""
        return tuple(self._faults.standing.values())

    def feed(self, block: Block) -> list[Event]:
        """Take the next samples. Rows whose time does not rise are dropped."""
        block = self._checked(block)
        events: list[Event] = []
        while len(block):
            if (running := self._running) is None:
                block = self._start(block)
                continue
            taken, faults_changed = running.intake.take(
                block if len(block) <= ROWS_AT_ONCE else block[:ROWS_AT_ONCE]
            )
            if (undone := self._work_through(running, events, faults_changed)) is not None:
                return events + self.feed(undone) + self.feed(block[taken:])
            if taken == len(block):
                break
            block = block[taken:]
        return events

    def finish(self) -> list[Event]:
        """At the end of a recording: bring the leaks' estimates up to the last sample."""
        if self._running is None:
            return []
        now_s = self._running.intake.latest_s
        return [event for zone in self._running.zones for event in zone.finish(now_s)]

    def repair(self, number: int) -> None:
        """Mark a leak repaired. If it still flows, it is raised again."""
        for zone, ledger in enumerate(self._ledgers):
            if (leak := ledger.find(number)) and self._running:
                return self._running.zones[zone].repair(leak)
            if leak:
                return ledger.remove(leak)
        raise KeyError(number)

    def recalibrate(self) -> None:
        """Forget all that was learned, and learn again from the next samples."""
        self._calibrations, self._running, self._poll_s = [None] * len(self._zones), None, 0.0

    def accept_mismatch(self) -> None:
        """Take the meters' present disagreement as normal, and keep all that was learned.

        The faults that this settles are cleared by the next samples.
        """
        for calibration in filter(None, self._calibrations):
            calibration.accept()
        for zone in self._running.zones if self._running else ():
            zone.balance.clock["review_at"] = 0

    def assume_leak_free(self) -> None:
        """Learn from everything fed so far, without the usual wait for a leak to show in it."""
        for zone in self._running.zones if self._running else ():
            if not zone.tracker.ledger.leaks:
                zone.learner.learn_all()

    def state(self) -> dict[str, Any]:
        """The calibration and the open leaks, as JSON values."""
        return stored_state.dump(self._ledgers, self._calibrations, self._contents)

    def model(self) -> LineModel:
        """The calibrated line with its open leaks."""
        model, leaks = LineModel.as_drawn(self._network), list[Leak]()
        for number, (ledger, learned) in enumerate(
            zip(self._ledgers, self._calibrations, strict=True)
        ):
            pipes = [self._network.pipe_index[pipe.id] for pipe in ledger.network.pipes]
            leaks += [replace(k, pipe=pipes[k.pipe]) for k in ledger.as_orifices(ledger.leaks)]
            if self._running:
                own = self._running.zones[number].balance.model()
                model.friction_scale[pipes], model.wave_speeds[pipes] = (
                    own.friction_scale,
                    own.wave_speeds,
                )
                model.friction_scale[pipes] *= self._running.balances[number].grid.reaches[
                    "friction"
                ]
                model = replace(model, viscosity=own.viscosity)
            elif learned:
                model.friction_scale[pipes] = learned.friction_scale
                model.wave_speeds[pipes] *= learned.wave_scale
        return replace(model, leaks=tuple(leaks))

    def calibration(self) -> CalibrationSummary:
        """What has been learned so far; of several zones, the least time and the worst meters."""
        friction = dict.fromkeys(self._network.pipe_index, 1.0)
        zones = [learned for learned in self._calibrations if learned and learned.learned_s]
        if not zones:
            return CalibrationSummary(0.0, 0, None, 0.0, friction, 1.0, None)
        for learned in zones:
            pipes = learned.zone.network.pipe_index
            friction |= zip(pipes, learned.friction_scale.tolist(), strict=True)
        metered = [z for z in zones if not (z.zone.is_open or z.zone.has_offtake)]
        return CalibrationSummary(
            min(learned.learned_s for learned in zones),
            max(len(learned.points) for learned in zones),
            max((z.first_imbalance + z.drift for z in metered), key=abs, default=None),
            max((learned.drift for learned in zones), key=abs),
            friction,
            float(np.mean([learned.wave_scale for learned in zones])),
            zones[0].period_s,
        )

    def status(self) -> Status:
        """The line now, and how much the monitor can see."""
        names = [sensor.id for sensor in self._network.sensors]
        faults = [tuple(kind for at, kind in self._faults.standing if at == name) for name in names]
        if self._running is None or not self._running.zones[0].balance.count:
            blank = tuple(
                SensorStatus(n, None, None, f) for n, f in zip(names, faults, strict=True)
            )
            learning = not any(learned and learned.learned_s for learned in self._calibrations)
            return Status(
                None, LineState.UNKNOWN, learning, None, dict.fromkeys(status.HORIZONS_S), blank
            )
        intake = self._running.intake
        values, noise = map(status.number, intake.latest_values()), intake.sample_noise().tolist()
        sensors = tuple(map(SensorStatus, names, values, noise, faults))
        unused = [names[at] for at, kind in sorted(intake.faults()) if kind != FaultKind.SPIKING]
        found = status.site_status(intake.latest_s, self._running.balances, sensors, unused)
        heads = {
            node: found.heads_m[node] for node in self._network.node_index if node in found.heads_m
        }
        contents = self._contents.report() if self._contents else None
        degraded = found.degraded or status.unknown_contents(self._network, contents)
        return replace(found, degraded=degraded, heads_m=heads, contents=contents)

    def trend(self, span_s: float, points: int = 600) -> Trend:
        """Readings and balance over the recent past, as far back as it is remembered.

        On a site of several zones, the balance is that of the one now nearest to an alarm.
        """
        if self._running:
            balance = status.nearest_to_alarm(self._running.balances)
            return status.trend(balance, self._running.intake.tick_means, span_s, points)
        none = np.zeros(0)
        return Trend(none, np.zeros((0, len(self._network.sensors))), none, none)

    def recent_samples(self, span_s: float) -> Block | None:
        """The raw rows of the recent past, as far back as they are kept; None before the first."""
        if self._running is None:
            return None
        intake = self._running.intake
        return intake.recall(intake.latest_s - span_s, intake.latest_s, cleaned=False)

    def _checked(self, block: Block) -> Block:
        """The block in the one layout that the kernels are compiled for."""
        shape = len(block.time_s), len(self._network.sensors)
        if block.values.shape != shape or (
            block.quality is not None and block.quality.shape != shape
        ):
            raise ValueError(
                f"a block needs {shape[0]} rows of {shape[1]} sensors, not {block.values.shape}"
            )
        time_s, values = _plain(block.time_s, _FLOAT), _plain(block.values, _FLOAT)
        quality = None if block.quality is None else _plain(block.quality, _BYTE)
        same = time_s is block.time_s and values is block.values and quality is block.quality
        return block if same else Block(time_s, values, quality)

    def _start(self, block: Block) -> Block:
        """Hold rows back until they show the sampling rate; then start, and return them all."""
        marks = np.zeros(block.values.shape, np.uint8) if block.quality is None else block.quality
        self._first_rows.append((block.time_s.copy(), block.values.copy(), marks.copy()))
        times, values, marks = map(np.concatenate, zip(*self._first_rows, strict=True))
        known_s = next((learned.period_s for learned in self._calibrations if learned), None)
        if (period_s := period_shown(times, known_s)) is None:
            return block[:0]
        self._first_rows = []
        if known_s and abs(period_s / known_s - 1) > SAME_PERIOD:
            self._poll_s = 0.0
        learned = [
            own or Calibration.blank(zone, period_s, period_s)
            for own, zone in zip(self._calibrations, self._zones, strict=True)
        ]
        self._calibrations = [*learned]
        self._running = SiteWatch(
            self._network,
            self._settings,
            period_s,
            self._poll_s,
            learned,
            self._ledgers,
            self._contents,
            self._executor,
        )
        if self._intake:
            self._running.intake.take_over(self._intake)
            self._note_instruments(self._running.intake)
        self._intake = self._running.intake
        return Block(times, values, marks)

    def _work_through(
        self, running: SiteWatch, events: list[Event], faults_changed: bool
    ) -> Block | None:
        """Add the events of the rows just taken; if the watch must start anew, return the rest."""
        intake = running.intake
        for now_s, found in running.work_through():
            events += found + self._restate_faults(running, now_s)
            poll_s = running.slower_poll_s()
            if poll_s or any(zone.outdated for zone in running.zones):
                self._poll_s, self._running = poll_s or self._poll_s, None
                for number, zone in enumerate(running.zones):
                    # What was learned of held values says little of the polls' noise.
                    too_young = poll_s and zone.balance.calibration.learned_s < DAY_S
                    if zone.outdated or too_young:
                        self._calibrations[number] = None
                return intake.rows_after(now_s)
        if faults_changed:
            self._note_instruments(intake)
            events += self._restate_faults(running, intake.latest_s)
        for zone in running.zones:
            if zone.tracker.locating:
                events += zone.tracker.collect(intake.latest_s)
        if running.rate_changed:
            self._poll_s, self._running = 0.0, None
        return None

    def _note_instruments(self, intake: Intake) -> None:
        sensors, faults = self._network.sensors, sorted(intake.faults())
        self._faults.note_instruments((sensors[index].id, kind) for index, kind in faults)

    def _restate_faults(self, running: SiteWatch, now_s: float) -> list[Event]:
        found = [unlisted_faults(self._contents.unlisted if self._contents else ())]
        evidence: dict[Key, Evidence] = {}
        for zone in running.zones:
            own = calibration_faults(zone.balance.calibration) | blind_fault(zone.blind_without)
            evidence |= {key: zone.evidence[key[1]] for key in own if key[1] in zone.evidence}
            found.append(own)
        return self._faults.restate(now_s, found, evidence)


def _plain(array: Any, dtype: np.dtype[Any]) -> Any:
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.array(array, dtype=dtype, order="C")


def warm_up(networks: Iterable[Network] = ()) -> None:
    """Compile or load every kernel between a sample and an alarm, by finding one leak.

    Numba compiles one function at a time, so any kernel left for later would make its caller
    wait behind the location methods. Those for batches and heat are compiled only if one of
    ``networks`` needs them.
    """
    for contents in filter(None, (ContentsWatch.of(network, None) for network in networks)):
        contents.rehearse()
        break
    sensors = [Sensor(f"Q{node}", node, "flow", 0.0, 0.02) for node in "ab"]
    sensors += [Sensor(f"H{node}", node, "pressure", 0.0, 50.0) for node in "ab"]
    pipe = Pipe("ab", "a", "b", 400.0, 0.1, 1e-5, 1000.0)
    network = Network((Node("a"), Node("b")), (pipe,), tuple(sensors))
    sound = LineModel.as_drawn(network)
    rows = []
    for model in (sound, sound.with_leak(Leak(0, 100.0, 2e-4))):
        steady = model.from_heads(np.array([30.0, 22.0]))
        rows += [[*(steady.inflows * network.end_signs), *steady.heads]] * 260
    values = np.array(rows) * np.random.default_rng(0).normal(1, 1e-3, (len(rows), len(sensors)))
    monitor = Monitor(network, Settings(method="gradient"))
    monitor.feed(Block(np.arange(len(rows)) / 10, values))
    monitor.status()
    replay_surpluses(build_grid(sound, 0.1), sound, values[:2, :2], values[:2, 2:])
    head_gradient(0.01, pipe.diameter, pipe.roughness, sound.viscosity)
