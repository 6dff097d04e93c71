import json
from pathlib import Path

import numpy as np
import pytest

from estimators.monitor import Monitor
from estimators.samples import Block
from service.cli import main
from service.errors import InputError
from service.recordings import write_csv
from service.simulation import LeakEvent, PumpMove, SensorFault, simulate
from service.site import load_site
from service.site.calibration_file import calibration_path, read_calibration
from tests.support import lines

VERSION_1 = Path(__file__).with_name("version_1")


def learned(site):
    state = read_calibration(calibration_path(site), site).state
    return Monitor(site.network, state=state).calibration()


def test_a_calibration_catches_a_leak_that_is_open_from_the_start(pipeleak, record, site):
    run = pipeleak("calibrate", record(200))
    assert (run.status, run.err) == (0, "")
    assert "main.calibration.json" in run.out
    true_friction = record.truth.model.friction_scale[0]
    assert learned(site).friction_scale["=main"] == pytest.approx(true_friction, rel=0.05)
    leaking = record(120, leak_at_s=0.0)
    assert pipeleak("replay", leaking, "--json").json["leaks"] == []
    run = pipeleak("replay", leaking, "--json", "--calibration", calibration_path(site))
    (leak,) = run.json["leaks"]
    assert leak["flow_m3s"] == pytest.approx(record.truth.leaks[0].flow_m3s, rel=0.1)


def test_several_files_and_later_runs_add_up(pipeleak, record, site):
    slower = record(300, PumpMove(40, 0.7))
    assert pipeleak("calibrate", record(100), slower).status == 0
    first = learned(site)
    assert first.learned_s > 250
    assert first.operating_points >= 2
    assert pipeleak("calibrate", record(100), "--calibration", calibration_path(site)).status == 0
    assert learned(site).learned_s > first.learned_s + 80


@pytest.mark.parametrize("order", [1, -1])
def test_files_whose_meters_disagree_differently_are_learned_in_any_order(pipeleak, site, order):
    paths = []
    for seed, (speed, outlet_gain) in enumerate([(1.0, 1.03), (0.7, 1.0)]):
        block = simulate(site.network, 400, 10, [PumpMove(0, speed)], noise_seed=seed)[0][1000:]
        block.values[:, site.network.flow_sensors[-1]] *= outlet_gain
        paths.append(site.path.with_name(f"speed{seed}.csv"))
        with paths[-1].open("w", newline="") as file:
            write_csv(site, [Block(block.time_s + 1.8e9 + 1000 * seed, block.values)], file)
    assert pipeleak("calibrate", *paths[::order]).status == 0
    assert learned(site).operating_points == 2
    for path in paths:
        run = pipeleak("replay", path, "--json", "--calibration", calibration_path(site))
        assert (run.json["leaks"], run.json["faults"]) == ([], [])


def test_a_recording_with_a_leak_is_refused_and_nothing_is_written(pipeleak, record, site):
    path = record(200, leak_at_s=100)
    run = pipeleak("calibrate", path)
    assert run.status == 2
    assert "day0.csv: it shows a leak" in run.err
    assert not calibration_path(site).exists()
    until = run.err.split("--until '")[1].split("'")[0]
    assert pipeleak("calibrate", path, "--until", until).status == 0
    assert learned(site).learned_s < 100


def test_a_leak_in_a_later_file_leaves_the_old_calibration(pipeleak, record, site):
    pipeleak("calibrate", record(100))
    before = calibration_path(site).read_bytes()
    assert "day2.csv" in pipeleak("calibrate", record(100), record(100, leak_at_s=0.0)).err
    assert calibration_path(site).read_bytes() == before


def test_a_large_imbalance_throughout_is_warned_of(pipeleak, record):
    run = pipeleak("calibrate", record(200, leak_at_s=0.0))
    assert run.status == 0
    assert "make sure that it is no leak" in run.err


def test_a_meter_step_is_refused_as_a_possible_leak(pipeleak, record):
    run = pipeleak("calibrate", record(300, SensorFault(150, "FT_in", "step", size=0.05)))
    assert run.status == 2
    assert "FT_in stepped" in run.err


def test_too_little_to_learn_from(pipeleak, record, site):
    run = pipeleak("calibrate", record(1))
    assert run.status == 2
    assert "give a longer recording" in run.err
    assert not calibration_path(site).exists()


def test_an_output_that_cannot_or_must_not_be_written(pipeleak, record, site, tmp_path):
    path = record(60)
    assert "cannot write" in pipeleak("calibrate", path, "--output", tmp_path / "no/c.json").err
    assert "uses that file" in pipeleak("calibrate", path, "--output", site.path).err


def test_a_file_of_version_1_is_still_read():
    site = load_site(VERSION_1 / "main.toml")
    assert (
        not Monitor(site.network, state=read_calibration(calibration_path(site), site).state)
        .status()
        .learning
    )
    assert learned(site).friction_scale["main"] == pytest.approx(1.198, abs=0.001)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content.update(version=2), "newer pipeleak"),
        (lambda content: content.pop("format"), "not a calibration file"),
        (lambda content: content.pop("state"), "damaged"),
        (lambda content: content.update(state=None), "damaged"),
        (lambda content: content["state"]["calibration"].update(points=7), "damaged"),
        (lambda content: content["state"]["calibration"]["layout"].pop(), "other sensors"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(tmp_path, spoil, message):
    content = json.loads((VERSION_1 / "main.calibration.json").read_text())
    spoil(content)
    (tmp_path / "c.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=rf"c\.json: .*{message}.*pipeleak calibrate"):
        read_calibration(tmp_path / "c.json", load_site(VERSION_1 / "main.toml"))


@pytest.mark.parametrize(
    ("misread", "cause"),
    [
        (lambda values: values / [3.6, 1, 3.6, 1], "FT_in and FT_out were in L/s"),
        (lambda values: values * [1, 100, 1, 100], "PT_in and PT_out were in kPa"),
        (lambda values: values[:, [0, 3, 2, 1]], "PT_in and PT_out were swapped"),
        (lambda values: 4 + 16 * values / [2000, 10, 2000, 10], "--unit FT_in=mA"),
    ],
)
def test_readings_that_do_not_fit_the_site_are_named(pipeleak, record, site, misread, cause):
    path = record(100)
    values = misread(np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 5)))
    header = ",".join(["time (s)", *(sensor.id for sensor in site.sensors)])
    rows = np.c_[np.arange(len(values)) / 10, values]
    np.savetxt(path, rows, "%.6f", ",", header=header, comments="")
    assert cause in pipeleak("replay", path, "--json").json["warnings"][0]
    run = pipeleak("calibrate", path)
    assert run.status == 2 and cause in run.err and "--force" in run.err
    assert not calibration_path(site).exists()
    assert cause not in pipeleak("calibrate", path, "--force").err


def test_a_burst_or_a_failed_sensor_is_not_blamed_on_the_file(pipeleak, record):
    burst = record(200, LeakEvent(60, "=main", 700.0, 0.3))
    assert pipeleak("replay", burst, "--json").json["warnings"] == []
    run = pipeleak("calibrate", record(100, SensorFault(0, "PT_out", "open_loop")))
    assert run.status == 0 and "PT_out reads 3.6 mA or less" in run.err


@pytest.mark.parametrize("dead", [False, True])
def test_a_zone_that_could_not_be_learned_is_warned_of(tmp_path, capsys, dead):
    site, path = str(lines.write_site(tmp_path / "two.toml", lines.two_zones())), tmp_path / "a.csv"
    fault = ["--fault", "at=0s,sensor=FT_outlet,kind=open_loop"] * dead
    assert (
        main(["simulate", site, "-o", str(path), "--duration", "15min", "--rate", "1Hz", *fault])
        == 0
    )
    assert main(["calibrate", site, str(path)]) == 0
    assert ("part of the line is not learned" in capsys.readouterr().err) == dead
