"""``pipeleak run``: the daemon."""

import argparse
import asyncio
import time
from pathlib import Path
from typing import get_args

from service.daemon import Daemon, logs, process
from service.site import Site, load_sites


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    parser.add_argument(
        "sites", nargs="+", type=Path, metavar="SITE", help="a site file, or a folder of them"
    )
    parser.add_argument(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help="where the database is kept (default: pipeleak-data, beside the first site file)",
    )
    parser.add_argument("--http-host", metavar="HOST", help="address to serve (default: 127.0.0.1)")
    parser.add_argument("--http-port", type=int, metavar="PORT", help="default: 8080; 0 picks one")
    parser.add_argument("--log-format", choices=get_args(logs.LogFormat), default="text")


def run(arguments: argparse.Namespace) -> int:
    """Monitor until SIGTERM or Ctrl-C; SIGHUP reads the site files again."""
    logs.configure(arguments.log_format)

    def read_sites() -> list[Site]:
        return list(load_sites(arguments.sites))

    async def serve() -> None:
        hangup = asyncio.Event()
        process.on_signal("SIGHUP", hangup.set)
        async with Daemon(
            read_sites(),
            data_dir=arguments.data_dir,
            http_host=arguments.http_host,
            http_port=arguments.http_port,
        ) as daemon:
            process.settle(len(daemon.fleet.runners))
            process.notify("READY=1")
            watchdog = asyncio.create_task(process.feed_watchdog(daemon.fleet.advancing))
            try:
                while await hangup.wait():
                    hangup.clear()
                    process.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
                    await daemon.reload(read_sites)
                    process.notify("READY=1")
            finally:
                watchdog.cancel()
                process.notify("STOPPING=1")

    process.run(serve)
    return 0
