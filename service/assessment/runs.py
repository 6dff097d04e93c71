"""One simulated run through the real monitor. Each commissions a plant of its own first."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimators.hydraulics.network import Network
from estimators.monitor import Monitor
from estimators.reports import Candidate, Fault, FaultRaised, LeakRaised, LeakReport
from estimators.samples import DAY_S
from estimators.settings import Settings
from service.assessment.distances import distance_along
from service.assessment.result import LeakRun, Reliability, Robustness
from service.simulation import (
    Drain,
    LeakEvent,
    PlantEvent,
    PumpMove,
    Reversal,
    SensorFault,
    ShutIn,
    TrueLeak,
    ValveMove,
    batch_cycle,
    daily_pump_moves,
    duty_cycle,
)
from service.simulation.plant import Setup
from service.simulation.schedules import TRIP_S, flush_s, gentle_s

LEAK_OPENING_S = 0.5

OPERATIONS: dict[str, Callable[[float, float], list[PlantEvent]]] = {
    "fast pump moves": lambda at, gentle: [
        PumpMove(at + 4 * gentle * k, speed, gentle / 8)
        for k, speed in enumerate((0.8, 1.05, 0.65, 1.0))
    ],
    "valve moves": lambda at, gentle: [
        ValveMove(at + 4 * gentle * k, opening, gentle / 4)
        for k, opening in enumerate((0.7, 1.0, 0.5, 1.0))
    ],
    "pump stop and restart": lambda at, gentle: [
        PumpMove(at, 0.0, gentle / 2),
        PumpMove(at + 10 * gentle, 1.0, gentle / 2),
    ],
    "pump trip and restart": lambda at, gentle: [
        PumpMove(at, 0.0, TRIP_S),
        PumpMove(at + 10 * gentle, 1.0, gentle / 2),
    ],
    "shut-in and reopening": lambda at, gentle: [ShutIn(at, until_s=at + 10 * gentle)],
    "slack line": lambda at, gentle: [Drain(at)],
    "reversed flow": lambda at, gentle: [Reversal(at), PumpMove(at + 10 * gentle, 1.0, gentle)],
}
"""Leak-free operations from a time, given how long a gentle move takes; each lasts 16 of those."""

NORMAL_RUNNING = "normal running"
BOOSTER_STOP, LINE_VALVE = "booster stop and restart", "shut-in between block valves"
LEARNED_FLUSHES = 2.0
"""One flush shows a line's contents, and the next how they cool."""
LEARNED_PATTERN_S = 2 * DAY_S


def _device_moves(
    network: Network, trial: "QuietTrial", at: float, gentle: float
) -> list[PlantEvent]:
    if trial.operation == BOOSTER_STOP:
        pumps = [device.id for device in network.devices if device.kind == "pump"]
        pump = pumps[trial.seed % len(pumps)]
        return [
            PumpMove(at, 0.0, gentle / 2, pump),
            PumpMove(at + 8 * gentle, 1.0, gentle / 2, pump),
        ]
    moves: list[PlantEvent] = [ShutIn(at, until_s=at + 10 * gentle)]
    for valve in (device.id for device in network.devices if device.kind == "valve"):
        moves += [
            ValveMove(at + gentle, 0.0, gentle, valve),
            ValveMove(at + 8 * gentle, 1.0, gentle, valve),
        ]
    return moves


@dataclass(frozen=True)
class Conditions:
    """All that a run needs to know of the site; it travels to the workers."""

    setup: Setup
    settings: Settings
    horizon_s: float
    """How long a leak is given to raise an alarm."""


@dataclass(frozen=True)
class LeakTrial:
    """A leak to try, possibly in the middle of a pump move or after a sensor is lost."""

    seed: int
    share: float
    pipe: str
    position_m: float
    during_pump_move: bool = False
    lost_sensor: str | None = None
    for_its_pipe: bool = False


@dataclass(frozen=True)
class QuietTrial:
    """One of the leak-free operations above; ``NORMAL_RUNNING`` lasts ``duration_s``."""

    seed: int
    operation: str
    duration_s: float = 0.0


class _Bench:
    """A plant wired to a monitor, which has seen two pump moves by ``ready_s``.

    A line with check valves has also stopped once, and been refilled. One whose contents vary has
    been flushed, and one with an unmetered offtake has shown its daily pattern.
    """

    def __init__(self, conditions: Conditions, seed: int, quiet_s: float = 0.0) -> None:
        network = conditions.setup.network
        self.gentle_s = gentle_s(network)
        self.ready_s = max(
            conditions.horizon_s / 2,
            20 * self.gentle_s,
            600 * conditions.setup.period_s,
            3 * (conditions.settings.learning_s or 0.0),
        )
        self.plant = conditions.setup.build(seed)
        throughput_m3s = self.plant.throughput_m3s
        varying = bool(conditions.setup.operation.heat or network.fluid.expands)
        patterned = any(node.offtake == "unmetered" for node in network.nodes)
        self.prelude_s = max(
            varying * LEARNED_FLUSHES * flush_s(network, throughput_m3s),
            patterned * LEARNED_PATTERN_S,
        )
        self.ready_s += self.prelude_s
        planned_s = 3 * self.ready_s + conditions.horizon_s + quiet_s
        self.plant.plan(*batch_cycle(network, throughput_m3s, planned_s, seed))
        self.plant.plan(
            PumpMove(0.4 * self.ready_s, 0.9, self.gentle_s / 2),
            PumpMove(0.6 * self.ready_s, 1.0, self.gentle_s / 2),
        )
        if conditions.setup.operation.at_rest:
            self.plant.plan(
                PumpMove(self.ready_s, 0.0, self.gentle_s / 2),
                PumpMove(1.25 * self.ready_s, 1.0, self.gentle_s / 2),
            )
            self.ready_s *= 2
        self.monitor = Monitor(network, conditions.settings)
        self.alarms: list[LeakReport] = []
        self.faults: list[Fault] = []
        self.off_scale: set[str] = set()
        self._ranges = np.array([(sensor.low, sensor.high) for sensor in network.sensors]).T

    def run(self, duration_s: float) -> None:
        sensors = self.plant.network.sensors
        for block in self.plant.stream(duration_s):
            outside = (block.values < self._ranges[0]) | (block.values > self._ranges[1])
            self.off_scale.update(sensors[i].id for i in np.flatnonzero(outside.any(axis=0)))
            for event in self.monitor.feed(block):
                if isinstance(event, LeakRaised):
                    self.alarms.append(event.leak)
                elif isinstance(event, FaultRaised):
                    self.faults.append(event.fault)


def try_quiet(conditions: Conditions, trial: QuietTrial) -> Reliability:
    """Count the alarms of a run with no leak."""
    bench = _Bench(conditions, trial.seed, trial.duration_s)
    setup = conditions.setup
    if trial.operation == NORMAL_RUNNING and setup.stops_per_day:
        duration_s = bench.ready_s + trial.duration_s
        cycles = duty_cycle(trial.duration_s + DAY_S, setup.stops_per_day, trial.seed)
        bench.plant.plan(*(replace(move, at_s=bench.ready_s + move.at_s) for move in cycles))
    elif trial.operation == NORMAL_RUNNING:
        duration_s = bench.prelude_s + max(trial.duration_s, bench.ready_s - bench.prelude_s)
        moves = daily_pump_moves(duration_s, trial.seed, per_day=12)
        bench.plant.plan(*(move for move in moves if move.at_s > bench.ready_s))
    else:
        duration_s = bench.ready_s + 16 * max(bench.gentle_s, setup.period_s)
        moves_at = OPERATIONS.get(trial.operation, partial(_device_moves, setup.network, trial))
        bench.plant.plan(*moves_at(bench.ready_s, bench.gentle_s))
    bench.run(duration_s)
    return Reliability(
        operation=trial.operation,
        runs=1,
        simulated_s=duration_s,
        false_alarms=len(bench.alarms),
        instrument_alarms=sum(fault.sensor not in bench.off_scale for fault in bench.faults),
    )


def try_leak(conditions: Conditions, trial: LeakTrial) -> LeakRun | Robustness:
    """Open a leak, wait for its alarm, and give the estimates time to settle."""
    bench = _Bench(conditions, trial.seed)
    plant, lost_s = bench.plant, bench.ready_s
    settling_s = max(12 * bench.gentle_s, 120 * conditions.setup.period_s)
    onset_s = lost_s + (settling_s if trial.lost_sensor else 0.0)
    plant.plan(LeakEvent(onset_s, trial.pipe, trial.position_m, trial.share, LEAK_OPENING_S))
    if trial.during_pump_move:
        plant.plan(PumpMove(onset_s - bench.gentle_s / 4, 0.88, bench.gentle_s / 2))
    if trial.lost_sensor:
        plant.plan(SensorFault(lost_s, trial.lost_sensor, "open_loop"))
    bench.run(onset_s)
    early = len(bench.alarms)
    while len(bench.alarms) == early and plant.time_s < onset_s + conditions.horizon_s:
        bench.run(settling_s / 4)
    in_time = [a for a in bench.alarms[early:] if a.detected_s <= onset_s + conditions.horizon_s]
    found = None
    if in_time:
        bench.run(max(0.0, in_time[0].detected_s + settling_s - plant.time_s))
        bench.monitor.finish()
        found = next(leak for leak in bench.monitor.leaks if leak.number == in_time[0].number)
    extra = max(0, len(bench.monitor.leaks) - early - 1)
    run = _judge(conditions.setup.network, trial, plant.truth.leaks[0], found, early + extra)
    if trial.lost_sensor is None:
        return run
    delays = [f.detected_s - lost_s for f in bench.faults if f.sensor == trial.lost_sensor]
    reported_s = min((delay for delay in delays if delay >= 0), default=None)
    return Robustness(sensor=trial.lost_sensor, fault_reported_s=reported_s, run=run)


def _judge(
    network: Network, trial: LeakTrial, truth: TrueLeak, found: LeakReport | None, false: int
) -> LeakRun:
    facts: dict[str, object] = {
        "share": trial.share,
        "pipe": trial.pipe,
        "position_m": trial.position_m,
        "flow_m3s": truth.flow_m3s,
        "during_pump_move": trial.during_pump_move,
        "for_its_pipe": trial.for_its_pipe,
        "lost_sensor": trial.lost_sensor,
        "false_alarms": false,
    }
    if found is not None:
        place = found.location
        facts["time_to_alarm_s"] = found.detected_s - truth.onset_s
        facts["flow_error"] = found.flow_m3s / truth.flow_m3s - 1 if truth.flow_m3s else None
        if place.pipe is not None and place.position_m is not None and place.interval_m:
            offered = (Candidate(place.pipe, 1.0, place.position_m, place.interval_m),)
            facts |= {
                "found_pipe": place.pipe,
                "found_position_m": place.position_m,
                "found_interval_m": place.interval_m,
                "position_error_m": distance_along(
                    network, (truth.pipe, truth.position_m), (place.pipe, place.position_m)
                ),
                "interval_holds": any(
                    c.pipe == truth.pipe and c.interval_m[0] <= truth.position_m <= c.interval_m[1]
                    for c in offered + place.candidates
                ),
            }
    return LeakRun.model_validate(facts)
