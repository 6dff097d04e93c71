from dataclasses import replace

import numpy as np
import pytest

from estimators.hydraulics.friction import resistance
from estimators.hydraulics.network import GRAVITY, Pipe
from estimators.hydraulics.steady import Leak, LineModel
from service.simulation.equipment import VAPOUR_HEAD_M, Device, Equipment
from service.simulation.moc import Transient, longest_step
from service.simulation.moc_kernel import LEVEL, OPENING
from tests.support.lines import long_main, metered, random_tree, series, two_inlets

FLOW, HEAD = 0.05, 80.0


def tank_and_valve(network, step_s, friction=1.0, head=HEAD, **options):
    """A reservoir feeding one pipe that ends in a valve to the atmosphere."""
    model = LineModel.as_drawn(network)
    model = replace(model, friction_scale=model.friction_scale * friction)
    start = model.from_flows(np.array([FLOW, -FLOW]), head)
    loss = start.heads[network.ends[1]] / FLOW**2
    ends = {0: Device(head), 1: Device(0.0, loss=loss, valve_loss=loss)}
    return Transient(model, start, Equipment(ends, **options), step_s), loss


def between_reservoirs(network, inflows, root_head):
    model = LineModel.as_drawn(network)
    start = model.from_flows(np.array(inflows), root_head)
    ends = {node: Device(start.heads[node]) for node in network.ends}
    return model, start, Transient(model, start, Equipment(ends), longest_step(model))


def level_pipe(length=1600.0, lag=None):
    pipe = Pipe("main", "inlet", "outlet", length, 0.3, 1e-4, 1000.0)
    return metered({"inlet": 0.0, "outlet": 0.0}, [pipe], 0.1, 200.0, lag=lag)


def test_agrees_with_a_textbook_grid_in_numpy():
    network = level_pipe()
    pipe, step, hole, coefficient = network.pipes[0], 0.1, 6, 5e-4
    line, loss = tank_and_valve(network, step)
    line.open_hole(line.add_hole(0, 100.0 * hole), coefficient, 1.0, 0.5)
    line.move(1, OPENING, 0.4, 3.0, 2.0)
    times = np.arange(1, 201) * step

    impedance = pipe.wave_speed / (GRAVITY * pipe.area)
    friction = np.vectorize(lambda q: 100 * resistance(q, 0.3, 1e-4, network.fluid.viscosity))
    heads = HEAD - friction(FLOW) * FLOW * np.arange(17)
    arriving, leaving = np.full(17, FLOW), np.full(17, FLOW)
    expected = []
    for time in times:
        plus, z_plus = (heads + impedance * leaving)[:-1], impedance + friction(leaving[:-1])
        minus, z_minus = (heads - impedance * arriving)[1:], impedance + friction(arriving[1:])
        drive = plus[:-1] / z_plus[:-1] + minus[1:] / z_minus[1:]
        admittance = 1 / z_plus[:-1] + 1 / z_minus[1:]
        heads[1:-1] = drive / admittance
        orifice = np.interp(time, [1.0, 1.5], [0, coefficient])
        heads[hole] = np.roots([admittance[hole - 1], orifice, -drive[hole - 1]]).max() ** 2
        valve = loss / np.interp(time, [3.0, 5.0], [1, 0.4]) ** 2
        heads[-1] = valve * np.roots([valve, z_plus[-1], -plus[-1]]).max() ** 2
        arriving[1:], leaving[:-1] = (plus - heads[1:]) / z_plus, (heads[:-1] - minus) / z_minus
        expected.append((leaving[0], heads[0], arriving[-1], heads[-1]))

    np.testing.assert_allclose(line.advance(times).true, expected, rtol=1e-9)


def test_sudden_closure_gives_joukowskys_surge_and_period():
    network = level_pipe(length=1234.5)
    line, _ = tank_and_valve(network, 0.01, friction=0.0)
    line.move(1, OPENING, 0.0, 1.0, 0.0)
    times = np.arange(1200) * 0.01
    rise = line.advance(times).true[:, 3] - HEAD
    surge = 1000.0 * FLOW / network.pipes[0].area / GRAVITY
    assert rise.max() == pytest.approx(surge, rel=1e-9)
    assert rise.min() == pytest.approx(-surge, rel=1e-9)
    falls = times[1:][(rise[:-1] > 0) & (rise[1:] <= 0) & (times[1:] > 1.5)]
    assert falls[1] - falls[0] == pytest.approx(4 * 1.2345, abs=0.011)


@pytest.mark.parametrize("position", [203.7, 800.0, 1411.2])
def test_a_leaks_wave_arrives_from_its_exact_position(position):
    line, _ = tank_and_valve(level_pipe(), 0.02, friction=0.0)
    line.open_hole(line.add_hole(0, position), 1e-5, 1.0, 0.2)
    times = np.arange(200) * 0.02
    readings = line.advance(times).true
    for column, distance in ((0, position), (3, 1600 - position)):
        change = np.abs(readings[:, column] - readings[0, column])
        front = (times > 1.04 + distance / 1000) & (times < 1.16 + distance / 1000)
        slope, intercept = np.polyfit(times[front], change[front], 1)
        assert -intercept / slope == pytest.approx(1.0 + distance / 1000, abs=2e-4)


@pytest.mark.parametrize(
    ("network", "inflows", "leaks"),
    [
        (long_main(), [0.25, -0.25], [(0, 0.0), (0, 6543.2), (0, 6543.2)]),
        (series(), [0.05, -0.05], [(1, 333.3), (2, 800.0)]),
        (two_inlets(), [0.13, 0.06, -0.15, -0.04], [(1, 12.5), (2, 1700.0), (4, 400.0)]),
    ],
)
def test_settles_on_the_steady_solution(network, inflows, leaks):
    model, start, line = between_reservoirs(network, inflows, 90.0)
    for pipe, position in leaks:
        line.open_hole(line.add_hole(pipe, position), 4e-4, 1.0, 1.0)
        model = model.with_leak(Leak(pipe, position, 4e-4))
    readings = line.advance(np.array([5000.0]))
    steady = model.from_heads(start.heads[network.ends])
    flows = readings.true[0, network.flow_sensors] * network.end_signs
    np.testing.assert_allclose(flows, steady.inflows, rtol=1e-6)
    np.testing.assert_allclose(readings.leak_flows[0], steady.leak_flows, rtol=1e-6)


def test_a_large_tree_stays_steady_also_when_it_is_cut_anew():
    network = random_tree(40)
    ranges = np.array([network.sensors[index].high for index in network.flow_sensors])
    _, _, line = between_reservoirs(network, 0.6 * ranges * network.end_signs, 70.0)
    before = line.advance(np.arange(20.0)).true
    line.add_hole(7, 123.4)
    after = line.advance(np.arange(20.0, 40.0)).true
    np.testing.assert_allclose(np.r_[before, after], np.tile(before[0], (40, 1)), atol=1e-9)


def test_what_the_ends_and_the_leak_pass_is_stored_in_the_pipe():
    network = level_pipe()
    line, _ = tank_and_valve(network, 0.05, friction=3.0)
    line.open_hole(line.add_hole(0, 555.0), 1e-3, 1.0, 1.0)
    line.open_hole(0, 0.0, 20.0, 1.0)
    line.move(0, LEVEL, 160.0, 30.0, 20.0)
    readings = line.advance(np.arange(12000) * 0.05).true
    stored = (readings[:, 0] - readings[:, 2]).sum() * 0.05 - line.leak_volumes[0]
    rise = (readings[-1] - readings[0])[[1, 3]].mean()
    assert stored == pytest.approx(GRAVITY * network.pipes[0].area * 1600 / 1e6 * rise, rel=0.01)


@pytest.mark.parametrize("floor", [VAPOUR_HEAD_M, 0.0])
def test_pressure_stops_at_the_floor_and_recovers(floor):
    line, _ = tank_and_valve(level_pipe(), 0.1, head=30.0, floor_m=floor)
    line.move(1, OPENING, 0.0, 1.0, 0.0)
    line.move(1, OPENING, 1.0, 30.0, 5.0)
    readings = line.advance(np.arange(6000) * 0.1).true
    assert readings[:, 3].min() == pytest.approx(floor, abs=1e-9)
    np.testing.assert_allclose(readings[-1], readings[0], rtol=1e-6)


def test_a_meter_lags_by_its_response_time():
    line, _ = tank_and_valve(level_pipe(lag=2.0), 0.01)
    line.move(1, OPENING, 0.0, 1.0, 0.0)
    readings = line.advance(np.array([3.0]))
    assert readings.true[0, 2] == pytest.approx(0.0, abs=1e-12)
    assert readings.lagged[0, 2] == pytest.approx(FLOW / np.e, rel=0.005)
