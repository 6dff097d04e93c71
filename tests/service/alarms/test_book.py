import math
import time
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.reports import Candidate, Estimate
from service.alarms import leaks, life
from service.alarms.book import AlarmBook, now
from service.alarms.life import Signature
from service.messages import Alarm
from service.site.units import find_unit
from tests.support.rig import leak_report, rig


@pytest.fixture
def book(tmp_path):
    return AlarmBook(rig(tmp_path), [])


def actions(book):
    return [alarm.history[-1].action for alarm in book.take_steps()]


def test_a_position_in_kilometres_is_told_to_the_metre(tmp_path):
    site = rig(tmp_path)
    pipes = tuple(replace(pipe, length=12_000.0) for pipe in site.network.pipes)
    units = replace(site.units, length=find_unit("km", "length"))
    site = replace(site, network=replace(site.network, pipes=pipes), units=units)
    leak = leaks.live_leak(site, leak_report(1, 4237.0, 12.0, 101.0), "a", test=False)
    assert "4.237 km from inlet (95 %: 4.225 to 4.249 km)" in leaks.describe(site, leak)


def test_a_position_is_an_event_only_when_it_is_news(book):
    book.raise_leak(leak_report(), test=False)
    assert actions(book) == ["raised"]
    for position_m, half_width_m, updated_s, told in [
        (30.0, 8.0, 101.0, ["located"]),
        (50.0, 8.0, 102.0, []),
        (31.0, 7.0, 120.0, []),
        (31.0, 2.0, 121.0, ["located"]),
        (40.0, 2.0, 140.0, ["located"]),
    ]:
        book.update_leak(leak_report(1, position_m, half_width_m, updated_s), test=False)
        assert actions(book) == told
        assert book.leaks()[0].position_m == position_m
    (alarm,) = book.open.values()
    assert alarm.message == (
        "Leak of 0.200 L/s in pipe main, 40.0 m from inlet (95 %: 38.0 to 42.0 m)"
    )
    assert (alarm.leak.latitude, alarm.leak.longitude) == (50.0, 8.00056)


def test_a_diverged_estimate_gives_no_position_and_no_nan(book):
    book.raise_leak(leak_report(), test=False)
    lost = Estimate("ekf", "main", math.nan, math.inf, (math.nan, math.inf), math.nan)
    leak = book.update_leak(replace(leak_report(), location=lost, methods=(lost,)), test=False)
    assert (leak.position_m, leak.interval_m, leak.reason) == (None, None, "it diverged")
    assert type(leak).model_validate_json(leak.model_dump_json()) == leak


@given(numbers=st.lists(st.floats(-1e9, 1e9) | st.sampled_from([math.nan, math.inf]), min_size=9))
def test_whatever_a_method_answers_can_be_stored_and_read_again(book, numbers):
    position, low, high, flow, volume, probability, *other = numbers
    candidate = Candidate("main", probability, other[0], (other[1], other[2]))
    answer = Estimate("auto", "main", position, 1.0, (low, high), flow, (candidate,))
    report = replace(
        leak_report(), location=answer, methods=(answer,), flow_m3s=flow, volume_m3=volume
    )
    book.raise_leak(report, test=False)
    (alarm,) = book.take_steps()
    assert Alarm.model_validate_json(alarm.model_dump_json()) == alarm


def test_a_position_across_the_date_line_stays_near_it(book):
    site = replace(book.site, coordinates={"inlet": (-17, 179.9), "outlet": (-17, -179.9)})
    assert leaks.coordinates_at(site, "main", 67.5) == (-17, -179.95)


def test_a_chattering_sensor_is_one_alarm_and_another_sensor_its_own(book):
    for _ in range(5):
        book.raise_condition("stuck", "FT_inlet", "stuck")
        book.clear_condition("stuck", "FT_inlet")
    book.raise_condition("stuck", "PT_inlet", "stuck")
    assert [(alarm.sensor, alarm.revision) for alarm in book.open.values()] == [
        ("FT_inlet", 10),
        ("PT_inlet", 1),
    ]


def test_an_alarm_stays_latched_when_a_new_monitor_reuses_its_number(book):
    old = book.raise_leak(leak_report(), test=False)
    restarted = AlarmBook(book.site, book.open.values())
    restarted.follow([replace(leak_report(), detected_s=500.0)])
    assert [leak.id == old.id for leak in restarted.leaks()] == [True, False]
    assert restarted.number_of(old.id) is None


def test_only_faults_that_a_restarted_monitor_does_not_find_again_are_cleared(book):
    for sensor in ("FT_inlet", "PT_inlet"):
        book.raise_condition("stuck", sensor, "stuck")
    restarted = AlarmBook(book.site, book.open.values())
    restarted.follow([])
    restarted.raise_condition("stuck", "PT_inlet", "stuck")
    restarted.clear_unconfirmed_faults()
    assert [(a.sensor, a.state) for a in restarted.take_steps()] == [
        ("FT_inlet", "returned_to_normal")
    ]


@pytest.mark.parametrize("step_s", [-86400, 86400])
def test_shelving_lasts_its_time_whatever_the_wall_clock_does(book, monkeypatch, step_s):
    book.raise_condition("stuck", "FT_inlet", "stuck")
    (alarm,) = book.take_steps()
    book.record(life.shelve(alarm, now(), Signature("fitter", "at work on it"), 600))
    wall_s, monotonic_s = time.time(), time.monotonic()
    monkeypatch.setattr(time, "time", lambda: wall_s + step_s)
    for passed_s, state in [(590, "shelved"), (601, "unacknowledged")]:
        monkeypatch.setattr(time, "monotonic", lambda passed_s=passed_s: monotonic_s + passed_s)
        book.clear_condition("stuck", "FT_inlet")
        book.raise_condition("stuck", "FT_inlet", "stuck")
        book.expire_shelving()
        assert book.open[alarm.id].state == state
