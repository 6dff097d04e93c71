"""The start, the leak test's pretence and the head profile, with pumps, tanks and loops."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.hydraulics.steady import Leak
from estimators.monitor import Monitor
from estimators.reports import LineState, SensorStatus, Status
from service.monitoring import views
from service.monitoring.leak_effect import RunningLine
from service.monitoring.start import start_monitor
from service.simulation import Plant
from service.site import load_site
from service.store.rows import MonitorRecord
from tests.support import lines

FLOW_M3S = 0.004


def running(network):
    """The plant's true model, and a status that knows only the heads that gauges read."""
    plant = Plant(network, 1)
    values = plant.advance(20).values.mean(axis=0)
    gauges = zip(network.pressure_nodes, network.pressure_sensors, strict=True)
    heads = {network.nodes[n].id: values[at] + network.elevations[n] for n, at in gauges}
    read = zip(network.sensors, values, strict=True)
    sensors = tuple(SensorStatus(sensor.id, value, 0.0) for sensor, value in read)
    return plant.truth.model, Status(
        0.0, LineState.RUNNING, False, None, {}, sensors, heads_m=heads
    )


def pretended(network, pipe):
    line, index = RunningLine(*running(network), FLOW_M3S), network.pipe_index[pipe]
    leak = line.sized(index, network.pipes[index].length / 3)
    effect = line.effect(leak, np.zeros(len(network.sensors)))
    return (dict(zip((it.id for it in network.sensors), part, strict=True)) for part in effect)


@pytest.mark.parametrize(
    ("pipe", "before", "after"),
    [("leg1", "FT_inlet", "FT_discharge"), ("leg3", "FT_discharge", "FT_outlet")],
)
def test_a_pretended_leak_is_missing_from_its_own_zone_alone(pipe, before, after):
    change, _ = pretended(lines.two_zones(), pipe)
    assert change[before] - change[after] == pytest.approx(FLOW_M3S, rel=0.01)
    assert change["FT_inlet"] - change["FT_outlet"] == pytest.approx(FLOW_M3S, rel=0.01)
    assert change["FT_inlet"] > 0 > change["FT_outlet"]
    assert change["PT_suction"] < 0


def test_a_pretended_leak_in_a_loop_is_fed_from_every_end():
    change, _ = pretended(lines.ring(), "bc")
    outlets = [change[f"FT_{end}"] for end in ("north", "east", "south")]
    assert change["FT_works"] - sum(outlets) == pytest.approx(FLOW_M3S, rel=0.01)
    assert max(outlets) < 0


def test_a_pretended_leak_empties_the_tank_and_leaves_its_draw_off_alone():
    network = lines.tank_line()
    change, rate = pretended(network, network.pipes[0].id)
    stored = rate["LT_outlet"] * network.tanks[0].area
    assert change["FT_inlet"] - stored == pytest.approx(FLOW_M3S, rel=0.01)
    assert (change["FT_outlet"], stored < 0) == (0, True)


def test_the_profile_kinks_at_a_leak_behind_a_pump_and_skips_pipes_without_heads():
    model, status = running(lines.booster_line())
    del status.heads_m["outlet"]
    first, second = views.profile(model.with_leak(Leak(1, 2000.0, 0.003)), status)
    assert (first.position_m, second.position_m) == ([0, 7000], [0, 2000, 5000])
    assert second.head_m[::2] == [status.heads_m["discharge"], status.heads_m["block_in"]]
    before, after = np.diff(second.head_m) / np.diff(second.position_m)
    assert before < 1.2 * after < 0


def test_one_zone_that_is_learned_anew_is_told_of_although_the_other_is_kept(tmp_path):
    network = lines.two_zones()
    site = load_site(lines.write_site(tmp_path / "line.toml", network))
    monitor = Monitor(site.network)
    monitor.feed(Plant(site.network, 1).advance(900))
    stored = MonitorRecord(site=site.id, state=monitor.state())
    assert start_monitor(site, stored, None, None).problem is None

    sensors = [replace(it, id="FT_new") if it.id == "FT_outlet" else it for it in network.sensors]
    site = load_site(lines.write_site(site.path, replace(network, sensors=tuple(sensors))))
    start = start_monitor(site, stored, None, None)
    assert start.monitor.calibration().learned_s > 0
    assert "learned anew" in start.problem
