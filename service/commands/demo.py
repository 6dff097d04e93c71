"""``pipeleak demo``: watch the daemon find a leak in a simulated plant."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from service.daemon import logs, process
from service.demo import Demo
from service.demo.broker import is_free
from service.demo.narration import narrate
from service.errors import InputError
from service.outputs.servers import require_opcua
from service.simulation.options import whole_number
from service.site.serving import LOOPBACK

USUAL_PORTS = {"http": 8080, "mqtt": 1883}
OUTPUTS = {"modbus": "over Modbus TCP, as units counted from 1", "opcua": "over OPC UA"}

say = partial(print, flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    for protocol, port in USUAL_PORTS.items():
        parser.add_argument(
            f"--{protocol}-port",
            type=whole_number(0, 65535),
            metavar="PORT",
            help=f"0 picks a free one (default: {port}, or a free one if that is taken)",
        )
    for protocol, how in OUTPUTS.items():
        parser.add_argument(
            f"--{protocol}-output-port",
            type=whole_number(0, 65535),
            metavar="PORT",
            help=f"also serve the sites {how}; 0 picks a free port",
        )
    parser.add_argument(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help="where the site files and the database are kept (default: a temporary folder)",
    )


def run(arguments: argparse.Namespace) -> int:
    """Serve until Ctrl-C or SIGTERM."""
    http_port, mqtt_port = _port("http", arguments.http_port), _port("mqtt", arguments.mqtt_port)
    output_ports = {
        protocol: _port(f"{protocol}-output", given)
        for protocol in OUTPUTS
        if (given := getattr(arguments, f"{protocol}_output_port")) is not None
    }
    if "opcua" in output_ports:
        require_opcua()
    logs.configure("text", logging.ERROR)

    async def serve(data_dir: Path) -> None:
        async with Demo(data_dir, http_port, mqtt_port, output_ports) as demo:
            recorders = (f"{LOOPBACK}:{port} ({site})" for site, port in demo.modbus_ports.items())
            say(
                f"\n  Operator's page  {demo.daemon.sign_in_url}"
                f"\n  REST             {demo.daemon.url}/api/v1/leaks"
                f"\n  MQTT             {LOOPBACK}:{demo.mqtt_port}, topics pipeleak/#"
                f"\n  Modbus (GM10)    {', '.join(recorders)}"
                f"{''.join(_output_lines(demo))}"
                f"\n  Site files       {data_dir}\n"
            )
            await narrate(demo, say)

    say("Starting the simulated plants, a broker and the daemon.")
    say("The first start compiles kernels, which takes a minute or two.")
    with ExitStack() as stack:
        data_dir = arguments.data_dir or Path(
            stack.enter_context(TemporaryDirectory(prefix="pipeleak-", ignore_cleanup_errors=True))
        )
        process.run(partial(serve, data_dir))
    return 0


def _output_lines(demo: Demo) -> Iterator[str]:
    servers = demo.daemon.servers
    if servers.modbus:
        units = ", ".join(f"unit {unit} ({site})" for unit, site in enumerate(demo.plants, 1))
        yield f"\n  Modbus output    {LOOPBACK}:{servers.modbus.port}, {units}"
    if servers.opcua:
        yield f"\n  OPC UA output    opc.tcp://{LOOPBACK}:{servers.opcua.port}"


def _port(protocol: str, given: int | None) -> int:
    if given is None:
        return USUAL_PORTS[protocol] if is_free(USUAL_PORTS[protocol]) else 0
    if not is_free(given):
        raise InputError(f"--{protocol}-port {given} cannot be used: give another, or 0 for any")
    return given
