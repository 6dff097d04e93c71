import asyncio
import json
import re
import socket
import subprocess
import sys
from contextlib import AsyncExitStack

import numpy as np
import pytest
from pymodbus.client import AsyncModbusTcpClient, ModbusTcpClient

from estimators.samples import Quality
from service.acquisition import acquire
from service.cli import main
from service.recordings import open_recording
from service.simulation import (
    PERFECT,
    AirPocket,
    Instruments,
    Operation,
    Plant,
    Scada,
    SensorFault,
    StationFault,
    ValveMove,
    duty_cycle,
)
from service.simulation.live import LivePlant
from service.simulation.modbus import devices, serving
from service.simulation.plant import Setup
from service.site import load_site
from tests.support import wiring
from tests.support.lines import rising_main, short_rig, two_branch_rig, write_site

TWO_SOURCES = """
[[source]]
id = "recorder"
type = "gm10"
host = "127.0.0.1"
port = {0}
raw_range = [4, 20]

[[source]]
id = "plc"
type = "modbus"
host = "127.0.0.1"
port = {1}
device_id = 7
"""
ADDRESSES = {
    "FT_inlet": 'source = "recorder"\nchannel = "0102"\nreversed = true',
    "PT_inlet": 'source = "recorder"\nchannel = "C001"',
    "FT_outlet": 'source = "plc"\naddress = 40\nbyte_order = "DCBA"',
    "PT_outlet": 'source = "plc"\naddress = 40\ntable = "input"\nformat = "int16"\n'
    "raw_range = [0, 27648]",
}


def mapped_site(folder, ports):
    tables = TWO_SOURCES.format(*ports)
    return write_site(folder / "rig.toml", short_rig(two_way=True), tables, ADDRESSES)


@pytest.fixture
def rig(tmp_path):
    return str(write_site(tmp_path / "rig.toml", short_rig()))


def test_replay_finds_what_was_simulated(tmp_path, capsys):
    site = str(write_site(tmp_path / "tree.toml", two_branch_rig()))
    output = str(tmp_path / "out.csv")
    events = [
        *("--pump", "at=40s,speed=90%,over=5s"),
        *("--leak", "at=2min, pipe=main2, position=12,5 m, flow=0.3 L/s"),
        *("--fault", "at=190s,sensor=PT_tap1,kind=open_loop"),
    ]
    assert main(["simulate", site, "-o", output, "--duration", "200s", *events]) == 0
    assert "Leak in main2 at 12.5 m from 120 s" in capsys.readouterr().err
    assert main(["replay", site, output, "--json", "--method", "gradient"]) == 0
    found = json.loads(capsys.readouterr().out)
    (leak,) = found["leaks"]
    assert 120 < leak["detected_s"] < 130 and leak["pipe"] == "main2"
    assert leak["position_m"] == pytest.approx(12.5, abs=3)
    assert leak["flow_m3s"] == pytest.approx(0.9 * 3e-4, rel=0.1)
    assert [(f["sensor"], f["kind"]) for f in found["faults"]] == [("PT_tap1", "open_loop")]


def test_the_stated_duty_and_rate_are_written_and_no_file_is_lost(rig, tmp_path, capsys):
    output = tmp_path / "out.csv"
    words = ["simulate", rig, "--rate", "4Hz", "--flow", "14.4m3/h", "--pressure", "25m"]
    assert main(words) == 0
    printed = capsys.readouterr().out
    output.write_text("precious")
    assert main([*words, "-o", str(output)]) == 2
    assert "--force" in capsys.readouterr().err and output.read_text() == "precious"
    assert main([*words, "-o", str(output), "--force"]) == 0
    assert output.read_text() == printed
    recording = open_recording(output, load_site(tmp_path / "rig.toml"))
    values = np.concatenate([block.values for block in recording])
    assert len(values) == 2400
    assert values.mean(axis=0)[:2] == pytest.approx([0.004, 25], rel=0.02)


def written(tmp_path, network, *words):
    site = write_site(tmp_path / "line.toml", network)
    assert main(["simulate", str(site), "-o", str(tmp_path / "out.csv"), "--force", *words]) == 0
    return np.genfromtxt(tmp_path / "out.csv", delimiter=",", skip_header=1)


def test_a_working_main_is_written_as_its_python_twin(tmp_path):
    words = """--rate 1Hz --duration 2h --stops 40 --at-rest drained --cutoff 1% --spikes 0.1%
        --air pipe=dip,position=10m,volume=50L --vessel node=inlet,gas=2m3 --age 3s --mean 2s
        --poll 4s --deadband 0.2% --heartbeat 5min --by-exception --valve at=1min,opening=80%
        --fault at=5min,node=outlet,kind=zero,until=6min"""
    rows = written(tmp_path, rising_main(), *words.split())
    events = [ValveMove(60, 0.8), StationFault(300, "outlet", "zero", 360), *duty_cycle(86400, 40)]
    twin = Setup(
        rising_main(), 1,
        Instruments(cutoff=0.01, spikes=0.001, scada=Scada(3, 2, 4, 0.002, 300, repeats=False)),
        operation=Operation(
            at_rest="drained", air=[AirPocket("dip", 10, 0.05)], vessels_m3={"inlet": 2}
        ),
    ).build(0)  # fmt: skip
    twin.plan(*events)
    block = twin.advance(7200)
    np.testing.assert_allclose(rows, np.c_[block.time_s, block.values * [1e3, 1, 1e3, 1]], 1e-6)
    assert (rows[:, 1] == 0).any() and len(rows) < 3600


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--heartbeat 1min", "add --deadband"),
        ("--by-exception", "add --deadband or --poll"),
        ("--by-exception --poll 5s --serve", "cannot be served"),
        ("--rate 1Hz --mean 0.1s", "less than the 1 s between samples"),
        ("--mean 15min --duration 5min", "at least 900 s"),
    ],
)
def test_delivery_that_makes_no_sense_is_explained(rig, capsys, words, message):
    assert main(["simulate", rig, *words.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("--leak", "at=1min,flow=2%", "add position=..."),
        ("--leak", "at=1min,positon=5m,flow=2%", "did you mean 'position'?"),
        ("--leak", "at=60,position=5m,flow=2%", "at: '60' has no unit"),
        ("--leak", "at=1min,position=1km,flow=2%", "from 0 to 90 m"),
        ("--leak", "at=1min,position=5m,flow=2m3/s", "at most all"),
        ("--leak", "at=1min,position=5m,flow=2%,until=30s", "until is not after at"),
        ("--leak", "at=1h,position=5m,flow=2%", "a longer --duration"),
        ("--leak", "60:main:5", "write key=value pairs"),
        ("--pump", "at=-1s,speed=80%", "at is negative"),
        ("--pump", "at=1s,at=2s,speed=80%", "given twice"),
        ("--pump", "at=1s,speed=800%", "0% to 150%"),
        ("--fault", "at=1s,sensor=FT_inlet,kind=broken", "use one of open_loop"),
        ("--fault", "at=1s,kind=zero", "add sensor=..., or node=..."),
        ("--fault", "at=1s,node=outlt,kind=zero", "no station 'outlt': use one of inlet"),
        ("--valve", "at=1s,opening=500%", "0% to 200%"),
        ("--air", "position=91m,volume=1L", "from 0 to 90 m"),
        ("--air", "position=9m,volume=0L", "volume is zero"),
        ("--vessel", "node=pump", "no node 'pump'"),
    ],
)
def test_a_wrong_event_is_explained(rig, capsys, option, text, message):
    assert main(["simulate", rig, "--duration", "5min", option, text]) == 2
    printed = capsys.readouterr()
    assert f"{option} {text}: " in printed.err and message in printed.err and not printed.out


@pytest.mark.parametrize(
    ("faults", "quality"),
    [
        ((), [Quality.GOOD] * 4),
        (
            (("FT_inlet", "missing"), ("PT_inlet", "out_of_range"), ("PT_outlet", "open_loop")),
            [Quality.MISSING, Quality.OUT_OF_RANGE, Quality.GOOD, Quality.OPEN_LOOP],
        ),
    ],
)
async def test_acquisition_reads_the_plant_at_the_sites_own_registers(tmp_path, faults, quality):
    drawn = load_site(mapped_site(tmp_path, (1, 2)))
    events = [SensorFault(0, *fault) for fault in faults]
    live = LivePlant(Plant(drawn.network, 20, events, instruments=PERFECT))
    async with AsyncExitStack() as stack, asyncio.timeout(30):
        ports = [
            await stack.enter_async_context(serving(live, [device], "127.0.0.1", 0))
            for device in devices(drawn)
        ]
        acquisition = acquire(load_site(mapped_site(tmp_path, ports)))
        async with wiring.running(acquisition) as rows:
            values = await rows.until(quality)
        async with AsyncModbusTcpClient("127.0.0.1", port=ports[1]) as client:
            assert (await client.write_register(40, 1, device_id=7)).isError()
    good = np.array(quality) == Quality.GOOD
    np.testing.assert_allclose(values[good], live.readings()[good], rtol=1e-4)


def test_a_site_without_sources_is_served_as_a_gm10_until_stopped(rig):
    words = ["simulate", rig, "--serve", "--port", "0", "--leak", "at=0s,position=5m,flow=30%"]
    with subprocess.Popen(
        [sys.executable, "-m", "service", *words], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            told = "".join(process.stderr.readline() for _ in range(6))
            assert 'FT_outlet: channel = "0003", in L/s' in told and "Serving" in told
            with ModbusTcpClient("127.0.0.1", port=int(re.search(r"port = (\d+)", told)[1])) as c:
                for _ in range(100_000):
                    words = c.read_input_registers(1000, count=8).registers
                    values = c.convert_from_registers(words, c.DATATYPE.FLOAT32, "little")
                    if values[0] - values[2] > 0.5:
                        break
                assert c.read_input_registers(2500, count=4).registers == [0] * 4
            assert values[0] - values[2] > 0.5
        finally:
            process.terminate()
        assert "Leak in main at 5 m" in process.stderr.read()
    assert process.returncode == 0


def test_a_taken_port_of_the_site_file_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        site = mapped_site(tmp_path, (port, port))
        words = [sys.executable, "-m", "service", "simulate", site, "--serve", "--duration", "1s"]
        done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert done.stderr.startswith(f"pipeleak: cannot serve Modbus on 127.0.0.1:{port}: give a")


@pytest.mark.parametrize(("options", "flow"), [([], 4.8), (["--flow", "3L/s"], 3.0)])
def test_a_line_runs_the_way_that_its_one_way_meters_read(tmp_path, capsys, options, flow):
    against = dict.fromkeys(["FT_inlet", "FT_outlet"], "reversed = true")
    site = write_site(tmp_path / "rig.toml", short_rig(), "", against)
    assert main(["simulate", str(site), "--duration", "5s", *options]) == 0
    rows = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    _, flow_in, pressure_in, flow_out, pressure_out = rows.mean(axis=0)
    assert (flow_in, flow_out) == pytest.approx((flow, flow), rel=0.03)
    assert pressure_out > pressure_in


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--port", "5020"], "add --serve"), (["-o", "day.xlsx"], "only CSV is written")],
)
def test_an_option_that_would_not_do_what_it_says_is_refused(rig, capsys, options, message):
    assert main(["simulate", rig, *options]) == 2
    assert message in capsys.readouterr().err
