"""Alarms from their raising to their end, over REST, with the real monitor."""

import json
import threading

import numpy as np
import pytest

from estimators.monitor import Monitor
from estimators.samples import Block
from service.cli import main
from service.monitoring import site_runner, watch
from service.simulation import PumpMove, SensorFault
from service.site.calibration_file import calibration_path, write_calibration
from tests.support.daemon_in_process import Line, running, until
from tests.support.rig import rig

GRADIENT = '[monitor]\nmethod = "gradient"'


@pytest.fixture
def line(tmp_path, monkeypatch):
    monkeypatch.setattr(site_runner, "TICK_S", 0.05)
    return Line(rig(tmp_path, tables=GRADIENT))


def story(alarm):
    return [event["action"] for event in alarm["history"] if event["action"] != "located"]


async def test_a_leak_is_listed_with_the_keys_of_replay_and_on_the_map(line):
    async with running([line]) as session:
        await session.arm()
        assert (await session.get("/sites/rig/status"))["health"] == "normal"
        assert await session.get("/leaks") == []
        leak = await session.located_leak()
        truth = line.plant.truth.leaks[0]
        assert (leak["site"], leak["pipe"], leak["test"]) == ("rig", "main", False)
        assert 0 < leak["detected_s"] - truth.onset_s < 10
        assert leak["position_m"] == pytest.approx(30, abs=9)
        assert leak["interval_m"][0] < leak["position_m"] < leak["interval_m"][1]
        assert leak["flow_m3s"] == pytest.approx(truth.flow_m3s, rel=0.15)

        (feature,) = (await session.get("/leaks.geojson"))["features"]
        east = 8 + 0.00126 * feature["properties"]["position_m"] / 90
        assert feature["geometry"]["coordinates"] == pytest.approx([east, 50], abs=1e-6)
        (profile,) = await session.get("/sites/rig/profile")
        (start, at, end), (high, middle, low) = profile["position_m"], profile["head_m"]
        assert (high - middle) / (at - start) > (middle - low) / (end - at) > 0
        trend = await session.get("/sites/rig/trend", span_s=40, points=40)
        assert trend["sensors"]["FT_inlet"][0] == pytest.approx(4.8, rel=0.05)
        assert trend["imbalance_m3s"][-1] == pytest.approx(truth.flow_m3s, rel=0.3)


async def test_a_leak_stays_latched_until_it_is_repaired_and_then_the_line_is_armed(line):
    async with running([line]) as session:
        await session.arm()
        path = f"/alarms/{(await session.located_leak())['id']}"
        for blank in ("", " ", "\x1f\u00a0"):
            assert "reason" in (await session.post(f"{path}/repair", 422, reason=blank))["detail"]
        as_form = await session.client.post(f"/api/v1{path}/repair", data={"reason": "clamped"})
        assert "Content-Type" in as_form.json()["detail"]
        await session.post(f"{path}/acknowledge", user="night shift", reason="crew sent")
        await session.post(f"{path}/acknowledge", expect=409)
        await session.post("/sites/rig/recalibrate", expect=409)
        now_s = line.plant.time_s
        line.plant.plan(PumpMove(now_s + 1, 0.0), PumpMove(now_s + 60, 1.0))
        line.plant.plan(SensorFault(now_s + 20, "PT_inlet", "open_loop", until_s=now_s + 40))
        await session.play(55)
        assert (await session.get(path))["state"] == "acknowledged"
    async with running([line]) as session:
        alarm = await session.get(path)
        assert (alarm["state"], alarm["active"]) == ("acknowledged", True)
        event = next(event for event in alarm["history"] if event["user"])
        assert (event["user"], event["reason"]) == ("night shift (operator)", "crew sent")
        line.plant.close_leak(0)
        await session.play(60)
        assert [leak["id"] for leak in await session.get("/leaks")] == [alarm["id"]]
        assert story(await session.post(f"{path}/repair")) == ["raised", "acknowledged", "repaired"]
        await session.post(f"{path}/repair", expect=409)
        await session.play(60)
        assert await session.get("/leaks") == []
        second = await session.located_leak()
        assert (second["id"] != alarm["id"], second["number"]) == (True, 2)
        assert (await session.get(path))["state"] == "normal"


async def test_a_leak_that_opens_while_the_daemon_is_down_is_not_learned_as_normal(line):
    async with running([line]) as session:
        await session.arm()
    line.open_leak()
    line.plant.advance(60)
    async with running([line]) as session:
        assert not (await session.get("/sites/rig/status"))["learning"]
        await session.play(30)
        assert len(await session.get("/leaks")) == 1


async def test_each_instrument_fault_is_its_own_alarm_and_shelving_expires(line):
    async with running([line]) as session:
        await session.arm()
        for sensor, failure in (("PT_inlet", "open_loop"), ("PT_outlet", "missing")):
            line.plant.plan(SensorFault(line.plant.time_s + 1, sensor, failure))
        await session.play(30)
        alarms = {a["sensor"]: a for a in await session.get("/alarms", open=True) if a["sensor"]}
        assert {name: alarm["kind"] for name, alarm in alarms.items()} == {
            "PT_inlet": "open_loop",
            "PT_outlet": "stale",
        }
        assert (await session.get("/sites/rig/status"))["health"] == "degraded"
        inlet, outlet = (f"/alarms/{alarms[name]['id']}" for name in ("PT_inlet", "PT_outlet"))
        book = session.daemon.fleet.runners["rig"].book
        await until(lambda: book.open[alarms["PT_inlet"]["id"]].has_samples)
        rows = (await session.client.get(f"/api/v1{inlet}/samples.csv")).text.splitlines()
        assert float(rows[1].split(",")[2]) > 0 > float(rows[-1].split(",")[2])
        await session.post(f"{inlet}/repair", expect=409)
        assert (await session.post(f"{inlet}/shelve", duration_s=1))["state"] == "shelved"
        line.plant.mend_sensor("PT_outlet")
        await session.play(30)
        assert (await session.get(outlet))["state"] == "returned_to_normal"
        assert (await session.post(f"{outlet}/acknowledge"))["state"] == "normal"

        async def sounds_again():
            return (await session.get(inlet))["state"] == "unacknowledged"

        await until(sounds_again)
        assert story(await session.get(inlet)) == ["raised", "shelved", "unshelved"]


async def test_recalibrating_is_on_record_and_says_that_the_line_is_blind(line):
    async with running([line]) as session:
        await session.arm()
        status = await session.post("/sites/rig/recalibrate", reason="new meter")
        assert status["learning"]
        (alarm,) = [a for a in await session.get("/alarms") if a["kind"] == "calibration"]
        assert (alarm["active"], alarm["history"][0]["reason"]) == (True, "new meter")
        await session.post("/sites/rig/recalibrate", reason="wrong meter")
        history = (await session.get(f"/alarms/{alarm['id']}"))["history"]
        assert [event["reason"] for event in history] == ["new meter", "wrong meter"]
        await session.arm()
        await until(lambda: not session.daemon.fleet.runners["rig"].book.open[alarm["id"]].active)
        assert (await session.get("/sites/rig/calibration"))["learned_s"] < 40


async def test_the_evidence_downloads_as_a_recording_that_replays_to_the_same_leak(line, capsys):
    async with running([line]) as session:
        await session.arm()
        await session.play(30)
        leak = await session.located_leak()
        book = session.daemon.fleet.runners["rig"].book
        await session.play_until(lambda: book.open[leak["id"]].has_samples)
    async with running([line]) as session:
        path = f"/api/v1/alarms/{leak['id']}"
        samples = await session.client.get(f"{path}/samples.csv")
        report = await session.client.get(f"{path}/report")
    assert leak["id"] in report.text
    assert "<img" in report.text
    recording = line.site.path.with_name("evidence.csv")
    recording.write_bytes(samples.content)
    assert main(["replay", str(line.site.path), str(recording), "--json"]) == 0
    (replayed,) = json.loads(capsys.readouterr().out)["leaks"]
    assert replayed["position_m"] == pytest.approx(30, abs=9)


async def test_a_leak_test_is_marked_and_stays_out_of_real_alarms_and_calibration(tmp_path, line):
    twin = Line(rig(tmp_path, "twin", GRADIENT))
    plan = {"pipe": "main", "position_m": 60.0, "flow_m3s": 2.5e-4}
    async with running([line, twin]) as session:
        await session.post("/sites/rig/leak-test", expect=409, **plan)
        for site in ("rig", "twin"):
            await session.play(60, site)
        await session.post("/sites/rig/leak-test", expect=404, **{**plan, "pipe": "mains"})
        await session.post("/sites/rig/leak-test", expect=422, **{**plan, "position_m": 91})
        too_much = {**plan, "position_m": 1, "flow_m3s": 0.005}
        assert "FT_inlet" in (await session.post("/sites/rig/leak-test", 409, **too_much))["detail"]
        assert (await session.post("/sites/rig/leak-test", **plan))["leak_test"]["pipe"] == "main"
        await session.post("/sites/rig/leak-test", expect=409, **plan)
        book = session.daemon.fleet.runners["rig"].book
        await session.play(50)
        await session.play_until(lambda: [k for k in book.leaks(tests=True) if k.position_m])
        await session.play(line.plant.time_s - twin.plant.time_s, "twin")

        (leak,) = await session.get("/leaks", tests=True)
        assert leak["test"]
        assert leak["position_m"] == pytest.approx(60, abs=9)
        assert leak["flow_m3s"] == pytest.approx(2.5e-4, rel=0.1)
        assert await session.get("/leaks") == []
        assert (await session.get("/sites/rig/status"))["health"] == "normal"
        tested, untested = [await session.get(f"/sites/{s}/calibration") for s in ("rig", "twin")]
        for key in ("learned_s", "meter_mismatch", "friction_scale"):
            assert tested[key] == pytest.approx(untested[key], rel=1e-4)

        assert (await session.post("/sites/rig/leak-test/stop"))["leak_test"] is None
        alarm = await session.get(f"/alarms/{leak['id']}")
        assert (alarm["test"], alarm["state"], alarm["message"][:5]) == (True, "normal", "TEST:")
        assert alarm["history"][0]["user"] == "operator"


async def test_a_real_leak_during_a_test_is_real_and_ends_the_test(line):
    async with running([line]) as session:
        await session.arm()
        await session.post("/sites/rig/leak-test", pipe="main", position_m=60, flow_m3s=2.5e-4)
        await session.play(30)
        leak = await session.located_leak()
        assert await session.get("/leaks", tests=True) == await session.get("/leaks")
        assert not leak["test"]
        assert (await session.get("/sites/rig/status"))["leak_test"] is None


async def test_a_calibration_file_is_taken_in_once_and_a_bad_one_is_an_alarm(line):
    monitor, path = Monitor(line.site.network), calibration_path(line.site)
    monitor.feed(line.plant.advance(100))
    write_calibration(path, line.site, monitor.state(), [])
    async with running([line]) as session:
        assert not (await session.get("/sites/rig/status"))["learning"]
        await session.play(200)
        learned = await session.get("/sites/rig/calibration")
    assert learned["learned_s"] > monitor.calibration().learned_s
    async with running([line]) as session:
        assert await session.get("/sites/rig/calibration") == learned
        path.write_text("{")
        await session.daemon.reload(lambda: [line.site])
        assert await session.get("/sites/rig/calibration") == learned
        (alarm,) = await session.get("/alarms")
        assert (alarm["kind"], path.name in alarm["message"]) == ("calibration", True)


async def test_overload_drops_and_counts_the_oldest_samples_but_no_alarm(line, monkeypatch):
    monkeypatch.setattr(watch, "MAX_WAITING_BLOCKS", 30)
    async with running([line]) as session:
        await session.arm()
        held_up, go_on = threading.Event(), threading.Event()
        session.daemon.fleet.runners["rig"].watch.call(lambda: held_up.set() or go_on.wait())
        await until(held_up.is_set)
        line.open_leak()
        for block in line.plant.stream(40, block_s=1):
            line.queue.put_nowait(block)
        await line.queue.join()
        go_on.set()

        async def both_raised():
            return {a["kind"] for a in await session.get("/alarms")} >= {"leak", "overload"}

        await until(both_raised)
        metrics = await session.client.get("/metrics")
        assert 'pipeleak_samples_dropped_total{site="rig"} 100.0' in metrics.text


async def test_a_stall_sounds_beside_an_acknowledged_failure_and_shows_no_old_value(
    line, monkeypatch
):
    async def standing(kind):
        return next((a for a in await session.get("/alarms") if a["kind"] == kind), None)

    async with running([line]) as session:
        await session.arm()
        line.queue.put_nowait(Block(np.zeros(1), np.zeros((1, 1))))
        failure = await until(lambda: standing("monitor_failed"))
        await session.post(f"/alarms/{failure['id']}/acknowledge")
        await session.play(10)
        assert await session.get("/sites/rig/profile")

        with monkeypatch.context() as impatient:
            impatient.setattr(line, "longest_pause_s", -site_runner.LIVE_FOR_S)
            status = await session.get("/sites/rig/status")
            assert (status["monitoring"], status["heads_m"]) == (False, {})
            assert {status[f"{key}_m3s"] for key in ("throughput", "imbalance", "threshold")} == {
                None
            }
            assert {sensor["value"] for sensor in await session.get("/sites/rig/sensors")} == {None}
            assert await session.get("/sites/rig/profile") == []
            impatient.setattr(line, "longest_pause_s", -site_runner.STALLED_AFTER_S)
            stall = await until(lambda: standing("monitor_stalled"))
            assert (stall["state"], stall["priority"]) == ("unacknowledged", "high")
        book = session.daemon.fleet.runners["rig"].book
        await session.play_until(lambda: not book.open[stall["id"]].active)
