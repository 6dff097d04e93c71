"""How many sites one core carries, how soon an alarm is out, and whether memory stays flat.

Each load runs the real daemon in a fresh process that is pinned to one core, with its database, its
history and one Mosquitto connection a site. The sites are simulated 90 m rigs with the default
method, played back in-process at 100 Hz or polled over Modbus TCP from another process; a tenth of
them start to leak during the measurement.
For the latency those leaks are raised anew every few seconds, so that there are enough alarms for a
percentile; locating each from scratch keeps the core far busier than standing leaks would.
"""

import argparse
import asyncio
import bisect
import logging
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.devices import gm10s
from estimators.hydraulics.network import Network
from estimators.monitor import Monitor
from estimators.samples import Block
from service.acquisition import Acquisition, Feed
from service.daemon import Daemon, logs, process
from service.simulation import LeakEvent, Plant, SensorFault, daily_pump_moves, simulate
from service.site import Site, load_site
from service.site.calibration_file import calibration_path, write_calibration
from tests.support.daemon_in_process import Line, running
from tests.support.daemon_process import DaemonProcess, LiveRig
from tests.support.mosquitto import Mosquitto
from tests.support.playback import BLOCK_S, Playback
from tests.support.rig import rig, write_rig

RATE_HZ, POLLING_HZ = 100, 10
SETTLING_S = 15.0
LEAK_LIFE_S = 6.0
DAY_S = 86400
MB = 1e6


@dataclass
class Load:
    """What one run measured."""

    cpu_share: float = 0.0
    memory_mb: float = 0.0
    rate_hz: float = 0.0
    """Rows that a monitor took. A poll that is missed is never made, so it shows only here."""
    dropped: int = 0
    worst_lag_s: float = 0.0
    leaks: int = 0
    located: int = 0
    arrivals_s: dict[str, float] = field(default_factory=dict)
    """By alarm, when the block with its deciding sample was due."""


class TimedAcquisition(Acquisition):
    """Notes when each block was due, so that a late event loop counts as latency."""

    def __init__(self, site: Site, milliamps: Any) -> None:
        columns = range(len(site.sensors))
        feed = Feed("bench", Playback(milliamps, RATE_HZ), columns, [(4, 20)] * len(columns))
        super().__init__(site, [feed])
        self.last_rows_s: list[float] = []
        self.due_s: list[float] = []

    async def run(self, put: Callable[[Block], None]) -> None:
        """The real acquisition."""

        def note_and_put(block: Block) -> None:
            self.last_rows_s.append(float(block.time_s[-1]))
            self.due_s.append(min(time.time(), float(block.time_s[0]) + BLOCK_S))
            put(block)

        await super().run(note_and_put)

    def arrival_s(self, sample_s: float) -> float:
        """When a sample arrived; a sample of an overlong block, when it was taken."""
        return max(self.due_s[bisect.bisect_left(self.last_rows_s, sample_s - 1e-4)], sample_s)


def _mqtt(port: int) -> str:
    return f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\n'


def _calibrate(sites: Sequence[Site], rate_hz: float) -> None:
    network = sites[0].network
    monitor = Monitor(network)
    monitor.feed(simulate(network, 300, rate_hz, noise_seed=1)[0])
    # The first leak of a process imports and loads the location methods, once.
    Monitor(network, state=monitor.state()).feed(
        simulate(network, 60, rate_hz, [LeakEvent(20, "main", 30, 0.05)])[0]
    )
    for site in sites:
        write_calibration(calibration_path(site), site, monitor.state(), [])


def _recordings(network: Network, count: int, seconds: float) -> list[Any]:
    """Each site's loop currents. Every tenth leaks; the others share one recording."""
    chance = np.random.default_rng(0)

    def recording(*events: LeakEvent) -> Any:
        samples, _ = simulate(network, SETTLING_S + seconds + 30, RATE_HZ, events)
        return 4 + 16 * samples.values / [sensor.high for sensor in network.sensors]

    def leaking(index: int) -> Any:
        opens_s = SETTLING_S + 1 + index / count * seconds / 3
        return recording(LeakEvent(opens_s, "main", chance.uniform(10, 80), 0.05))

    tight = recording()
    return [tight if index % 10 else leaking(index) for index in range(count)]


async def played(directory: Path, port: int, count: int, seconds: float, repair: bool) -> Load:
    """With ``repair``, each leak is marked repaired every few seconds, and so raised anew."""
    sites = [rig(directory, f"site{index:03}", _mqtt(port)) for index in range(count)]
    _calibrate(sites, RATE_HZ)
    recordings = _recordings(sites[0].network, count, seconds)
    timed = {site.id: TimedAcquisition(site, r) for site, r in zip(sites, recordings, strict=True)}
    arrivals_s = {}

    async def note_leaks() -> None:
        for leak in daemon.leaks():
            arrivals_s[leak.id] = timed[leak.site].arrival_s(leak.detected_s)
            if repair and time.time() > leak.detected_s + LEAK_LIFE_S:
                await daemon.repair(leak.id, "benchmark", "to be raised again")

    async with Daemon(sites, http_port=0, acquire=lambda site: timed[site.id]) as daemon:
        return replace(await _measure(daemon, seconds, note_leaks), arrivals_s=arrivals_s)


async def polled(directory: Path, port: int, count: int, seconds: float, cores: list[int]) -> Load:
    """Each site has a GM10 of its own, and a poll is two requests: the values and their status."""

    def site(index: int, device_port: int) -> Site:
        source = (
            f'[[source]]\nid = "gm10"\ntype = "gm10"\nhost = "127.0.0.1"\nport = {device_port}\n'
            f'rate = "{POLLING_HZ} Hz"\nraw_range = [4, 20]\n{_mqtt(port)}'
        )
        name = f"site{index:03}"
        return load_site(write_rig(directory, name, source, lambda at: f'channel = "{at + 1:04}"'))

    with gm10s(_recordings(rig(directory).network, count, seconds), RATE_HZ, cores) as ports:
        sites = [site(*numbers) for numbers in enumerate(ports)]
        _calibrate(sites, POLLING_HZ)
        async with Daemon(sites, http_port=0) as daemon:
            return await _measure(daemon, seconds)


async def _measure(
    daemon: Daemon, seconds: float, meanwhile: Callable[[], Awaitable[None]] | None = None
) -> Load:
    process.settle(len(daemon.fleet.runners))
    runners, load = daemon.fleet.runners.values(), Load()
    started_s = time.time()
    await asyncio.sleep(SETTLING_S)
    began_s, began_cpu_s = time.monotonic(), time.process_time()
    rows_before = sum(runner.watch.rows_fed for runner in runners)
    while time.monotonic() < began_s + seconds:
        await asyncio.sleep(0.5)
        oldest_s = min(runner.watch.status.time_s or started_s for runner in runners)
        load.worst_lag_s = max(load.worst_lag_s, time.time() - oldest_s)
        if meanwhile:
            await meanwhile()
    lasted_s = time.monotonic() - began_s
    load.cpu_share = (time.process_time() - began_cpu_s) / lasted_s
    rows = sum(runner.watch.rows_fed for runner in runners) - rows_before
    load.rate_hz = rows / len(runners) / lasted_s
    load.memory_mb = psutil.Process().memory_info().rss / MB
    load.dropped = sum(r.watch.rows_dropped + r.links.acquisition.dropped for r in runners)
    load.leaks = len(daemon.leaks())
    load.located = sum(leak.position_m is not None for leak in daemon.leaks())
    return load


async def month(directory: Path, port: int, days: int) -> tuple[list[float], int]:
    """Memory after each day at 1 Hz, and the alarms. A day has pump moves, a fault and a leak."""
    line, memory_mb = Line(rig(directory, tables=_mqtt(port))), []
    moves = daily_pump_moves(days * DAY_S, 0)
    line.plant = plant = Plant(line.site.network, 1, moves, start_s=time.time())
    async with running([line]) as session:
        for day in range(days):
            noon_s = (day + 0.5) * DAY_S
            plant.plan(SensorFault(noon_s - 7200, "PT_inlet", "open_loop", until_s=noon_s - 7000))
            plant.plan(LeakEvent(noon_s, "main", 30.0, 0.05, until_s=noon_s + 600))
            for _ in range(24):
                await session.play(3600, block_s=60)
                for path in ("/status", "/sites/rig/trend"):
                    await session.get(path)
            for alarm in await session.get("/alarms", open=True):
                if alarm["leak"] or alarm["state"] != "acknowledged":
                    action = "repair" if alarm["leak"] else "acknowledge"
                    await session.post(f"/alarms/{alarm['id']}/{action}")
            memory_mb.append(psutil.Process().memory_info().rss / MB)
        return memory_mb, len(await session.get("/alarms", limit=1000))


def _cores() -> list[int]:
    """None on macOS, which cannot pin a process."""
    return getattr(psutil.Process(), "cpu_affinity", list)()


def _on_one_core(work: Callable[..., Coroutine[Any, Any, Any]], *arguments: Any) -> Any:
    if last := _cores()[-1:]:
        for thread in psutil.Process().threads():
            psutil.Process(thread.id).cpu_affinity(last)
    logs.configure("text", logging.ERROR)
    results = []

    async def keep_result() -> None:
        with tempfile.TemporaryDirectory() as directory:
            results.append(await work(Path(directory), *arguments))

    process.run(keep_result)
    return results[0]


def apart(work: Callable[..., Coroutine[Any, Any, Any]], *arguments: Any) -> Any:
    """The result of a measurement in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_on_one_core, work, *arguments).result()


class _Stamped(list[Any]):
    def append(self, message: Any) -> None:
        super().append((time.time(), message))


def latencies_ms(broker: Any, sites: int, seconds: float) -> list[float]:
    """From each deciding sample's arrival to its alarm at a subscriber."""
    with broker.subscriber("pipeleak/+/alarm") as subscriber:
        subscriber.messages = _Stamped()
        load = apart(played, broker.port, sites, seconds, True)
    heard_s = {message.json["id"]: at_s for at_s, message in reversed(subscriber.messages)}
    return [1e3 * (heard_s[alarm] - due_s) for alarm, due_s in load.arrivals_s.items()]


def seconds_to_ready(directory: Path, broker: Any) -> float:
    """The median of five starts of ``pipeleak run``, after one that fills the caches."""
    times_s = []
    with LiveRig(directory, broker, monitor="") as live:
        for _ in range(6):
            began_s = time.monotonic()
            with DaemonProcess([live.path], directory / "data") as daemon:
                daemon.ready().get("/status")
                times_s.append(time.monotonic() - began_s)
    return statistics.median(times_s[1:])


def _load_row(what: str, load: Load, target: str) -> None:
    print(
        f"| {what} | {load.cpu_share:.0%} CPU, {load.memory_mb:.0f} MB, {load.rate_hz:.1f} rows a "
        f"second each, {load.dropped} dropped, status at most {load.worst_lag_s:.1f} s old; "
        f"{load.leaks} leaks raised, {load.located} located | {target} |",
        flush=True,
    )


def _load_rows(broker: Any, sites: int, seconds: float) -> None:
    few, many = (apart(played, broker.port, n, seconds, False) for n in (sites // 10, sites))
    for count, load, target in ((sites // 10, few, ""), (sites, many, "500, none dropped")):
        _load_row(f"{count} sites at {RATE_HZ} Hz on one core, without polling", load, target)
    print(
        f"| Growth for 10 x the sites | CPU {many.cpu_share / few.cpu_share:.1f} x, "
        f"memory {many.memory_mb / few.memory_mb:.1f} x | 10 x |"
    )


def main() -> None:
    """Print the table."""
    parts = ("load", "polled", "latency", "memory", "start")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=500)
    parser.add_argument("--polled-sites", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=60.0, help="of each load")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    print("| Measure | Result | Target |\n|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as directory, Mosquitto(Path(directory)) as broker:
        if "load" in arguments.only:
            _load_rows(broker, arguments.sites, arguments.seconds)
        if "polled" in arguments.only:
            for count in (arguments.polled_sites // 2, arguments.polled_sites):
                load = apart(polled, broker.port, count, arguments.seconds, _cores()[:-1])
                what = f"{count} sites polled over Modbus TCP at {POLLING_HZ} Hz on one core"
                _load_row(what, load, "200, no poll missed")
        if "latency" in arguments.only:
            found = latencies_ms(broker, arguments.sites // 2, 2 * arguments.seconds)
            median, high = np.percentile(found, [50, 99])
            print(
                f"| Deciding sample to subscriber, {arguments.sites // 2} sites | 99th percentile "
                f"{high:.0f} ms, median {median:.0f} ms, of {len(found)} alarms | 25 ms |"
            )
        if "memory" in arguments.only:
            (first, *later), alarms = apart(month, broker.port, arguments.days)
            print(
                f"| Memory over {arguments.days} simulated days, {alarms} alarms | "
                f"{first:.0f} MB after the first, "
                f"then at most {max(later) / first - 1:+.1%} | 5 % |"
            )
        if "start" in arguments.only:
            print(f"| Start to ready | {seconds_to_ready(Path(directory), broker):.1f} s | 5 s |")


if __name__ == "__main__":
    main()
