import json

import pytest

from estimators.settings import Settings
from service.assessment.distances import distance_along
from service.assessment.result import Assessment
from service.assessment.runs import (
    NORMAL_RUNNING,
    Conditions,
    LeakTrial,
    QuietTrial,
)
from service.assessment.study import Scope, attempt, plan, sum_up
from service.assessment.summary import summary
from service.cli import main
from service.recordings import write_csv
from service.report import assessment_report
from service.simulation import Instruments, Operation, simulate
from service.simulation.plant import Setup
from service.site import load_site
from tests.support.lines import (
    booster_line,
    products_line,
    ring,
    short_rig,
    two_branch_rig,
    two_inlets,
    write_site,
)

BRIEF = ["--method", "gradient", "--horizon", "60s", "--quiet", "5min", "--runs", "1"]


@pytest.fixture
def rig(tmp_path):
    return write_site(tmp_path / "rig.toml", short_rig())


def assess(capsys, site, *options):
    assert main(["assess", str(site), "--json", *BRIEF, *map(str, options)]) == 0
    return Assessment.model_validate(json.loads(capsys.readouterr().out))


def test_reports_the_four_measures_on_a_tree(tmp_path, capsys):
    site = write_site(tmp_path / "tree.toml", two_branch_rig())
    found = assess(capsys, site, "--jobs", 1, "--runs", 3, "--sizes", "0.01%", "5%")
    tiny, large = found.sensitivity
    assert (tiny.detected, tiny.median_time_s) == (0, None)
    assert large.detected == 3 and 0 < large.median_time_s <= large.longest_time_s < 20
    assert found.accuracy[1].located == 3
    assert found.accuracy[1].median_position_error_m < 3
    assert found.accuracy[1].worst_flow_error < 0.1
    assert [run.during_pump_move for run in found.runs[3:]] == [False, False, True]
    assert {row.operation for row in found.reliability} >= {"normal running", "slack line"}
    assert sum(row.false_alarms for row in found.reliability) == 0
    assert [row.sensor for row in found.robustness] == [s.id for s in two_branch_rig().sensors]
    assert all(0 <= row.fault_reported_s < 10 for row in found.robustness)
    assert [row.pipe for row in found.pipes] == list(two_branch_rig().pipe_index)
    assert all(row.smallest_share == 0.05 and row.located for row in found.pipes)
    assert max(row.median_position_error_m for row in found.pipes) < 5
    assert len(found.runs) == 6 and len(found.pipe_runs) >= 4
    assert found.noise_source == "assumed" and any("--recording" in note for note in found.notes)


def test_false_alarms_are_counted(rig):
    # Meters that part by several per cent a minute cannot be told from a leak.
    setup = Setup(short_rig(), 5, Instruments(flow_drift_per_year=1e4))
    conditions = Conditions(setup, Settings(method="gradient"), horizon_s=60)
    quiet = [attempt(conditions, QuietTrial(seed, NORMAL_RUNNING, 300)) for seed in range(6)]
    seed = next(seed for seed, run in enumerate(quiet) if run.false_alarms)
    leak = attempt(conditions, LeakTrial(seed, 0.05, "main", 40.0))
    found = sum_up(load_site(rig), conditions, 0, "stated", [*quiet, leak])
    assert found.reliability[0].false_alarms == sum(run.false_alarms for run in quiet)
    assert found.reliability[0].simulated_s == 1800 and found.runs[0].false_alarms > 0
    assert not any("No false alarm" in note for note in found.notes)
    by_pipe = found.model_copy(update={"runs": [], "pipe_runs": found.runs})
    for written in (summary, assessment_report):
        assert f"also raised {leak.false_alarms} false" in written(load_site(rig), by_pipe)


def test_a_products_line_is_tried_once_it_has_been_flushed_with_batches():
    setup = Setup(products_line(), 0.1, Instruments())
    conditions = Conditions(setup, Settings(method="gradient"), 1200.0)
    run = attempt(conditions, LeakTrial(0, 0.05, "up", 9000.0))
    assert (run.false_alarms, run.found_pipe, run.interval_holds) == (0, "up", True)
    assert run.time_to_alarm_s < 120


def test_stated_noise_slows_the_alarm(rig, capsys):
    quiet, noisy = (
        assess(capsys, rig, "--jobs", 1, "--sizes", "3%", "--flow-noise", noise)
        for noise in ("0.05%", "0.08 L/s")
    )
    assert noisy.noise_source == "stated"
    assert (quiet.noise[0].white, noisy.noise[0].white) == pytest.approx((4e-6, 8e-5))
    assert noisy.runs[0].time_to_alarm_s > 2 * quiet.runs[0].time_to_alarm_s


def test_a_line_that_stops_is_tried_through_its_stops_and_trips(rig, capsys):
    words = ["--jobs", 1, "--sizes", "5%", "--stops", 200, "--quiet", "20min", "--poll", "1s"]
    found = assess(capsys, rig, *words)
    tried = {row.operation: row.simulated_s for row in found.reliability}
    assert "pump trip and restart" in tried and tried["normal running"] == 2 * 600 + 1200
    assert "stops 200 times a day" in found.notes[1] and "polled every 1 s" in found.notes[2]


def test_a_recording_sets_the_conditions_and_a_report_is_written(rig, tmp_path, capsys):
    options = {
        "instruments": Instruments(flow_noise=0.004),
        "operation": Operation({"inlet": 4e-3}),
    }
    with (tmp_path / "day.csv").open("w", newline="") as file:
        write_csv(load_site(rig), [simulate(short_rig(), 600, 5, **options)[0]], file)
        file.write("Average,4,20,4,10\n")
    report = tmp_path / "report.html"
    words = ["--recording", tmp_path / "day.csv", "--report", report, "--sizes", "5%", "--jobs", 1]
    assert main(["assess", str(rig), *BRIEF, *map(str, words)]) == 0
    printed = capsys.readouterr()
    assert "L/s sampled at 5 Hz, noise measured from the recording" in printed.out
    assert float(printed.out.split()[2]) == pytest.approx(4.0, rel=0.02)
    noise = printed.out.partition("Noise that was simulated")[2].partition("FT_inlet")[2].split()
    assert (float(noise[0]), noise[1]) == (pytest.approx(0.004 * 8, rel=0.1), "L/s")
    assert "Skipped rows without a readable time: 1" in printed.err
    assert "Simulating" in printed.err
    for heading in ("Sensitivity", "Accuracy", "Reliability", "Robustness"):
        assert heading in printed.out and heading in report.read_text(encoding="utf-8")


def test_processes_and_a_dask_cluster_give_the_same_answer(rig, tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    local = assess(capsys, rig, "--jobs", 2, "--sizes", "5%")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", host="127.0.0.1",
        scheduler_port=0, dashboard_address="127.0.0.1:0", local_directory=tmp_path,
    ) as cluster:  # fmt: skip
        remote = assess(capsys, rig, "--scheduler", cluster.scheduler_address, "--sizes", "5%")
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 11
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        assert main(["assess", str(rig), "--scheduler", cluster.scheduler_address]) == 2
    assert "has no workers" in capsys.readouterr().err
    assert remote == local


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--flow", "9 L/s"], "'FT_inlet' can read; its range is 0 to 8 L/s"),
        (["--flow", "3 bar"], "--flow: 'bar' is a unit of pressure"),
        (["--pressure", "2 m"], "no pressure left at 'outlet'"),
        (["--flow-noise", "0.1"], "has no unit"),
        (["--pressure-noise", "50%"], "at most 10 % of the span of 'PT_inlet'"),
        (["--report", "no/such/folder/report.html"], "a folder that exists"),
        (["--scheduler", "http://127.0.0.1/status"], "such as tcp://HOST:8786"),
        (["--recording", "absent.csv"], "absent.csv"),
        (["--recording", "day.csv", "--report", "day.csv"], "already uses that file"),
        (["--pipes", "mian"], "did you mean 'main'"),
        (["--heat", "inlet=300degC,ground=-2degC"], "from -30degC to 100degC"),
        (["--sample-rate", "5Hz"], "but no --recording"),
    ],
)
def test_bad_options_are_explained(rig, capsys, options, message):
    assert main(["assess", str(rig), *options]) == 2
    assert message in capsys.readouterr().err


def test_the_plan_spreads_leaks_and_tries_reversal_only_on_two_way_meters():
    scope = Scope([0.01], 9, 900.0, seed=4)
    trials = plan(short_rig(), scope)
    leaks = [t for t in trials if isinstance(t, LeakTrial) and not t.lost_sensor]
    assert sorted(int(leak.position_m // 10) for leak in leaks) == list(range(9))
    assert len({trial.seed for trial in trials}) == len(trials)
    for network, tried in ((short_rig(), False), (short_rig(two_way=True), True)):
        operations = {t.operation for t in plan(network, scope) if isinstance(t, QuietTrial)}
        assert ("reversed flow" in operations) == tried


@pytest.mark.parametrize(
    ("one", "other", "distance"),
    [
        (("trunk", 100), ("trunk", 350), 250),
        (("trunk", 2400), ("to_farm", 30), 130),
        (("to_town", 10), ("to_farm", 30), 40),
        (("from_well", 800), ("to_town", 5), 2605),
        (("from_well", 800), ("from_plant", 1750), 150),
    ],
)
def test_position_error_is_measured_along_the_pipes(one, other, distance):
    assert distance_along(two_inlets(), one, other) == pytest.approx(distance)
    assert distance_along(two_inlets(), other, one) == pytest.approx(distance)


def test_position_error_takes_the_short_way_round_and_through_stations():
    assert distance_along(ring(), ("ab", 100), ("ad", 50)) == pytest.approx(150)
    assert distance_along(ring(), ("bc", 2000), ("dc", 1700)) == pytest.approx(200)
    assert distance_along(booster_line(), ("leg1", 6900), ("leg3", 20)) == pytest.approx(5120)
