import csv
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from service.cli import main
from service.recordings import open_recording, progress
from service.replay.running import PLOT_POINTS, replay
from service.simulation import LeakEvent, SensorFault
from tests.support.recordings import START_S


def test_json_gives_the_leak_in_si_and_from_the_first_sample(pipeleak, record):
    run = pipeleak("replay", record(300, leak_at_s=150), "--json")
    (leak,), (true,) = run.json["leaks"], record.truth.leaks
    assert (run.status, run.err, run.json["faults"], run.json["warnings"]) == (0, "", [], [])
    assert 150 <= leak["detected_s"] <= 160
    assert leak["pipe"] == "=main"
    assert leak["position_m"] == pytest.approx(700, abs=150)
    assert leak["interval_m"][0] < leak["position_m"] < leak["interval_m"][1]
    assert leak["flow_m3s"] == pytest.approx(true.flow_m3s, rel=0.1)
    assert leak["volume_m3"] == pytest.approx(true.volume_m3, rel=0.1)
    assert run.json["status"]["state"] == "running"
    assert run.json["calibration"]["friction_scale"]["=main"] > 1
    assert run.json["recording"] == {
        "file": "day0.csv",
        "format": "CSV",
        "started_at": "2026-03-14T08:00:00.000Z",
        "duration_s": pytest.approx(300, abs=0.2),
        "sample_period_s": 0.1,
        "rows": 3000,
        "skipped": [],
        "notes": [],
    }


def test_the_summary_has_the_leak_a_fault_that_cleared_and_what_was_skipped(pipeleak, record):
    path = record(300, SensorFault(60, "PT_out", "open_loop", until_s=80), leak_at_s=200)
    path.write_text(path.read_text() + "Average,1,2,3,4\n")
    out = pipeleak("replay", path).out
    assert "LEAK 1: alarm at 20" in out
    assert "m from in (95 %: " in out
    assert "m3/h" in out
    assert "(2026-03-14 08:01:03 UTC): PT_out reads 3.6 mA or less" in out
    assert "Skipped rows without a readable time: 1 (at line 3002: 'Average')" in out


def test_no_leak_is_told_from_too_short_to_say(pipeleak, record):
    assert "No leak found." in pipeleak("replay", record(120)).out
    short = record(8)
    assert "No verdict" in pipeleak("replay", short).out
    run = pipeleak("replay", short, "--json")
    assert run.status == 0
    assert run.json["status"]["learning"]
    assert "could not have raised a leak alarm" in run.json["warnings"][0]
    assert "--calibration" in run.err


def test_a_leak_that_was_open_while_the_line_was_learned_gives_no_all_clear(pipeleak, record):
    path = record(200, LeakEvent(1, "=main", 700.0, 0.3))
    assert pipeleak("replay", path, "--json").json["verdict"] in ("leak", "possible_leak")
    assert "No leak" not in pipeleak("replay", path).out


def test_the_trace_ends_on_the_reported_estimate(pipeleak, record, tmp_path):
    run = pipeleak("replay", record(300, leak_at_s=150), "--json", "--trace", tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["reported"] == "1"]
    assert float(rows[0]["time_s"]) == pytest.approx(run.json["leaks"][0]["detected_s"], abs=1e-3)
    assert float(rows[-1]["position_m"]) == pytest.approx(run.json["leaks"][0]["position_m"])
    assert rows[-1]["pipe"] == "'=main"


def test_plots_cover_more_than_the_monitor_remembers_and_change_nothing(site, record):
    with open_recording(record(3000, leak_at_s=2000), site) as recording:
        plain, plotted = replay(site, recording), replay(site, recording, plots=True)
    assert plotted.leaks == plain.leaks
    assert len(plotted.trend.time_s) <= PLOT_POINTS
    assert np.diff([0, *plotted.trend.time_s, 3000]).max() < 4
    assert plotted.trace[-1].time_s > 2900


def test_the_report_is_written(pipeleak, record, tmp_path):
    run = pipeleak("replay", record(200, leak_at_s=150), "--report", tmp_path / "r.html")
    assert run.status == 0
    assert "day0.csv" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_method_that_does_not_apply_says_why(pipeleak, record, monkeypatch):
    monkeypatch.setattr("service.commands.method.why_not", lambda method, _: f"{method} needs more")
    run = pipeleak("replay", record(8), "--method", "wave")
    assert (run.status, run.out) == (2, "")
    assert "main.toml: method wave does not apply: wave needs more" in run.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--column", "FT_in"], "write the sensor's id, '='"),
        (["--column", "FT_9=a"], "--column names 'FT_9', but the sensors"),
        (["--unit", "FT_in=bar"], "a unit of pressure, not of flow"),
        (["--timezone", "Mars/Olympus"], "no such zone"),
        (["--sample-rate", "0 Hz"], "give a rate from"),
        (["--time-column", "when"], "choose one of 'time'"),
        (["--trace", "no/such/folder.csv"], "cannot write"),
        (["--calibration", "none.json"], "cannot read the calibration"),
    ],
)
def test_a_wrong_flag_gets_one_message(pipeleak, record, flags, message):
    run = pipeleak("replay", record(8), *flags)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


@pytest.mark.parametrize("flag", ["--trace", "--report"])
def test_an_output_never_replaces_the_recording(pipeleak, record, flag):
    path = record(8)
    before = path.read_bytes()
    assert pipeleak("replay", path, flag, path).status == 2
    assert path.read_bytes() == before


def test_a_terminal_gets_a_progress_bar_beside_clean_json(pipeleak, record, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_S", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run = pipeleak("replay", record(60), "--json")
    assert "Reading day0.csv" in run.err
    assert "Replaying day0.csv" in run.err
    assert run.json["leaks"] == []


def test_reading_csv_loads_no_slow_library(site, record):
    script = (
        "import sys, pathlib, service.commands.replay as command\n"
        "site, path = map(pathlib.Path, sys.argv[1:])\n"
        "list(command.open_recording(path, command.load_site(site)))\n"
        "print({'pandas', 'matplotlib', 'pymodbus', 'paho', 'fastapi', 'h5py', 'tqdm', 'asyncio'}"
        " & set(sys.modules))"
    )
    words = [sys.executable, "-c", script, site.path, record(8)]
    assert subprocess.run(words, capture_output=True, text=True, check=True).stdout == "set()\n"


@pytest.mark.parametrize(("zone", "east_s"), [("UTC+1", 3600), ("-03:30", -12600)])
def test_a_zone_may_be_an_offset(pipeleak, record, zone, east_s):
    path = record(8)
    path.write_text(path.read_text().replace("Z,", ","))
    started_at = pipeleak("replay", path, "--json", f"--timezone={zone}").json["recording"]
    assert datetime.fromisoformat(started_at["started_at"]).timestamp() == START_S - east_s


def test_a_wrong_command_line_gets_one_line(site, record, capsys):
    path = str(record(8))
    with pytest.raises(SystemExit, match="2"):
        main(["replay", str(site.path), path, "extra.csv"])
    assert capsys.readouterr().err.splitlines() == [
        "pipeleak replay: unrecognized arguments: extra.csv (see `pipeleak replay --help`)"
    ]
    assert main(["replay", path, str(site.path)]) == 2
    assert "day0.csv: not a site file" in capsys.readouterr().err
    assert main(["replay", str(site.path.with_suffix("")), path]) == 2
    assert f"did you mean {site.path}?" in capsys.readouterr().err


def test_samples_too_far_apart_get_a_warning(pipeleak, record):
    run = pipeleak("replay", record(8), "--json", "--sample-rate", "0.0005 Hz")
    assert "s apart, and the monitor is made for 900 s or less" in run.json["warnings"][0]
