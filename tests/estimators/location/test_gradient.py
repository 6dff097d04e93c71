import numpy as np
import pytest

from estimators.monitor import Monitor
from estimators.samples import Block
from service.simulation import PERFECT, LeakEvent, PumpMove, simulate
from tests.support.lines import long_main, random_tree, series, short_rig, two_branch_rig
from tests.support.monitoring import GRADIENT, watch


def located(network, rate_hz, pipe, position_m, unit_s, **plant):
    run = watch(network, rate_hz, [LeakEvent(60 * unit_s, pipe, position_m, 0.03)], **plant)
    (leak,) = run.until(130 * unit_s, looks=1).finished()
    return leak.location


@pytest.mark.parametrize(("pipe", "position_m"), [("upper", 400), ("middle", 500), ("lower", 600)])
def test_diameters_and_elevations_in_series_are_respected(pipe, position_m):
    found = located(series(["crest", "valley"]), 5, pipe, position_m, 5, instruments=PERFECT)
    assert (found.pipe, found.position_m) == (pipe, pytest.approx(position_m, abs=10))


def test_retuning_the_transient_model_leaves_no_bias():
    found = located(long_main(), 5, "main", 4000, 10, instruments=PERFECT)
    assert found.position_m == pytest.approx(4000, abs=15)


def test_a_gauge_at_a_junction_narrows_the_interval():
    bare, gauged = (located(series(at), 5, "middle", 500, 5) for at in ([], ["crest", "valley"]))
    assert gauged.sigma_m < 0.7 * bare.sigma_m


def test_pipes_that_meet_at_the_leak_are_all_listed():
    found = located(two_branch_rig(), 10, "main2", 0.1, 1)
    assert {"main1", "main2"} <= {candidate.pipe for candidate in found.candidates}
    assert sum(candidate.probability for candidate in found.candidates) == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.parametrize("seed", range(20))
def test_on_a_random_tree_the_right_pipe_is_found_or_listed(seed):
    random = np.random.default_rng(seed)
    network = random_tree(int(random.integers(3, 16)), seed)
    pipe = network.pipes[random.integers(len(network.pipes))]
    found = located(network, 2, pipe.id, random.uniform(0, pipe.length), 6, seed=seed)
    assert pipe.id in {found.pipe, *(candidate.pipe for candidate in found.candidates)}


@pytest.mark.parametrize("after_s", [3, 60])
def test_intervals_are_honest_early_and_late(after_s):
    held, widths = 0, []
    for seed in range(30):
        position = 10 + 2.3 * seed
        run = watch(short_rig(), 10, [LeakEvent(50, "main", position, 0.05)], seed=seed)
        low, high = run.until(50 + after_s, looks=1).finished()[0].location.interval_m
        held, widths = held + (low <= position <= high), [*widths, high - low]
    assert held >= 26
    assert np.median(widths) < 100 / after_s + 1


def test_friction_that_has_drifted_since_it_was_learned_does_not_move_the_position():
    network = long_main()
    block, _ = simulate(network, 8000, 1, [LeakEvent(7200, "main", 3000, 0.03)])
    # As air clears from a main: half a metre more head is lost at first, and none in the end.
    inlet = [sensor.id for sensor in network.sensors].index("PT_inlet")
    block.values[:, inlet] += 0.5 * np.clip(1 - block.time_s / 5000, 0, None)
    monitor = Monitor(network, GRADIENT)
    monitor.feed(block)
    monitor.finish()
    (leak,) = monitor.leaks
    assert leak.location.position_m == pytest.approx(3000, abs=150)


def test_a_swing_of_flow_between_slow_readings_is_not_taken_for_the_gauges_noise():
    network = long_main()
    swing = [PumpMove(hour * 3600, 0.9 + 0.1 * np.cos(hour / 3), 3500) for hour in range(1, 30)]
    block, _ = simulate(network, 30 * 3600, 0.1, [*swing, LeakEvent(86400, "main", 3000, 0.03)])
    whole = len(block) // 60 * 60
    means = block.values[:whole].reshape(-1, 60, len(network.sensors)).mean(axis=1)
    monitor = Monitor(network, GRADIENT)
    monitor.feed(Block(block.time_s[:whole:60], means))
    monitor.finish()
    (leak,) = monitor.leaks
    low, high = leak.location.interval_m
    assert low < 3000 < high
    assert high - low < 1000
