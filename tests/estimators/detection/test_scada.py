"""Readings as SCADA delivers them: held, polled, averaged, zeroed, or not at all."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.monitor import Monitor
from estimators.reports import FaultKind, FaultRaised
from estimators.samples import Block
from service.simulation import (
    Instruments,
    LeakEvent,
    Operation,
    PumpMove,
    Scada,
    ShutIn,
    StationFault,
    duty_cycle,
    simulate,
)
from tests.support.lines import long_main, products_line, rising_main
from tests.support.monitoring import GRADIENT, watch

HOUR_S = 3600
MOVES = [PumpMove(2 * HOUR_S * n, speed, 60) for n, speed in enumerate([0.85, 1, 0.9, 1], start=1)]


def through(scada, events, rate_hz=0.5, **plant):
    run = watch(long_main(), rate_hz, events, instruments=Instruments(scada=scada), **plant)
    run.plant.advance(scada.poll_s)  # Until every station has answered once.
    return run


@pytest.mark.parametrize(
    "scada",
    [
        Scada(deadband=0.002),
        Scada(deadband=0.005),
        Scada(deadband=0.005, heartbeat_s=600),
        Scada(poll_s=30),
        Scada(poll_s=120),
        Scada(age_s=8),
        Scada(mean_s=900),
    ],
    ids=repr,
)
def test_no_false_alarm_and_then_a_leak_with_an_honest_interval(scada):
    run = through(scada, [*MOVES, LeakEvent(20 * HOUR_S, "main", 6000, 0.04)]).until(20 * HOUR_S)
    assert run.events == []
    (leak,) = run.until(24 * HOUR_S).finished()
    assert leak.detected_s < 21 * HOUR_S
    low, high = leak.location.interval_m or (0, 10_000)
    assert low < 6000 < high


def test_a_deadband_reaches_the_stated_sensitivity_and_the_evidence():
    fine, held = (through(Scada(deadband=band), []).until(HOUR_S) for band in (0, 0.005))
    smallest = [run.monitor.status().sensitivity_m3s[3600] for run in (fine, held)]
    assert smallest[0] < 0.005 * 0.45 < smallest[1]
    held.plant.plan(LeakEvent(HOUR_S + 1, "main", 3000, 0.05))
    (alarm,) = held.until(HOUR_S + 300).alarms
    assert alarm.evidence.budget_m3s["deadband"] == pytest.approx(0.005 * 0.45 * 2**0.5, rel=0.15)


def test_a_held_gauge_that_has_rung_through_a_stop_is_not_stuck():
    held = Instruments(cutoff=0.01, scada=Scada(deadband=0.002))
    standing = Operation(at_rest="standing")
    run = watch(rising_main(), 0.5, duty_cycle(3 * HOUR_S), operation=standing, instruments=held)
    assert run.until(3 * HOUR_S).events == []


def test_a_stated_deadband_counts_from_the_first_sample():
    network = long_main()
    stated = [replace(s, deadband=0.01 * s.span) for s in network.sensors]
    run = watch(network, 1)
    run.monitor = Monitor(replace(network, sensors=tuple(stated)), GRADIENT)
    assert run.until(600).monitor.status().sensitivity_m3s[600] > 0.01 * 0.45


def test_a_station_that_answers_zeros_is_a_fault_and_no_leak():
    events = [StationFault(600, "outlet", "zero", 720), LeakEvent(1500, "main", 3000, 0.02)]
    run = watch(long_main(), 1, events).until(1490)
    assert set(run.faults) == {("FT_outlet", FaultKind.ZEROED), ("PT_outlet", FaultKind.ZEROED)}
    assert (run.alarms, run.monitor.faults) == ([], ())
    assert [alarm.detected_s < 1560 for alarm in run.until(1700).alarms] == [True]


def test_a_site_that_reads_only_zeros_is_blind_and_says_so():
    run = watch(long_main(), 1, [StationFault(600, n, "zero", 1500) for n in ("inlet", "outlet")])
    kinds = [fault.kind for fault in run.until(1200).monitor.faults]
    assert kinds == [*[FaultKind.ZEROED] * 4, FaultKind.BLIND]
    assert (run.until(1800).alarms, run.monitor.faults) == ([], ())


def test_a_real_stop_between_two_slow_polls_is_no_false_zero():
    slow = Instruments(cutoff=0.01, scada=Scada(poll_s=120))
    events = [PumpMove(HOUR_S, 0, 2), PumpMove(2 * HOUR_S, 1, 20)]
    run = watch(rising_main(), 1, events, operation=Operation(at_rest="standing"), instruments=slow)
    run.plant.advance(120)
    assert run.until(3 * HOUR_S).events == []


def test_a_rupture_that_saturates_the_inlet_meter_still_alarms():
    network = long_main()
    block, _ = simulate(network, 700, 1, [LeakEvent(600, "main", 500, 1.5, opening_s=0.01)])
    top = 0.45 * 16.5 / 16
    block.values[601:, 0] = top
    monitor = Monitor(network, GRADIENT)
    monitor.feed(block)
    assert [leak.detected_s < 615 for leak in monitor.leaks] == [True]


@pytest.mark.parametrize(("pinned_s", "faults"), [(90, []), (300, [FaultKind.OUT_OF_RANGE])])
def test_backflow_may_pin_a_long_lines_meter_until_the_waves_echo_is_back(pinned_s, faults):
    network, reopens_s = products_line(), 2 * HOUR_S
    block, _ = simulate(network, reopens_s + 900, 0.1, [ShutIn(HOUR_S, until_s=reopens_s)])
    outlet = network.flow_sensors[-1]
    pinned = (block.time_s > reopens_s) & (block.time_s <= reopens_s + pinned_s)
    block.values[pinned, outlet] = network.sensors[outlet].high * (3.8 - 4) / 16
    events = Monitor(network, GRADIENT).feed(block)
    assert [event.fault.kind for event in events if isinstance(event, FaultRaised)] == faults


def test_slow_data_is_watched_from_its_second_row_after_a_restart():
    network = long_main()
    block, _ = simulate(network, 10 * HOUR_S, 1 / 900)
    first = Monitor(network, GRADIENT)
    first.feed(block[:30])
    again = Monitor(network, GRADIENT, state=first.state())
    again.feed(Block(block.time_s[30:33], block.values[30:33]))
    assert np.isclose(again.status().time_s, block.time_s[32])
