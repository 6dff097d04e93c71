"""Stations, zones, tanks, loops, offtakes and missing meters."""

import json
from dataclasses import replace

import pytest

from estimators.hydraulics.network import Sensor, Tank
from estimators.hydraulics.zones import BoundaryKind, split_into_zones
from estimators.location.observability import observability
from estimators.monitor import Monitor, why_not
from estimators.reports import FaultKind, LineState
from estimators.samples import Block
from estimators.settings import Settings
from service.simulation import LeakEvent, PumpMove, SensorFault, ShutIn, ValveMove, simulate
from tests.support import lines
from tests.support.monitoring import GRADIENT, watch

DAY_S = 86400


def without(network, *names):
    return replace(network, sensors=tuple(s for s in network.sensors if s.id not in names))


def assert_found(run, within_m, size=0.1):
    (leak,), (true,) = run.finished(), run.plant.truth.leaks
    assert (leak.location.pipe, run.faults) == (true.pipe, [])
    assert leak.location.position_m == pytest.approx(true.position_m, abs=within_m)
    assert leak.flow_m3s == pytest.approx(true.flow_m3s, rel=size)
    return leak


STATION_MOVES = [PumpMove(400, 0.8, 5, "booster"), ValveMove(800, 0.5, 20, "block")]
STATION_MOVES += [PumpMove(1200, 1, 20, "booster"), ValveMove(1600, 1, 20, "block")]


@pytest.mark.parametrize("method", ["gradient", "ekf", "lpv", "wave"])
def test_a_leak_is_placed_between_stations(method):
    events = [*STATION_MOVES, LeakEvent(2600, "leg2", 1800, 0.02)]
    run = watch(lines.booster_line(), 5, events, Settings(method=method)).until(3400)
    assert 2600 < assert_found(run, 250).detected_s < 2630


def test_stations_without_gauges_still_leave_the_balance():
    bare = without(
        lines.booster_line(), "PT_suction", "PT_discharge", "PT_block_in", "PT_block_out"
    )
    run = watch(bare, 2, [*STATION_MOVES, LeakEvent(2600, "leg2", 1800, 0.02)]).until(3000)
    (leak,) = run.finished()
    assert 2600 < leak.detected_s < 2700
    assert leak.location.position_m is None


def test_closed_valves_make_sections_that_are_watched_alone():
    events = [ShutIn(400), ValveMove(900, 0, 5, "block"), LeakEvent(2000, "leg3", 1000, 0.0005)]
    run = watch(lines.booster_line(), 1, events).until(1990)
    assert (run.monitor.status().state, run.alarms) == (LineState.SHUT_IN, [])
    assert [alarm.detected_by for alarm in run.until(2600).alarms] == ["shut_in"]


@pytest.mark.parametrize(("pipe", "zone"), [("leg1", "leg1"), ("leg3", "leg2")])
def test_a_leak_is_raised_in_its_zone_and_outlives_a_restart(pipe, zone):
    run = watch(lines.two_zones(), 2, [*STATION_MOVES, LeakEvent(2600, pipe, 1800, 0.02)])
    state = json.loads(json.dumps(run.until(2800).monitor.state()))
    run.monitor = Monitor(lines.two_zones(), GRADIENT, state=state)
    assert assert_found(run.until(3400), 300).zone == zone


def test_a_shared_meter_that_steps_is_named():
    run = watch(lines.two_zones(), 2, [SensorFault(600, "FT_discharge", "step")]).until(1500)
    assert (run.faults, run.alarms) == ([("FT_discharge", FaultKind.METER_STEP)], [])


def test_zones_answer_the_same_however_blocks_are_cut():
    events = [LeakEvent(300, "leg1", 1800), LeakEvent(302, "leg3", 1000)]
    block, _ = simulate(lines.two_zones(), 400, 1, events)
    whole, cut = Monitor(lines.two_zones(), GRADIENT), Monitor(lines.two_zones(), GRADIENT)
    whole.feed(block)
    for row in range(0, len(block), 3):
        cut.feed(block[row : row + 3])
    assert [leak.number for leak in whole.leaks] == [1, 2]
    assert cut.state() == whole.state()


def test_a_tanks_level_stands_in_for_a_meter():
    events = [PumpMove(3000, 0.9), ValveMove(4000, 0.8, end="outlet"), PumpMove(5000, 1)]
    run = watch(lines.tank_line(), 1, [*events, LeakEvent(9000, "climb", 1500, 0.04)]).until(12000)
    (leak,) = run.finished()
    assert 9000 < leak.detected_s < 9900
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.15)


def test_a_leak_that_a_large_tank_shows_late_is_dated_and_placed_from_its_start():
    line = replace(lines.tank_line(), tanks=(Tank("reservoir", "outlet", 2000.0),))
    run = watch(line, 1 / 60, [LeakEvent(2 * DAY_S, "climb", 1500, 0.04)]).until(2.3 * DAY_S)
    (leak,) = run.finished()
    assert leak.detected_s > 2 * DAY_S + 1800
    assert leak.onset_s == pytest.approx(2 * DAY_S, abs=1800)
    assert leak.location.interval_m[0] < 1500 < leak.location.interval_m[1]


def test_a_level_that_freezes_is_a_fault_and_no_leak():
    events = [ValveMove(2000, 0.8, end="outlet"), SensorFault(4000, "LT_outlet", "stuck")]
    run = watch(lines.tank_line(), 1, events).until(6000)
    assert run.faults == [("LT_outlet", FaultKind.STUCK), ("LT_outlet", FaultKind.BLIND)]
    assert run.alarms == []


def test_an_idle_branch_whose_pressure_follows_the_running_line_is_no_leak():
    line = lines.offtake_line()
    added = Sensor("FT_stub", "valley", "flow", 0, 0.05, pipe="stub")
    line = replace(line, sensors=(*line.sensors, added))
    run = watch(line, 1, [PumpMove(1500, 0.8, 60)]).until(2500)
    assert [alarm for alarm in run.alarms if alarm.zone == "stub"] == []


def test_a_fault_of_two_zones_names_both():
    block, _ = simulate(lines.two_zones(), 400, 1)
    block.values[:, -1] *= 1.04
    monitor = Monitor(lines.two_zones(), GRADIENT)
    monitor.feed(block)
    (fault,) = monitor.faults
    assert fault.kind == FaultKind.INITIAL_IMBALANCE
    assert "zone of leg1" in fault.message and "zone of leg2" in fault.message


def test_a_tank_that_filled_during_a_gap_in_the_samples_is_no_leak():
    block, _ = simulate(lines.tank_line(), 9000, 1, [ValveMove(1000, 0.7, end="outlet")])
    monitor = Monitor(lines.tank_line(), GRADIENT)
    assert monitor.feed(block[:4000]) + monitor.feed(block[7000:]) == []


def test_a_shared_meter_that_dies_is_never_corrected_by_a_factor():
    run = watch(lines.two_zones(), 2, [SensorFault(600, "FT_discharge", "step", size=-0.999)])
    zones = run.until(1200).monitor.state()["calibration"]["zones"]
    assert max(factor for zone in zones for factor in zone["meter_factors"]) < 10
    assert run.events


@pytest.mark.parametrize(("pipe", "position_m"), [("ab", 1500), ("dc", 900), ("feed", 700)])
def test_a_leak_is_placed_in_a_loop(pipe, position_m):
    events = [ValveMove(400, 0.8, end="east"), LeakEvent(1200, pipe, position_m, 0.03)]
    run = watch(lines.ring(), 2, events, Settings()).until(2000)
    reasons = {each.method: each.reason for each in assert_found(run, 200).methods}
    assert ("part of a loop" in (reasons["ekf"] or "")) == (pipe != "feed")


def test_an_unmetered_offtake_is_learned_and_a_leak_stands_out_from_it():
    run = watch(lines.offtake_line(), 1 / 60, [LeakEvent(9.5 * DAY_S, "middle", 500, 0.1)])
    assert run.until(9.5 * DAY_S).events == []
    (leak,) = run.until(10 * DAY_S).finished()
    assert leak.detected_s < 9.5 * DAY_S + 3600
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.2)
    (steady,) = leak.methods
    assert steady.flow_m3s == pytest.approx(leak.flow_m3s, rel=0.05)
    assert steady.pipe == "middle" and steady.interval_m[0] < 500 < steady.interval_m[1]


def test_gauges_alone_detect_and_locate_and_pass_over_operations():
    events = [PumpMove(500, 0.9, 5), ValveMove(900, 0.8, 10), PumpMove(1300, 1, 30)]
    events += [LeakEvent(2000, "upper", 3500, 0.02, opening_s=0.3)]
    run = watch(lines.gauges_only(), 20, events, Settings()).until(2300)
    leak = assert_found(run, 100, size=0.35)
    assert (2000 < leak.detected_s < 2020, leak.detected_by) == (True, "pressure_and_flow")


@pytest.mark.parametrize(
    "event", [ShutIn(900, until_s=1800), SensorFault(900, "PT_guard_in", "open_loop", 1800)]
)
def test_on_a_line_without_meters_a_stop_or_a_lost_gauge_is_no_leak(event):
    assert watch(lines.gauges_only(), 1, [event]).until(3000).alarms == []


def test_a_gauge_that_steps_on_a_line_without_meters_is_named():
    run = watch(lines.gauges_only(), 5, [SensorFault(900, "PT_guard_in", "step", size=-0.02)])
    assert (run.until(1800).faults, run.alarms) == ([("PT_guard_in", FaultKind.METER_STEP)], [])


@pytest.mark.parametrize("missing", ["FT_outlet", "PT_outlet", "FT_inlet", "PT_inlet"])
def test_an_end_with_one_instrument(missing):
    events = [PumpMove(500, 0.9, 30), PumpMove(1000, 1, 30), LeakEvent(2000, "main", 5000, 0.05)]
    run = watch(without(lines.long_main(), missing), 2, events).until(2400)
    assert ([2000 < alarm.detected_s < 2100 for alarm in run.alarms], run.faults) == ([True], [])


def test_a_leak_that_an_unmetered_inlet_mostly_hides_is_sized_and_placed_by_the_gauges():
    line = lines.ring(gauges=("a",))
    block, truth = simulate(line, 1500, 1, [LeakEvent(900, "ab", 760, 0.1)])
    unmetered = without(line, "FT_works")
    monitor = Monitor(unmetered, GRADIENT)
    monitor.feed(
        Block(block.time_s, block.values[:, [line.sensors.index(s) for s in unmetered.sensors]])
    )
    monitor.finish()
    (leak,), (true,) = monitor.leaks, truth.leaks
    assert (leak.flow_m3s, leak.volume_m3) == pytest.approx(
        (true.flow_m3s, true.volume_m3), rel=0.1
    )
    assert leak.location.pipe == "ab"
    assert leak.location.interval_m[0] < 760 < leak.location.interval_m[1]
    restarted = Monitor(unmetered, GRADIENT, state=json.loads(json.dumps(monitor.state())))
    assert restarted.model().leaks == monitor.model().leaks


def test_a_draw_off_that_the_site_file_leaves_out_of_a_tanks_zone_is_reported():
    line = lines.tank_line()
    block, _ = simulate(line, 1500, 1)
    columns = [index for index, sensor in enumerate(line.sensors) if sensor.id != "FT_outlet"]
    monitor = Monitor(without(line, "FT_outlet"), GRADIENT)
    monitor.feed(Block(block.time_s, block.values[:, columns]))
    assert [fault.kind for fault in monitor.faults] == [FaultKind.INITIAL_IMBALANCE]
    assert "level sensor on reservoir" in observability(without(line, "LT_outlet"))[0].note


def test_a_line_that_cannot_be_watched_says_so():
    network = without(lines.long_main(), "FT_inlet", "FT_outlet")
    status = watch(network, 1).until(600).monitor.status()
    assert status.learning
    assert "one more pressure sensor" in status.degraded
    assert [cover.detected for cover in observability(network)] == [False]


@pytest.mark.parametrize(
    "kept", [("PT_inlet",), ("PT_inlet", "PT_block_out"), ("FT_inlet", "FT_outlet")]
)
def test_too_few_instruments_raise_no_false_alarm(kept):
    line = lines.booster_line()
    block, _ = simulate(line, 1000, 1, [PumpMove(500, 0.9, 30)])
    columns = [index for index, sensor in enumerate(line.sensors) if sensor.id in kept]
    monitor = Monitor(replace(line, sensors=tuple(line.sensors[index] for index in columns)))
    assert monitor.feed(Block(block.time_s, block.values[:, columns])) == []


def test_each_pipe_is_told_what_can_be_seen_of_it():
    covers = observability(lines.gauges_only())
    assert [cover.located for cover in covers] == [False, True, True, False]
    covers = observability(without(lines.booster_line(), "PT_suction"))
    assert [(cover.detected, cover.located) for cover in covers] == [
        (True, False),
        (True, True),
        (True, True),
    ]


def test_a_method_that_cannot_serve_a_site_says_why():
    assert "bare tree" in why_not("bank-ga", lines.ring())
    assert "no flow meter" in why_not("ekf", lines.gauges_only())
    assert why_not("ekf", lines.booster_line()) is None


def test_a_meter_on_a_branch_or_in_a_loop_cuts_the_site_rightly():
    def metered_on(node, pipe):
        added = Sensor("FT_added", node, "flow", 0, 0.2, pipe=pipe)
        return split_into_zones(replace(lines.ring(), sensors=(*lines.ring().sensors, added)))

    rest, branch = metered_on("b", "to_north")
    assert [pipe.id for pipe in branch.network.pipes] == ["to_north"]
    assert [z.boundaries[z.sensor_ids.index("FT_added")].factor for z in (rest, branch)] == [-1, 1]
    (whole,) = metered_on("b", "bc")
    assert list(whole.kinds) == [BoundaryKind.METER] * 6
