"""The tracker on the simulated plant, which carries its contents by another method."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from estimators.hydraulics.contents.tracker import Contents
from estimators.hydraulics.network import Sensor
from service.simulation import (
    AS_DRAWN,
    Heat,
    Instruments,
    LeakEvent,
    NewBatch,
    Operation,
    Plant,
    ShutIn,
)
from tests.support.lines import crude_line, products_line, ring

HOUR_S, STEP_S = 3600, 120
HOUR = HOUR_S // STEP_S
TRUE_METERS = Instruments(flow_noise=0.0002, flow_wander=0.0, flow_gain=0.0)
HEAT = Heat(inlet_celsius=32.0, ground_celsius=6.0, loss=3.5, daily_swing_k=5.0, seasonal_swing_k=0)
BATCHES = (
    NewBatch(8 * HOUR_S, "gasoline", warmer_k=4.0, heavier=4.0),
    NewBatch(12 * HOUR_S, "jet", friction=0.7, warmer_k=-4.0),
    NewBatch(16 * HOUR_S, "diesel"),
    NewBatch(20 * HOUR_S, "gasoline"),
)


@cache
def readings(network, hours, *events):
    """The mean of each step."""
    plant = Plant(
        network, 1 / 40, events, instruments=TRUE_METERS, mismatch=AS_DRAWN,
        operation=Operation(heat=HEAT),
    )  # fmt: skip
    return plant.advance(hours * HOUR_S).values.reshape(-1, 3, len(network.sensors)).mean(axis=1)


def fuels(network=None):
    return readings(network or products_line(), 28, *BATCHES, ShutIn(26.5 * HOUR_S))


def follow(network, rows, contents=None, step_s=STEP_S):
    """The tracker, and for each step the imbalance, its stated error, and the plain imbalance."""
    contents, found, before = contents or Contents(network), [], None
    meters = network.flow_sensors
    inward = np.array([network.inward(network.sensors[index]) for index in meters])
    for row in rows:
        step = contents.advance(step_s, row)
        head = np.nanmean(row[network.pressure_sensors])
        packing = step.pipes["capacitance"].sum() * (head - (before or head)) / step_s
        before = head
        net = (row * step.to_standard)[meters] @ inward - packing - step.pipes["gain"].sum()
        found.append((net, step.pipes["gain_error"].sum(), row[meters] @ inward - packing))
    return contents, np.array(found)


def hourly(found):
    """Means of each hour, as shares of 0.1 m3/s."""
    return found.reshape(-1, HOUR, 3).mean(axis=1).T / 0.1


def quarter_hours(rows):
    minutes = rows.repeat(STEP_S // 60, axis=0)
    return minutes.reshape(-1, 15, rows.shape[1]).mean(axis=1)


def column(network, sensor):
    return [each.id for each in network.sensors].index(sensor)


@cache
def followed():
    return follow(products_line(), fuels())


def test_batches_and_cooling_leave_the_balance_closed():
    net, error, plain = hourly(followed()[1])
    running, shut_in = slice(12, 26), slice(27, 28)
    assert np.abs(plain[running]).max() > 0.006 and plain[shut_in].min() > 0.005
    assert np.abs(net[running]).max() < 0.001 and np.abs(net[shut_in]).max() < 0.0007
    assert error[0] > 3 * error[25] and error[25] < 0.001
    assert (np.abs(np.delete(net / error, 26)) < 3).all()


def test_heat_loss_ground_and_a_drag_reducer_are_learned():
    contents, _ = followed()
    learned = contents.state()
    assert np.exp(learned["heat"][0]) == pytest.approx(HEAT.loss, rel=0.15)
    assert contents.ground_celsius == pytest.approx(HEAT.ground_celsius, abs=2.5)
    np.testing.assert_allclose(learned["friction"], [1.0, 1.0, 0.7], atol=0.04)


def test_an_interface_arrives_when_it_was_due():
    line = products_line()
    line = replace(
        line, sensors=(*line.sensors, Sensor("DT_outlet", "outlet", "density", 650, 950))
    )
    rows = fuels(line)
    contents, _ = follow(line, rows[:HOUR])
    assert [batch.product for batch in contents.batches()] == ["diesel", None]
    assert 0.1 < contents.known < 0.3
    follow(line, rows[HOUR : 13 * HOUR], contents)
    jet, gasoline, diesel = contents.batches()
    assert [jet.product, gasoline.product, diesel.product] == ["jet", "gasoline", "diesel"]
    assert [span.pipe for span in gasoline.spans] == ["up", "down"] and contents.known == 1
    assert gasoline.volume_m3 == pytest.approx(
        rows[8 * HOUR : 12 * HOUR, 0].sum() * STEP_S, rel=0.03
    )
    arrived_s = STEP_S * np.argmax(rows[13 * HOUR :, -1] < 795)
    assert (gasoline.arrives_at, gasoline.arrives_in_s) == (
        "outlet",
        pytest.approx(arrived_s, abs=240),
    )
    profile = contents.profile(0)
    assert profile.celsius[0] == pytest.approx(rows[13 * HOUR, column(line, "TT_inlet")], abs=0.3)
    up, down = contents.advance(STEP_S, rows[13 * HOUR]).pipes
    assert up["weight"] < -5 and down["wave_speed"] > up["wave_speed"]


def test_a_leak_shows_whole():
    line = products_line()
    rows = readings(line, 16, *BATCHES, LeakEvent(14 * HOUR_S, "up", 9000.0, 0.005))
    net, _, _ = hourly(follow(line, rows)[1])
    assert net[14:].mean() - net[12:14].mean() == pytest.approx(0.005, rel=0.15)


@pytest.mark.parametrize("basis", ["standard", "mass"])
def test_meters_that_correct_themselves(basis):
    line = products_line()
    sensors = [replace(s, basis=basis) if s.measures == "flow" else s for s in line.sensors]
    line = replace(line, sensors=tuple(sensors))
    net, error, _ = hourly(follow(line, fuels(line)[: 26 * HOUR])[1])
    assert (np.abs(net) < 3 * error)[8:].all() and np.median(np.abs(net[12:])) < 0.0007


def test_warm_crude_through_a_booster_station():
    net, _, plain = hourly(follow(crude_line(), readings(crude_line(), 24))[1])
    assert np.abs(plain).max() > 0.003 and np.abs(net[8:]).max() < 0.0007


def test_warm_water_in_a_ring():
    added = [Sensor(f"TT_{node}", node, "temperature", 0, 60) for node in ("works", "east")]
    line = replace(ring(), sensors=(*ring().sensors, *added))
    contents, found = follow(line, readings(line, 12))
    net, _, plain = hourly(found)
    assert plain[6:].mean() > 0.0002 and abs(net[6:].mean()) < 0.5 * plain[6:].mean()
    assert contents.batches() == ()
    _, coarse = follow(line, quarter_hours(readings(line, 24)), step_s=contents.pace.step_s)
    net, _, plain = coarse[24:].mean(axis=0)
    assert abs(net) < 0.25 * plain


def test_a_sample_every_quarter_hour_that_comes_a_little_late_is_no_gap():
    contents, _ = follow(products_line(), quarter_hours(fuels()[: 26 * HOUR]), step_s=901)
    assert contents.known > 0.95


def test_tracking_survives_a_restart_and_a_short_gap():
    line, rows = products_line(), fuels()
    contents, _ = follow(line, rows[: 13 * HOUR])
    stored = json.loads(json.dumps(contents.state(), allow_nan=False))
    resumed = Contents(line, stored)
    resumed.advance(10 * STEP_S, rows[13 * HOUR + 9])
    follow(line, rows[13 * HOUR : 13 * HOUR + 10], contents)
    assert 0.8 < resumed.known < 0.97
    assert resumed.batches()[-1].volume_m3 == pytest.approx(
        contents.batches()[-1].volume_m3, abs=15
    )
    assert Contents(crude_line(), stored).known == Contents(line, {**stored, "heat": 1}).known == 0
    resumed.advance(5 * HOUR_S, rows[-1])
    assert [batch.product for batch in resumed.batches()] == [None]


@pytest.mark.parametrize(
    ("sensor", "reading"), [("TT_inlet", np.nan), ("DT_inlet", np.nan), ("DT_inlet", 900.0)]
)
def test_a_failed_sensor_widens_the_error_and_tracking_goes_on(sensor, reading):
    line, rows = products_line(), fuels()[: 22 * HOUR].copy()
    rows[15 * HOUR :, column(line, sensor)] = reading
    contents, found = follow(line, rows)
    net, error, _ = hourly(found)
    assert contents.known < 0.4 and error[21] > 3 * hourly(followed()[1])[1][21]
    assert (np.abs(net) < 3 * error)[15:].all()
    assert contents.unlisted == ((sensor,) if reading > 0 else ())
