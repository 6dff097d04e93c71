"""Failing instruments are named, never raise a leak alarm, and do not stop detection."""

import numpy as np
import pytest

from estimators.monitor import Monitor
from estimators.reports import FaultCleared, FaultKind
from estimators.samples import Block, Quality
from estimators.settings import Settings
from service.simulation import Instruments, LeakEvent, Operation, PumpMove, SensorFault, simulate
from tests.support.lines import long_main, short_rig, two_branch_rig
from tests.support.monitoring import GRADIENT, watch


@pytest.mark.parametrize("sensor", ["FT_inlet", "FT_outlet", "PT_outlet"])
@pytest.mark.parametrize(
    ("failure", "kind"),
    [
        ("open_loop", FaultKind.OPEN_LOOP),
        ("out_of_range", FaultKind.OUT_OF_RANGE),
        ("missing", FaultKind.STALE),
        ("stuck", FaultKind.STUCK),
    ],
)
def test_a_failure_across_a_pump_move_is_one_fault_that_clears(sensor, failure, kind):
    run = watch(long_main(), 2, [SensorFault(400, sensor, failure, 800), PumpMove(500, 0.8)])
    assert sensor in run.until(700).monitor.status().degraded
    run.until(1100)
    assert (run.faults, run.alarms) == ([(sensor, kind)], [])
    assert isinstance(run.events[-1], FaultCleared)
    assert run.monitor.status().degraded is None


@pytest.mark.parametrize("fails_s", [1, 2, 4, 8])
@pytest.mark.parametrize("line", [short_rig, two_branch_rig])
def test_a_meter_that_fails_just_after_a_restart_is_no_leak(line, fails_s):
    state = watch(line(), 10, []).until(300).monitor.state()
    failure = SensorFault(fails_s, "FT_inlet", "open_loop")
    block, _ = simulate(line(), 30, 10, [failure], noise_seed=1, start_s=310)
    monitor = Monitor(line(), GRADIENT, state=state)
    assert [event.fault.kind for event in monitor.feed(block)] == [FaultKind.OPEN_LOOP]


def test_spikes_are_reported_and_a_leak_is_found_among_them():
    events = [SensorFault(0, "FT_inlet", "spiking", size=0.005), LeakEvent(60, "main", 30)]
    run = watch(short_rig(), 50, events).until(120)
    (leak,) = run.finished()
    assert run.faults == [("FT_inlet", FaultKind.SPIKING)]
    assert leak.detected_s < 63
    assert leak.location.position_m == pytest.approx(30, abs=3)


def test_damped_spikes_that_overlap_are_neither_a_leak_nor_a_step():
    network = short_rig()
    block, truth = simulate(network, 200, 10)
    tail = 0.55 * truth.throughput_m3s * np.r_[0.05, 0.5, 0.5 ** np.arange(16)]
    for row in (400, 700, 704, 1100, 1108, 1500):
        block.values[row : row + len(tail), 0] += tail
    block.values[:, 0] = np.minimum(block.values[:, 0], 0.0079)
    monitor = Monitor(network, GRADIENT)
    kinds = {event.fault.kind for event in monitor.feed(block)}
    assert kinds <= {FaultKind.SPIKING}
    assert monitor.status().sensitivity_m3s[60] < 0.01 * truth.throughput_m3s


def test_held_and_coarse_readings_are_not_stuck():
    run = watch(short_rig(), 50, instruments=Instruments(flow_hold_s=1.0, bits=10)).until(600)
    assert (run.faults, run.alarms) == ([], [])


def test_a_meter_step_is_a_fault_that_may_be_a_leak_and_the_line_stays_watched():
    events = [SensorFault(500, "FT_outlet", "step", size=-0.02), LeakEvent(900, "main", 3000, 0.01)]
    run = watch(long_main(), 2, events).until(880)
    assert (run.faults, run.alarms) == ([("FT_outlet", FaultKind.METER_STEP)], [])
    assert "may also be a leak at that meter" in run.monitor.faults[0].message
    (leak,) = run.until(1300).finished()
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.15)


@pytest.mark.parametrize(("share", "over_s"), [(0.03, 200), (0.05, 900), (0.02, 5000)])
def test_a_meter_that_drifts_is_named_and_never_raises_a_leak(share, over_s):
    network = long_main()
    block, _ = simulate(network, 1500 + over_s, 5, seed=2)
    block.values[:, 2] *= 1 - share * np.clip((block.time_s - 500) / over_s, 0, 1)
    monitor = Monitor(network, GRADIENT)
    monitor.feed(block)
    assert monitor.leaks == ()
    assert [(f.sensor, f.kind) for f in monitor.faults] == [("FT_outlet", FaultKind.METER_STEP)]


@pytest.mark.parametrize(("position_m", "blamed_first"), [(8500, False), (9200, True)])
def test_a_leak_that_creeps_in_near_a_tank_is_not_left_as_a_meter_fault(position_m, blamed_first):
    creep = LeakEvent(500, "main", position_m, 0.02, opening_s=900)
    tank = Operation(ends={"outlet": "reservoir"})
    run = watch(long_main(), 5, [creep], seed=1, operation=tank).until(2200)
    (leak,) = run.finished()
    assert (bool(run.faults), run.monitor.faults) == (blamed_first, ())
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.05)
    assert leak.location.position_m == pytest.approx(position_m, abs=250)


def test_a_meter_that_steps_back_ends_its_fault():
    run = watch(short_rig(), 20, [SensorFault(50, "FT_inlet", "step", 100, 0.04)]).until(150)
    assert (run.faults, run.alarms) == ([("FT_inlet", FaultKind.METER_STEP)], [])
    assert run.monitor.faults == ()


def test_without_a_pressure_the_balance_finds_and_sizes_a_leak():
    events = [SensorFault(400, "PT_inlet", "open_loop"), LeakEvent(600, "main", 6000, 0.01)]
    run = watch(long_main(), 2, events).until(1100)
    (leak,) = run.finished()
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.1)
    assert leak.location.position_m is None
    assert "PT_inlet" in leak.location.reason


def test_without_a_flow_the_pressures_find_a_leak_and_its_return_adds_none():
    events = [SensorFault(400, "FT_outlet", "open_loop", 900), LeakEvent(600, "main", 4000, 0.05)]
    run = watch(long_main(), 2, events).until(880)
    assert run.alarms[0].detected_by == "pressure_and_flow"
    assert "lower bound" in run.monitor.leaks[0].location.reason
    (leak,) = run.until(1500).finished()
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.05)
    assert leak.location.position_m == pytest.approx(4000, abs=200)


def test_with_nothing_to_read_it_says_that_no_leak_would_be_caught():
    network = short_rig()
    block, _ = simulate(network, 100, 10)
    quality = np.zeros(block.values.shape, np.uint8)
    quality[500:] = Quality.MISSING
    monitor = Monitor(network, GRADIENT)
    monitor.feed(Block(block.time_s, block.values, quality))
    status = monitor.status()
    assert set(status.sensitivity_m3s.values()) == {None}
    assert status.degraded.startswith("no leak can be detected")
    assert {fault.kind for fault in monitor.faults} == {FaultKind.STALE}


def test_on_a_tree_without_a_pressure_the_filters_name_the_sensor_that_they_lack():
    events = [SensorFault(40, "PT_tap2", "open_loop"), LeakEvent(60, "main1", 20, 0.05)]
    (leak,) = watch(two_branch_rig(), 20, events, Settings(method="ekf")).until(120).finished()
    gradient, ekf = leak.methods
    assert (gradient.pipe, ekf.position_m) == ("main1", None)
    assert "PT_tap2" in ekf.reason
