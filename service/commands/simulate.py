"""``pipeleak simulate``: write a simulated recording of a site, or serve one over Modbus."""

import argparse
import asyncio
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from estimators.samples import DAY_S, YEAR_S, Block
from service.commands.outputs import cannot_write, check_output
from service.errors import InputError
from service.recordings import write_csv
from service.simulation import Plant, PlantEvent, batch_cycle, duty_cycle, script
from service.simulation.live import LivePlant
from service.simulation.modbus import Device, devices, gm10_channel, serving
from service.simulation.options import add_plant_arguments, plant_setup, quantity, whole_number
from service.site import Site, load_site
from service.site.serving import LOOPBACK, is_loopback

FIRST_PORT = 5020
USUAL_DURATION_S = 600.0
FEWEST_READINGS = 100
OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".parquet", ".mat", ".lvm", ".tdms", ".tsv", ".json")
SCANS_PER_POLL = 2
"""A served plant is sampled faster than it is polled, so that no reading is seen twice."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--output", "-o", type=Path, metavar="FILE", help="a new CSV (default: standard output)"
    )
    where.add_argument("--serve", action="store_true", help="serve over Modbus TCP, in real time")
    parser.add_argument("--force", action="store_true", help="overwrite the output file")
    parser.add_argument(
        "--duration",
        type=quantity("duration", "1 s", "10 years"),
        metavar="TIME",
        help="default: until 10 min after the last event, and a day or more with --stops; "
        "with --serve, until Ctrl-C",
    )
    parser.add_argument("--host", default=LOOPBACK, help="address to serve (default: 127.0.0.1)")
    parser.add_argument(
        "--port",
        type=whole_number(0, 65000),
        help="of the first device; others count up (default: as in the site file where that names "
        f"this computer, else from {FIRST_PORT}; 0 picks free ones)",
    )
    events = parser.add_argument_group(
        "events", "Each can be repeated. Times count from the start."
    )
    for option, example, more in (
        ("--leak", "at=5min,position=800m,flow=2%%", "pipe, over (opening time), until"),
        ("--pump", "at=2min,speed=80%%", "over (ramp time), an inlet's node or a pump's id"),
        ("--valve", "at=3min,opening=50%%", "over (ramp time), an end's node or a valve's id"),
        ("--batch", "at=2h,product=jet", "friction (70%% for a drag reducer)"),
        ("--fault", "at=8min,sensor=FT1,kind=open_loop", "until, and node for a whole station"),
    ):
        events.add_argument(
            option, action="append", default=[], metavar="KEYS", help=f"{example}; also {more}"
        )
    add_plant_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Write or serve, and then tell the truth about each leak on standard error."""
    site = load_site(arguments.site)
    if not arguments.serve and (arguments.port is not None or arguments.host != LOOPBACK):
        raise InputError("--host and --port are those of the Modbus server: add --serve")
    if arguments.serve and arguments.by_exception:
        raise InputError("--by-exception cannot be served, as a register always holds a value")
    check_output("--output", arguments.output, [arguments.site, arguments.recording])
    if arguments.output and arguments.output.suffix.lower() in OTHER_FORMATS:
        raise InputError(f"--output {arguments.output}: only CSV is written: end the name in .csv")
    setup = plant_setup(site, arguments)
    if arguments.serve and not arguments.rate:
        fastest_hz = max([setup.rate_hz, *(source.rate for source in site.sources)])
        setup = replace(setup, rate_hz=SCANS_PER_POLL * fastest_hz)
    plant = setup.build(arguments.seed)
    events = _plan_events(site, plant, arguments)
    last_s = max((getattr(e, "until_s", None) or e.at_s for e in events), default=0.0)
    least_s = max(DAY_S * bool(setup.stops_per_day), FEWEST_READINGS * setup.period_s)
    duration_s = arguments.duration or max(last_s + USUAL_DURATION_S, least_s)
    planned_s = YEAR_S if arguments.serve else duration_s + DAY_S
    if not arguments.batch:
        plant.plan(*batch_cycle(site.network, plant.throughput_m3s, planned_s, arguments.seed))
    if setup.stops_per_day:
        plant.plan(*duty_cycle(planned_s, setup.stops_per_day, arguments.seed))
    if arguments.serve:
        from service.daemon import process

        process.run(partial(_serve, site, plant, arguments))
    elif duration_s < setup.period_s:
        raise InputError(f"--duration holds no reading: give at least {setup.period_s:g} s")
    else:
        _write(site, plant, duration_s, arguments)
    _tell_leaks(site, plant)
    return 0


def _plan_events(site: Site, plant: Plant, arguments: argparse.Namespace) -> list[PlantEvent]:
    readers: dict[str, Callable[[Site, str], PlantEvent]] = {
        "leak": partial(script.leak_event, throughput_m3s=plant.throughput_m3s),
        "pump": script.pump_move,
        "valve": script.valve_move,
        "batch": script.new_batch,
        "fault": script.sensor_fault,
    }
    events = []
    for option, read in readers.items():
        for text in getattr(arguments, option):
            try:
                event = read(site, text)
                if arguments.duration and event.at_s >= arguments.duration:
                    raise ValueError("it comes after the end: give a longer --duration")
                plant.plan(event)
            except ValueError as error:
                raise InputError(f"--{option} {text}: {error}") from None
            events.append(event)
    return events


def _write(site: Site, plant: Plant, duration_s: float, arguments: argparse.Namespace) -> None:
    def blocks() -> Iterator[Block]:
        with tqdm(total=duration_s, unit=" s", unit_scale=True, delay=2, leave=False) as progress:
            for block in plant.stream(duration_s):
                yield block
                progress.update(plant.time_s - progress.n)

    path: Path | None = arguments.output
    if path is None:
        write_csv(site, blocks(), sys.stdout)
        return
    try:
        with path.open("w" if arguments.force else "x", encoding="utf-8", newline="") as file:
            write_csv(site, blocks(), file)
    except FileExistsError:
        raise InputError(f"{path} exists: choose another name, or add --force") from None
    except OSError as error:
        raise cannot_write("--output", path, error) from None
    _tell(f"Wrote {duration_s:g} s at {plant.rate_hz:g} Hz to {path}")


async def _serve(site: Site, plant: Plant, arguments: argparse.Namespace) -> None:
    # It logs its own account of a taken port, and of each client that hangs up.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    live = LivePlant(plant)
    async with AsyncExitStack() as stack:
        for wanted, units in _ports(devices(site), arguments.port):
            port = await stack.enter_async_context(serving(live, units, arguments.host, wanted))
            for unit in units:
                _tell(_describe(unit, arguments.host, port))
        stack.callback(asyncio.create_task(live.keep_up()).cancel)
        _tell("Serving; Ctrl-C stops.")
        await asyncio.sleep(arguments.duration or float("inf"))


def _ports(units: Sequence[Device], first: int | None) -> list[tuple[int, list[Device]]]:
    """Sources that share a gateway or a serial line share a port."""
    links: dict[object, list[Device]] = {}
    for index, unit in enumerate(units):
        source = unit.source
        key = (source.host, source.port, source.serial_port) if source else index
        links.setdefault(key, []).append(unit)
    ports = []
    for index, group in enumerate(links.values()):
        source = group[0].source
        if first is None and source and source.host and is_loopback(source.host):
            ports.append((source.port, group))
        else:
            ports.append((0 if first == 0 else (first or FIRST_PORT) + index, group))
    return ports


def _describe(unit: Device, host: str, port: int) -> str:
    where = f'host = "{host}", port = {port}'
    if unit.source:
        return f"Source {unit.source.id!r}, with its own registers: {where}"
    channels = (
        f'\n  {channel.sensor.id}: channel = "{gm10_channel(index)}", in {channel.sensor.unit}'
        for index, channel in enumerate(unit.channels)
    )
    return f'A GM10 for the sensors with no Modbus source: type = "gm10", {where}' + "".join(
        channels
    )


def _tell_leaks(site: Site, plant: Plant) -> None:
    units = site.units
    for leak in plant.truth.leaks:
        _tell(
            f"Leak in {leak.pipe} at {units.length.from_si(leak.position_m):g} {units.length.name} "
            f"from {leak.onset_s:g} s: {units.flow.from_si(leak.flow_m3s):.4g} {units.flow.name} "
            f"at the end, {units.volume.from_si(leak.volume_m3):.4g} {units.volume.name} lost"
        )


def _tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
