"""The cost of one filter step and of a whole replay, beside FilterPy's EKF on the same model.

A step is one prediction by Heun's method and one correction by both flows. FilterPy is given
the same rows, model, Jacobian and noise, and must reach the same position. Times are CPU time,
the best of several interleaved runs.
"""

import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from estimators.hydraulics.network import Sensor
from estimators.location.papers import ekf
from estimators.location.papers.filtering.five_state import NODE, POSITION
from estimators.location.papers.filtering.kalman import Kalman, run_kalman
from estimators.location.papers.filtering.pipe_ends import INFLATION
from estimators.location.papers.lpv import Lpv
from estimators.monitor import Monitor
from estimators.samples import Block
from service.recordings import open_recording, write_csv
from service.replay.running import replay
from service.simulation import LeakEvent, Plant, PumpMove, simulate
from tests.support import lines
from tests.support.filtering import PlainModel, handed
from tests.support.rig import rig

ROUNDS = 7
KERNEL_REPEATS = 50
OUTPUTS = np.eye(5)[[0, 2]]
REPLAY_S, REPLAY_HZ = 3600.0, 100.0


class FilterPyEkf(ExtendedKalmanFilter):
    """FilterPy's filter, with the nonlinear prediction that its manual asks a subclass to give."""

    def __init__(self, kalman: Kalman) -> None:
        super().__init__(dim_x=5, dim_z=2)
        self.model, self.tuning = PlainModel(kalman.section, kalman.memory[NODE]), kalman.tuning
        self.x, self.P = kalman.memory[:5].copy(), kalman.covariance.copy()

    def predict_x(self, u) -> None:
        self.x = self.model.heun(self.x, *u)

    def run(self, rows) -> float:
        """The position after some rows."""
        model, step, identity = self.model, self.model.section.tick_s, np.eye(5)
        last, node_m = rows[0].tolist(), None
        for row in rows.tolist():
            self.x = model.follow(self.x, row)
            if model.node_m != node_m:
                node_m, (self.Q, self.R) = model.node_m, map(np.diag, model.noise(self.tuning))
            a = step * model.jacobian(self.x, row)
            self.F = identity + a + a @ a / 2
            self.predict((last, row, row, step))
            self.update(np.array(row[:2]), lambda _: OUTPUTS, OUTPUTS.dot)
            self.x[POSITION], last = model.confined(self.x[POSITION]), row
        return self.x[POSITION]


def cpu_time(work) -> float:
    """Of one call [s]."""
    start = time.process_time()
    work()
    return time.process_time() - start


def filter_steps():
    """For each filter, a piece of work and the number of steps in it."""
    leak = handed(lines.long_main(), 1200, 5, [LeakEvent(500, "main", 3000, 0.03)])[0]
    ends, rows = leak.pipe_rows()
    rows[:, INFLATION] = 1.0
    start = ends, rows[0], 5000.0, leak.truth.flow_m3s

    def kalman(kernel_rows, stability=0.0):
        own, trace = Kalman(*start), np.empty((len(kernel_rows), 2))
        tuning = own.tuning._replace(stability=stability)
        run_kalman(own.section, tuning, 1, kernel_rows, own.memory, own.covariance, trace)
        return own.memory[POSITION]

    theirs, ours = FilterPyEkf(Kalman(*start)).run(rows), kalman(rows)
    if abs(theirs - ours) > 1e-3:
        raise SystemExit(f"not the same filter: FilterPy finds {theirs} m, the kernel {ours} m")
    many, lpv = np.tile(rows, (KERNEL_REPEATS, 1)), Lpv(*start)
    return {
        "FilterPy EKF, step": (lambda: FilterPyEkf(Kalman(*start)).run(rows), len(rows)),
        "`ekf`, step": (partial(kalman, many), len(many)),
        "Whole `ekf` locator, row": (lambda: leak.through(ekf.start(leak.case)), len(rows)),
        "`stable-ekf`, step": (partial(kalman, many, 0.01), len(many)),
        "`lpv`, step": (partial(lpv.run, many, 1), len(many)),
    }


def replays(folder: Path):
    """Whole replays of an hour's CSV file with ``auto``, and the samples in each."""
    site, work = rig(folder), {}

    def run(path: Path, leaks: int) -> None:
        with open_recording(path, site) as recording:
            if len(replay(site, recording).leaks) != leaks:
                raise SystemExit(f"the replay of {path.name} did not find {leaks} leaks")

    for name, events in (
        ("no leak", []),
        ("leak from half-way", [LeakEvent(REPLAY_S / 2, "main", 30, 0.04)]),
    ):
        block, _ = simulate(site.network, REPLAY_S, REPLAY_HZ, events)
        path = folder / f"{name}.csv"
        with path.open("w", encoding="utf-8") as file:
            write_csv(site, [block], file)
        work[f"Replay, {name}, sample"] = partial(run, path, len(events)), len(block)
    return work


def open_leak(months: int) -> float:
    """The cost of months with a leak open, over the same without; the flow swings every day."""
    network, costs = lines.long_main(), []
    hours = np.arange(1, months * 720)
    swing = [PumpMove(3600.0 * h, 0.9 + 0.1 * np.cos(h * np.pi / 12), 3500) for h in hours]
    for leaks in ([], [LeakEvent(2 * 86400, "main", 4000, 0.03)]):
        plant, monitor = Plant(network, 1 / 60, [*swing, *leaks]), Monitor(network)
        blocks = list(plant.stream(months * 30 * 86400, block_s=86400))
        costs.append(sum(cpu_time(partial(monitor.feed, block)) for block in blocks))
        if len(monitor.leaks) != len(leaks):
            raise SystemExit(f"{len(monitor.leaks)} leaks were found, not {len(leaks)}")
    return costs[1] / costs[0]


def following_heat(network, rate_hz: float, duration_s: float) -> float:
    """The monitor's cost on a water line with two thermometers, over that without following heat.

    A liquid a little too dense to be water has the same sensors, and its heat is not followed.
    """
    block, _ = simulate(network, duration_s, rate_hz)
    warm = [Sensor(f"TT_{end}", end, "temperature", 0, 50) for end in ("inlet", "outlet")]
    celsius = np.random.default_rng(0).normal(12, 0.02, (len(block), len(warm)))
    block = Block(block.time_s, np.c_[block.values, celsius])
    water = replace(network, sensors=(*network.sensors, *warm))
    brine = replace(water, fluid=replace(network.fluid, density=1040.0))
    rounds = [
        [cpu_time(partial(Monitor(each).feed, block)) for each in (water, brine)]
        for _ in range(ROUNDS)
    ]
    return float(np.divide(*np.min(rounds, axis=0)))


def main() -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as folder:
        work = filter_steps() | replays(Path(folder))
        rounds = [
            {name: cpu_time(job) / count for name, (job, count) in work.items()}
            for _ in range(ROUNDS)
        ]
    best = {name: min(times[name] for times in rounds) for name in work}
    baseline, kernel = best["FilterPy EKF, step"], best["`ekf`, step"]
    print("| What | Time [ns] | Speed over FilterPy | Speed over `ekf` |\n|---|--:|--:|--:|")
    for name, each in best.items():
        over_ekf = f"{kernel / each:.2f}" if "`" in name else ""
        print(f"| {name} | {each * 1e9:.0f} | {baseline / each:.0f} | {over_ekf} |")
    for name, line in (
        ("the rig at 100 Hz", (lines.short_rig(), REPLAY_HZ, REPLAY_S)),
        ("a main at 1 Hz", (lines.long_main(), 1, 86400)),
    ):
        print(f"\nFollowing the heat of water, on {name}: {following_heat(*line):.2f} x")
    open_leak(1)  # Compiles what a slow source needs.
    for months in (1, 10):
        print(f"\n{months} months with a leak open, over quiet ones: {open_leak(months):.1f} x")


if __name__ == "__main__":
    main()
