"""Batches, heat and theft, on a plant that carries its contents by another method."""

import json

import numpy as np
import pytest

from estimators.location.uniform import in_real_line
from estimators.monitor import Monitor
from estimators.reports import Estimate, FaultKind, LineState
from estimators.settings import Settings
from service.simulation import LeakEvent, NewBatch, PumpMove, SensorFault, ShutIn
from tests.support.lines import crude_line, products_line
from tests.support.monitoring import GRADIENT, watch

HOUR_S = 3600
BATCHES = [
    NewBatch(2 * HOUR_S, "gasoline", warmer_k=4),
    NewBatch(5 * HOUR_S, "jet", friction=0.7),
    NewBatch(9 * HOUR_S, "diesel", warmer_k=-4),
]


def test_batches_raise_nothing_outlive_a_restart_and_hide_no_leak():
    run = watch(products_line(), 0.1, [*BATCHES, LeakEvent(16 * HOUR_S, "up", 9000, 0.01)])
    assert "contents is known" in run.until(HOUR_S).monitor.status().degraded
    state = json.loads(json.dumps(run.until(8 * HOUR_S).monitor.state()))
    run.monitor = Monitor(products_line(), GRADIENT, state=state)
    contents = run.until(10 * HOUR_S).monitor.status().contents
    volumes = {batch.product: batch.volume_m3 for batch in contents.batches}
    assert set(volumes) == {"jet", "diesel"}
    assert volumes["diesel"] == pytest.approx(
        HOUR_S * run.monitor.status().throughput_m3s, rel=0.15
    )
    assert run.until(16 * HOUR_S).events == []
    (leak,) = run.until(18 * HOUR_S).finished()
    assert leak.detected_s < 16.25 * HOUR_S
    assert leak.flow_m3s == pytest.approx(run.plant.truth.leaks[0].flow_m3s, rel=0.15)


def test_warm_crude_through_a_booster_station():
    moves = [PumpMove(5 * HOUR_S, 0.9, 60, "booster"), PumpMove(7 * HOUR_S, 1, 60, "booster")]
    run = watch(crude_line(), 0.2, [*moves, LeakEvent(10 * HOUR_S, "leg2", 2000, 0.02)])
    assert run.until(10 * HOUR_S).events == []
    (leak,) = run.until(11 * HOUR_S).finished()
    assert (leak.detected_s < 10 * HOUR_S + 120, leak.location.pipe) == (True, "leg2")
    assert leak.location.interval_m[0] < 2000 < leak.location.interval_m[1]


@pytest.mark.parametrize(("hour", "pipe", "at_m"), [(11, "up", 12000), (13, "down", 8000)])
def test_gradient_and_filters_place_a_leak_among_batches(hour, pipe, at_m):
    events = [
        *BATCHES,
        NewBatch(13 * HOUR_S, "gasoline"),
        LeakEvent(hour * HOUR_S, pipe, at_m, 0.1),
    ]
    run = watch(products_line(), 0.1, events, Settings()).until((hour + 0.5) * HOUR_S)
    (leak,) = run.finished()
    assert [found.method for found in leak.methods[:3]] == ["gradient", "ekf", "lpv"]
    for found in leak.methods[:3]:
        assert found.pipe == pipe and found.interval_m[0] < at_m < found.interval_m[1]
        assert abs(found.position_m - at_m) < 0.05 * 40_000


@pytest.mark.parametrize(("lost", "needs"), [("DT_inlet", "products"), ("PT_outlet", "PT_outlet")])
def test_without_its_density_or_a_gauge_a_products_line_gives_no_position(lost, needs):
    events = [SensorFault(6.5 * HOUR_S, lost, "missing"), LeakEvent(7 * HOUR_S, "up", 9000, 0.1)]
    (leak,) = watch(products_line(), 0.1, events).until(7.3 * HOUR_S).finished()
    assert leak.location.position_m is None and needs in leak.location.reason


def test_a_position_in_the_uniform_line_moves_toward_the_thinner_product():
    # The first half of the pipe holds a third of its friction.
    shares = np.array([[0, 1 / 3, 1], [0, 0.5, 1]])
    uniform = Estimate("gradient", "up", 25_000 / 3, 500.0, (25_000 / 6, 50_000 / 3))
    real = in_real_line(products_line(), uniform, shares)
    assert (real.position_m, *real.interval_m) == pytest.approx((12_500, 6_250, 18_750))


def test_cooling_while_shut_in_is_foreseen_and_a_leak_is_not():
    events = [ShutIn(12 * HOUR_S), LeakEvent(14 * HOUR_S, "down", 5000, 0.005)]
    run = watch(products_line(), 0.1, events).until(14 * HOUR_S)
    assert (run.events, run.monitor.status().state) == ([], LineState.SHUT_IN)
    assert len(run.until(14.25 * HOUR_S).alarms) == 1


@pytest.mark.parametrize(
    ("event", "fault"),
    [
        (SensorFault(7 * HOUR_S, "TT_inlet", "open_loop"), ("TT_inlet", FaultKind.OPEN_LOOP)),
        (SensorFault(7 * HOUR_S, "DT_inlet", "missing"), ("DT_inlet", FaultKind.STALE)),
        (NewBatch(7 * HOUR_S, "diesel", heavier=60), ("DT_inlet", FaultKind.UNLISTED_PRODUCT)),
    ],
)
def test_what_leaves_the_contents_in_doubt_is_a_fault_and_the_watch_goes_on(event, fault):
    run = watch(products_line(), 0.1, [event, LeakEvent(10 * HOUR_S, "up", 9000, 0.06)])
    assert (run.until(10 * HOUR_S).faults, run.alarms) == ([fault], [])
    assert len(run.until(10.5 * HOUR_S).alarms) == 1


def test_draw_offs_at_one_place_are_each_measured_and_are_linked():
    taps = [LeakEvent(h * HOUR_S, "leg1", 4000, 0.02, 10, (h + 0.5) * HOUR_S) for h in (8, 10)]
    run = watch(crude_line(), 0.2, taps).until(11 * HOUR_S)
    first, second = run.finished()
    for leak, true in zip((first, second), run.plant.truth.leaks, strict=True):
        assert not leak.flowing
        assert leak.volume_m3 == pytest.approx(true.volume_m3, rel=0.15)
    assert (first.repeats, second.repeats) == (None, 1)
    assert second.location.sigma_m < first.location.sigma_m
